"""Walking CVXPY expression trees, without recursion, into a graph."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices

from ..autodiff.forms import Form
from ..autodiff.graph import Graph
from ..errors import ModelError
from .atoms import rule_for, smoothed_kink

FIXED, PARAMETRIC, VARYING = range(3)
# Messages quote this many characters of an expression, and only one with this many nodes.
QUOTED, QUOTED_NODES = 70, 40


def walk(
    roots: Iterable[Any], children: Callable[[Any], Iterable[Any]] = lambda node: node.args
) -> Iterator[Any]:
    """Each distinct node once, after its children."""
    seen: set[int] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((child, False) for child in list(children(node))[::-1])


def inputs_of(node: Any) -> list[Any]:
    """The arguments of a node, and the expressions among its settings, such as an exponent."""
    settings = [vars(node).get(name) for name in ("p", "M")] if node.args else []
    return [*node.args, *(value for value in settings if isinstance(value, cp.Expression))]


def leaves(roots: Iterable[Any], kind: type) -> list[Any]:
    """The variables or the parameters of some expressions or constraints, in order."""
    return [node for node in walk(roots, inputs_of) if isinstance(node, kind)]


def value_of(node: Any) -> Any:
    """The value of an expression. CVXPY keeps that of a leaf with a sparsity pattern apart."""
    return node.value if getattr(node, "sparse_idx", None) is None else node.value_sparse


def quoted(node: Any) -> str:
    """A short text for an expression or a constraint."""
    count = sum(1 for _ in zip(walk([node]), range(QUOTED_NODES), strict=False))
    text = " ".join(str(node).split()) if count < QUOTED_NODES else f"{type(node).__name__}(...)"
    return text if len(text) <= QUOTED else f"{text[: QUOTED // 2]} ... {text[-QUOTED // 2 :]}"


def differentiated_arguments(node: Any) -> list[Any]:
    """The arguments whose forms the rule for a node asks for."""
    inner = smoothed_kink(node)
    return node.args if inner is None else [inner]


class Translator:
    """Gives the form of any expression, sharing what it has translated before."""

    def __init__(self, graph: Graph, variables: dict[int, Form]) -> None:
        self.graph = graph
        self._forms = dict(variables)
        self._kinds: dict[int, int] = {}
        self._alive: list[Any] = []  # keeps the ids above from being reused
        self._numbers = np.zeros(0, np.intp)

    def translate(self, expression: Any, place: Callable[[], str]) -> Form:
        """The form of an expression. ``place`` says where it stands, for errors."""
        self._place = place

        def untranslated(node: Any) -> list[Any]:
            if id(node) in self._forms:
                return []
            if rule_for(node) is None:
                raise ModelError(
                    f"The atom {type(node).__name__} in {place()} has no derivative. State it as "
                    "a constraint on a new variable, or move it to penalty= if it is convex."
                )
            arguments = differentiated_arguments(node)
            return [argument for argument in arguments if self._kind(argument) == VARYING]

        if self._kind(expression) == VARYING:
            for node in walk([expression], untranslated):
                if id(node) not in self._forms and (rule := rule_for(node)):
                    self._forms[id(node)] = rule(self, node)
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
        return self._forms[id(node)]

    def is_fixed(self, node: Any) -> bool:
        """Whether a node has neither variables nor parameters."""
        return self._kind(node) == FIXED

    def fixed(self, node: Any) -> Any:
        """The value of a fixed node, as an array or a sparse matrix."""
        value = node.value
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

    def _kind(self, root: Any) -> int:
        kinds = self._kinds
        if id(root) not in kinds:
            self._alive.append(root)
            for node in walk([root], lambda node: [] if id(node) in kinds else inputs_of(node)):
                if id(node) not in kinds:
                    own = PARAMETRIC if isinstance(node, cp.Parameter) else FIXED
                    own = VARYING if isinstance(node, cp.Variable) else own
                    kinds[id(node)] = max([own, *(kinds[id(child)] for child in inputs_of(node))])
        return kinds[id(root)]
