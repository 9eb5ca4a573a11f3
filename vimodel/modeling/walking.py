"""Walking CVXPY expression trees, without recursion."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ..errors import ModelError

# Messages quote this many characters of an expression, and only one with this many nodes.
QUOTED, QUOTED_NODES = 70, 40
# CVXPY can recurse through this many levels with room to spare.
DEEP = 50


class MissingValue(ModelError):
    """A parameter has no value."""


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


def inputs_of(node: Any) -> list[Any]:
    """The arguments of a node, and the expressions among its settings, such as an exponent."""
    return [*internals.arguments(node), *internals.settings(node)]


def leaves(roots: Iterable[Any], kind: type) -> list[Any]:
    """The variables or the parameters of some expressions or constraints, in order."""
    return [node for node in walk(roots, inputs_of) if isinstance(node, kind)]


def vetted(root: Any, place: str) -> Any:
    """An expression or a constraint of the user's, once it is known that every node can be read.

    CVXPY finds curvatures by recursion and then remembers them, so a deep tree is asked from below.
    """
    depths: dict[int, int] = {}
    for node in walk([root]):
        args = internals.arguments(node)
        depths[id(node)] = 1 + max((depths[id(part)] for part in args), default=0)
        known = isinstance(node, cp.Variable | cp.Parameter | cp.Constant | cp.Constraint)
        if not (known or args or internals.inner_problem(node)):
            raise ModelError(f"The {type(node).__name__} in {place} is not a node that is known.")
    for node in walk([root]) if depths[id(root)] > DEEP else ():
        if isinstance(node, cp.Expression):
            node.is_constant(), node.is_nonneg(), node.is_nonpos()
            node.is_convex(), node.is_concave(), node.is_affine()
    return root


def quoted(node: Any) -> str:
    """A short text for an expression or a constraint."""
    count = sum(1 for _ in zip(walk([node]), range(QUOTED_NODES), strict=False))
    plain = count < QUOTED_NODES and not any(map(internals.inner_problem, walk([node])))
    text = " ".join(str(node).split()) if plain else f"{type(node).__name__}(...)"
    return text if len(text) <= QUOTED else f"{text[: QUOTED // 2]} ... {text[-QUOTED // 2 :]}"


def require_values(parameters: list[Any]) -> None:
    """Refuse a parameter without a value, by name."""
    for parameter in parameters:
        if internals.stored_value(parameter) is None:
            raise MissingValue(f"The parameter {parameter.name()} has no value. Set its .value.")
