"""``vi.given``, and private constraints in which the variables of others are given."""

from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ..errors import ModelError
from .expressions.naming import readable
from .expressions.walking import Given, leaves, quoted, stacked, vet, walk


def given(expression: Any) -> Any:
    """The value that an expression has at the answer, which whoever chooses takes as given.

    It has no slope when a cost or a constraint is differentiated by what is chosen. For the DCP
    rules it is a parameter with the expression's sign.

    >>> x = cp.Variable(nonneg=True)
    >>> taker = vi.Player(x, cp.Maximize(vi.given(9 - x) * x - x**2))
    >>> print(vi.Game([taker]).solve().x.round(6))
    3.0
    """
    if isinstance(expression, cp.Constraint):
        raise ModelError(f"given takes an expression, not the constraint {quoted(expression)}.")
    expression = stacked(expression)
    if not isinstance(expression, cp.Expression) or isinstance(expression, Given):
        return expression
    vet([(expression, "given")])
    return Given(expression, given) if leaves([expression], cp.Variable) else expression


def as_seen_by(own: list[Any], constraint: Any, where: str) -> Any:
    """A private constraint with every variable given that is not its player's ``own``."""
    ids, where = set(map(id, own)), readable(where)
    chosen = [node for node in walk([constraint]) if isinstance(node, cp.Variable)]
    if leaves([constraint], cp.Variable) and ids.isdisjoint(map(id, chosen)):
        raise ModelError(
            f"{where} ({quoted(constraint)}) holds no variable that this player chooses. Make it "
            "a shared constraint, or give it to the owner."
        )
    return with_others_given(own, constraint, where)


def with_others_given(own: list[Any], root: Any, where: str) -> Any:
    """An expression or a constraint in which only these variables are chosen."""
    ids, seen = set(map(id, own)), dict[int, Any]()
    for node in walk([root]):
        args = [seen[id(part)] for part in internals.arguments(node)]
        if isinstance(node, cp.Variable) and id(node) not in ids:
            seen[id(node)] = given(node)
        elif all(new is old for new, old in zip(args, internals.arguments(node), strict=True)):
            seen[id(node)] = node
        elif internals.inner_problem(node):
            raise ModelError(f"{where} holds a rival's variable in {type(node).__name__}.")
        else:
            seen[id(node)] = internals.rebuilt(node, args)
    return seen[id(root)]
