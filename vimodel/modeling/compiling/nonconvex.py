"""The domains of atoms under ``nlp=True``, in expressions of any curvature.

Without convexity, a new variable must equal what it stands for, and cannot merely bound it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ..expressions import domains
from ..expressions.atoms import differentiated_arguments, with_arguments
from ..expressions.walking import walk
from . import cone_forms

Label = Callable[[], str]


class NonconvexDomains:
    """Rewrites expressions. The functions it is given record the constraints that this takes.

    ``above`` bounds an affine argument, ``semidefinite`` keeps one in the PSD cone, and
    ``equal_to`` names a smooth one. ``freeze_exponent`` notes the parameters that decide a domain.
    """

    def __init__(
        self,
        above: Callable[[Any, Any, Any, Label], Any],
        semidefinite: Callable[[Any, Any, Label], Any],
        equal_to: Callable[..., Any],
        freeze_exponent: Callable[[Any], None],
    ) -> None:
        self._above, self._semidefinite = above, semidefinite
        self._equal_to, self._freeze_exponent = equal_to, freeze_exponent
        self.has_extension = domains.extension_finder()
        self._smoothed: dict[int, tuple[Any, Any]] = {}

    def within_domains(self, root: Any, label: Label) -> Any:
        """A smooth expression of any curvature, with each argument kept in its atom's domain."""
        done = self._smoothed

        def pending(node: Any) -> list[Any]:
            return [] if id(node) in done else differentiated_arguments(node)

        for node in walk([root], pending):
            if id(node) in done:
                continue
            given = differentiated_arguments(node)
            args = [done[id(argument)][1] for argument in given]
            if given and given[0] is node.args[0]:
                args = self._kept_inside(node, args, label)
            same = all(old is new for old, new in zip(given, args, strict=True))
            done[id(node)] = node, node if same else with_arguments(node, args)
        return done[id(root)][1]

    def _kept_inside(self, node: Any, args: list[Any], label: Label) -> list[Any]:
        """The arguments of an atom, each bounded or replaced by a bounded variable."""
        self._freeze_exponent(node)
        inside = list(args)
        for position, floor in self.open_floors(node).items():
            argument = args[position]
            if cone_forms.is_affine(argument):
                inside[position] = self._above(floor, argument, argument, label)
            else:
                inside[position] = self._equal_to(argument, label, bounds=[floor, np.inf])
        place = domains.matrix_argument(node)
        if place is not None and not domains.is_fixed(matrix := args[place]):
            flat = matrix if cone_forms.is_affine(matrix) else self._equal_to(matrix, label)
            inside[place] = self._semidefinite(node, flat, label)
        return inside

    def open_floors(self, node: Any) -> dict[int, Any]:
        """The floors of ``nlp=True`` that the signs of the arguments do not already imply."""
        floors = {}
        for position, floor in domains.nlp_floors(node).items():
            argument = node.args[position]
            is_nonneg = argument.is_nonneg() and not self.has_extension(argument)
            if not (is_nonneg or domains.is_fixed(argument)):
                floors[position] = floor
        return floors

    def without_extensions(self, root: Any, label: Label) -> Any:
        """The same with a variable for each extended power, so that the DCP rules hold again."""
        new: dict[int, Any] = {}

        def holding(node: Any) -> list[Any]:
            is_above = self.has_extension(node) and not domains.is_extended(node)
            return internals.arguments(node) if is_above else []

        for node in walk([root], holding):
            if parts := holding(node):
                new[id(node)] = internals.rebuilt(node, [new[id(part)] for part in parts])
            elif domains.is_extended(node):
                new[id(node)] = self._equal_to(self.within_domains(node, label), label)
            else:
                new[id(node)] = node
        return new[id(root)]
