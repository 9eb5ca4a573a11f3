"""From CVXPY expressions to the forms of a graph."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Indices

from ...autodiff.forms import Form
from ...autodiff.graph import Graph
from ...errors import ModelError
from ...reduction.domain_errors import DomainErrors
from .atoms import Rule, differentiated_arguments, rule_for
from .kinked_atoms import kink_rule_for
from .walking import Fold, Given, current_value, inputs_of, quoted, walk

FIXED, PARAMETRIC, VARYING = range(3)
# After so many uses, and at each doubling, a long sum such as a market's price may get a slot.
MANY_USES = 16


class Translator:
    """Gives the form of any expression, sharing what it has translated before.

    ``variables`` has the forms of the leaves that are the graph's unknowns.
    ``clipped`` gives the least value of some nodes, by their ``id``. Piecewise-linear atoms are
    refused unless it ``takes_kinks``. ``errors`` are those of the functions that it calls.
    """

    def __init__(
        self,
        graph: Graph,
        variables: dict[int, Form],
        clipped: dict[int, Any] | None = None,
        takes_kinks: bool = False,
    ) -> None:
        self.graph, self._clipped, self.takes_kinks = graph, clipped or {}, takes_kinks
        self.errors = DomainErrors()
        self._forms = dict(variables)
        self._kind, self._uses = Fold(partial(_kind, variables), inputs_of), Counter[int]()
        self._numbers = np.zeros(0, np.intp)

    def onto(self, graph: Graph, known: dict[int, Form]) -> "Translator":
        """A translator for another graph, on which some nodes have these forms."""
        other = Translator(graph, known, self._clipped)
        other.errors = self.errors
        return other

    def translate(self, expression: Any, place: Callable[[], str]) -> Form:
        """The form of an expression. ``place`` says where it stands, for errors."""
        self._place = place

        def untranslated(node: Any) -> list[Any]:
            if id(node) in self._forms:
                return []
            if isinstance(node, Given):
                return [node.expression]
            if not internals.kinds(node):
                raise ModelError(
                    f"The atom {type(node).__name__} in {place()} is not one that is known."
                )
            if self._rule_for(node) is None:
                raise ModelError(_refusal(node, place()))
            arguments = differentiated_arguments(node)
            return [argument for argument in arguments if self._kind(argument) == VARYING]

        if self._kind(expression) == VARYING:
            for node in walk([expression], untranslated):
                if isinstance(node, Given) and id(node) not in self._forms:
                    self._forms[id(node)] = self.graph.node("given", self.form(node.expression))
                elif id(node) not in self._forms and (rule := self._rule_for(node)):
                    self.graph.source = node
                    form = rule(self, node)
                    if (floor := self._clipped.get(id(node))) is not None:
                        least = Form.constant(np.broadcast_to(floor, node.shape))
                        form = self.graph.apply("clip", form, least)
                    self._forms[id(node)] = form
        return self.form(expression)

    def _rule_for(self, node: Any) -> Rule | None:
        return rule_for(node) or (kink_rule_for(node) if self.takes_kinks else None)

    def form(self, node: Any) -> Form:
        """The form of a constant, of an expression of parameters, or of a translated node."""
        if id(node) not in self._forms:
            if self._kind(node) == FIXED:
                value = self.fixed(node)
                form = Form.constant(value.toarray() if sp.issparse(value) else value)
            else:
                form = self.graph.data(node)
            self._forms[id(node)] = form
        self._uses[id(node)] += 1
        if (uses := self._uses[id(node)]) >= MANY_USES and uses & (uses - 1) == 0:
            form = self._forms[id(node)]
            self._forms[id(node)] = self.graph.shared(form, np.full(form.size, uses))
        return self._forms[id(node)]

    def is_fixed(self, node: Any) -> bool:
        """Whether a node has neither variables nor parameters."""
        return self._kind(node) == FIXED

    def fixed(self, node: Any) -> Any:
        """The value of a fixed node, as an array or a sparse matrix."""
        value = current_value(node)
        value = sp.csr_array(value) if sp.issparse(value) else np.asarray(value)
        if value.dtype.kind == "c":
            raise ModelError(f"There is a complex constant in {self._place()}; it must be real.")
        if np.isnan(value.data if sp.issparse(value) else value).any():
            raise ModelError(f"There is a NaN among the constants in {self._place()}.")
        return value.astype(float, copy=False)

    def spread(self, node: Any, shape: tuple[int, ...]) -> Form:
        """The form of a node, broadcast to a shape."""
        form = self.form(node)
        if form.size == np.prod(shape):
            return form
        places = np.arange(form.size).reshape(node.shape if form.size > 1 else ())
        return self.graph.take(form, np.broadcast_to(places, shape).ravel())

    def broadcast(self, atom: Any) -> list[Form]:
        """The forms of an atom's arguments, broadcast to its shape."""
        size = atom.size
        forms = [self.form(argument) for argument in atom.args]
        return [
            form if form.size == size else self.spread(argument, atom.shape)
            for form, argument in zip(forms, atom.args, strict=True)
        ]

    def numbers(self, first: int, count: int) -> Indices:
        """``arange(first, first + count)``, not built anew for each of many small indexings."""
        if self._numbers.size < first + count:
            self._numbers = np.arange(2 * (first + count))
        return self._numbers[first : first + count]


def _refusal(atom: Any, place: str) -> str:
    if kink_rule_for(atom):
        return (
            f"{quoted(atom)} has a kink, and {place} must be smooth or convex. Give that value a "
            "variable y of its own, whose condition is y less the expression."
        )
    return (
        f"The atom {type(atom).__name__} in {place} is neither smooth nor piecewise linear. Where "
        "it is smooth, you can compute it in a Python function, with vi.apply."
    )


def _kind(unknowns: dict[int, Form], node: Any, below: list[int]) -> int:
    own = PARAMETRIC if isinstance(node, cp.Parameter) else FIXED
    return VARYING if id(node) in unknowns else max([own, *below])
