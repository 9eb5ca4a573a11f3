"""Splitting a player's cost into the terms that are treated in different ways."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ..errors import ModelError
from . import domains
from .atoms import differentiated_arguments, rule_for
from .walking import leaves, quoted, walk

# Affine atoms that are linear in their one varying argument, so that they distribute over sums.
DISTRIBUTIVE = (
    "NegExpression",
    "Sum",
    "MulExpression",
    "multiply",
    "DivExpression",
    "reshape",
    "Promote",
)


@dataclass(frozen=True)
class Cost:
    """Terms whose gradient by ``variables`` is part of the operator of those.

    The ``convex`` ones hold no other variables, and are restated as a penalty is. The ``smooth``
    ones are differentiated as they stand.
    """

    variables: list[Any]
    who: str
    smooth: list[Any] = field(default_factory=list)
    convex: list[Any] = field(default_factory=list)


def split_cost(cost: Any, own: list[Any], player: str) -> Cost:
    """The cost of a player who chooses the variables ``own``."""
    split = Cost(own, f"the cost of {player}")
    if not (domains.has_kink(cost) or domains.has_domain(cost)):
        split.smooth.append(cost)
        return split
    own_ids = set(map(id, own))
    for term in summands(cost):
        variables = set(map(id, leaves([term], cp.Variable)))
        if variables and variables <= own_ids and term.is_convex():
            split.convex.append(term)
        elif not (atom := _refused_atom(term)):
            split.smooth.append(term)
        elif variables & own_ids:
            raise ModelError(
                f"The atom {atom} in {split.who} has no derivative. A nonsmooth term, here "
                f"{quoted(term)}, must be convex and hold only that player's own variables."
            )
    return split


def summands(expression: Any) -> list[Any]:
    """Expressions that sum to the given one."""
    parts: dict[int, list[Any]] = {}

    def linear_in(node: Any) -> list[Any]:
        if internals.is_kind(node, "AddExpression"):
            return node.args
        if not internals.is_kind(node, *DISTRIBUTIVE):
            return []
        varying = [argument for argument in node.args if not argument.is_constant()]
        divisor = internals.is_kind(node, "DivExpression") and not node.args[1].is_constant()
        return varying if len(varying) == 1 and not divisor else []

    for node in walk([expression], linear_in):
        inner = linear_in(node)
        terms = [term for argument in inner for term in parts[id(argument)]]
        if len(terms) > 1 and not internals.is_kind(node, "AddExpression"):
            whole = all(term.shape == inner[0].shape for term in terms)
            terms = [
                internals.rebuilt(node, [term if old is inner[0] else old for old in node.args])
                for term in terms * whole
            ]
        parts[id(node)] = terms if len(terms) > 1 else [node]
    return parts[id(expression)]


def _refused_atom(expression: Any) -> str | None:
    """The name of an atom of the variables that has no derivative, if there is one."""
    for node in walk([expression], differentiated_arguments):
        if node.args and rule_for(node) is None and not domains.is_fixed(node):
            return type(node).__name__
    return None
