"""Walking CVXPY expression trees, without recursion."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ...errors import ModelError
from .algebra import algebra
from .naming import name_of

T = TypeVar("T")

# Messages quote this many characters of an expression.
QUOTED = 80
# CVXPY can recurse through this many levels with room to spare.
DEEP = 50


class MissingValue(ModelError):
    """A parameter has no value."""


class Given(cp.Parameter):
    """What ``vi.given`` returns. To CVXPY it is a parameter, and to the tape its expression."""

    def __init__(self, expression: Any, maker: Callable[[Any], Any]) -> None:
        self.expression, self._maker = expression, maker
        nonneg = expression.is_nonneg()
        signs = {"nonneg": nonneg, "nonpos": expression.is_nonpos() and not nonneg}
        super().__init__(expression.shape, "given", **signs)

    @property
    def value(self) -> Any:
        return current_value(self.expression)

    @value.setter
    def value(self, value: Any) -> None:
        raise ModelError(f"{quoted(self)} has the value of its expression, which cannot be set.")

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self._maker, (self.expression,)


class Dual(cp.Parameter):
    """What ``vi.dual`` returns. To CVXPY it is a parameter, whose value the constraint holds."""

    def __init__(self, constraint: Any, maker: Callable[[Any], Any]) -> None:
        self.constraint, self._maker = constraint, maker
        nonneg = internals.is_kind(constraint, "Inequality", "NonNeg", "NonPos")
        super().__init__(constraint.shape, "dual", nonneg=nonneg)

    def name(self) -> str:
        return f"dual({getattr(self.constraint, 'label', None) or quoted(self.constraint)})"

    @property
    def value(self) -> Any:
        return self.constraint.dual_value

    @value.setter
    def value(self, value: Any) -> None:
        raise ModelError(f"{self.name()} has the value that a solve gives it, which cannot be set.")

    def __repr__(self) -> str:
        return self.name()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self._maker, (self.constraint,)


def walk(
    roots: Iterable[Any], children: Callable[[Any], Iterable[Any]] = internals.arguments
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


class Fold(Generic[T]):
    """A property of trees, found from the leaves up, and only once for a part that they share."""

    def __init__(
        self,
        rule: Callable[[Any, list[T]], T],
        children: Callable[[Any], list[Any]] = internals.arguments,
    ) -> None:
        self._rule, self._children = rule, children
        self._known: dict[int, tuple[Any, T]] = {}  # holding a node keeps its id from being reused

    def __call__(self, root: Any) -> T:
        known, children = self._known, self._children
        if id(root) not in known:
            for node in walk([root], lambda node: [] if id(node) in known else children(node)):
                if id(node) not in known:
                    below = [known[id(child)][1] for child in children(node)]
                    known[id(node)] = node, self._rule(node, below)
        return known[id(root)][1]


def inputs_of(node: Any) -> list[Any]:
    """The arguments of a node, and the expressions among its settings, such as an exponent."""
    if isinstance(node, Given):
        return [node.expression]
    return chosen_in(node)


def chosen_in(node: Any) -> list[Any]:
    """``inputs_of``, but for those that are given."""
    return [*internals.arguments(node), *internals.settings(node)]


def has_given(root: Any) -> bool:
    """Whether an expression or a constraint takes something as given."""
    return any(isinstance(node, Given) for node in walk([root], chosen_in))


def leaves(roots: Iterable[Any], kind: Any) -> list[Any]:
    """The variables or the parameters of some expressions or constraints, in order."""
    found = (node for node in walk(roots, inputs_of) if isinstance(node, kind))
    return [node for node in found if not isinstance(node, Given)]


def stacked(given: Any) -> Any:
    """A list that holds expressions as one vector, and anything else as it is."""
    if isinstance(given, list | tuple) and any(isinstance(item, cp.Expression) for item in given):
        return cp.hstack(given)
    return given


def current_value(expression: Any) -> Any:
    """``expression.value``, at any depth, and with each shared part evaluated once."""
    if not expression.args:
        return internals.stored_value(expression)
    if internals.is_plain_atom(expression) and not any(part.args for part in expression.args):
        below = [part.value for part in expression.args]
        return None if any(v is None for v in below) else internals.evaluate(expression, below)
    values: dict[int, Any] = {}
    for node in walk([expression], lambda node: node.args * internals.is_plain_atom(node)):
        if internals.is_plain_atom(node):
            below = [values[id(argument)] for argument in node.args]
            known = all(value is not None for value in below)
            values[id(node)] = internals.evaluate(node, below) if known else None
        else:
            values[id(node)] = node.value
    return values[id(expression)]


def vet(roots: Iterable[tuple[Any, str]]) -> None:
    """Check that every node of the user's expressions or constraints can be read, at any depth."""

    def depth(node: Any, below: list[int]) -> int:
        known = isinstance(node, cp.Variable | cp.Parameter | cp.Constant | cp.Constraint)
        if not (known or below or internals.inner_problem(node)):
            raise ModelError(f"The {type(node).__name__} in {place} is not a node that is known.")
        deep = 1 + max(below, default=0)
        if deep >= DEEP:
            internals.memorised(node)
        return deep

    depths = Fold(depth)
    for root, place in roots:  # noqa: B007
        depths(root)


def quoted(node: Any) -> str:
    """A short text for an expression or a constraint."""
    text = algebra(node)
    return text if len(text) <= QUOTED else f"{text[: QUOTED // 2]} ... {text[-QUOTED // 2 :]}"


def require_values(parameters: list[Any]) -> None:
    """Refuse a parameter without a value, by name."""
    for parameter in parameters:
        if internals.stored_value(parameter) is None:
            raise MissingValue(f"The parameter {name_of(parameter)} has no value. Set its .value.")
