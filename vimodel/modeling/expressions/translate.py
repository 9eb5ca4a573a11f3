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
from .atoms import differentiated_arguments, rule_for
from .walking import Fold, Given, current_value, inputs_of, walk

FIXED, PARAMETRIC, VARYING = range(3)
# After so many uses, and at each doubling, a long sum such as a market's price may get a slot.
MANY_USES = 16


class Translator:
    """Gives the form of any expression, sharing what it has translated before.

    ``variables`` has the forms of the leaves that are the graph's unknowns.
    ``clipped`` gives the least value of some nodes, by their ``id``.
    """

    def __init__(
        self, graph: Graph, variables: dict[int, Form], clipped: dict[int, Any] | None = None
    ) -> None:
        self.graph, self._clipped = graph, clipped or {}
        self._forms = dict(variables)
        self._kind, self._uses = Fold(partial(_kind, variables), inputs_of), Counter[int]()
        self._numbers = np.zeros(0, np.intp)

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
            if rule_for(node) is None:
                raise ModelError(
                    f"The atom {type(node).__name__} in {place()} has no derivative. State it as "
                    "a constraint on a new variable, or move it to penalty= if it is convex."
                )
            arguments = differentiated_arguments(node)
            return [argument for argument in arguments if self._kind(argument) == VARYING]

        if self._kind(expression) == VARYING:
            for node in walk([expression], untranslated):
                if isinstance(node, Given) and id(node) not in self._forms:
                    self._forms[id(node)] = self.graph.node("given", self.form(node.expression))
                elif id(node) not in self._forms and (rule := rule_for(node)):
                    self.graph.source = node
                    form = rule(self, node)
                    if (floor := self._clipped.get(id(node))) is not None:
                        least = Form.constant(np.broadcast_to(floor, node.shape))
                        form = self.graph.apply("clip", form, least)
                    self._forms[id(node)] = form
        return self.form(expression)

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


def _kind(unknowns: dict[int, Form], node: Any, below: list[int]) -> int:
    own = PARAMETRIC if isinstance(node, cp.Parameter) else FIXED
    return VARYING if id(node) in unknowns else max([own, *below])
