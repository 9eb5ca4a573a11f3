"""Splitting a player's cost into the terms that are treated in different ways."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ...errors import ModelError
from . import domains
from .atoms import differentiated_arguments, rule_for
from .walking import Fold, chosen_in, inputs_of, leaves, quoted, walk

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
# Smooth atoms that may need their cones even inside their domains: at an apex, or nearly at a kink.
POINTED = ("huber", "GeoMean", "Pnorm", "quad_over_lin", "rel_entr", "kl_div")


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


class Splitter:
    """Splits the costs of players who choose these variables. Shared parts are read only once."""

    def __init__(self, variables: list[list[Any]]) -> None:
        owner = {id(item): number for number, own in enumerate(variables) for item in own}

        def owners(node: Any, below: list[set[int]]) -> set[int]:
            """Those whose variables it holds, or two of them if there are more."""
            found = {owner[id(node)]} if id(node) in owner else set().union(*below)
            return set(itertools.islice(found, 2))

        def refused(node: Any, below: list[str]) -> str:
            own = node.args and rule_for(node) is None and self._owners(node)
            return next(filter(None, below), type(node).__name__ if own else "")

        self._variables, self._owners = variables, Fold(owners, chosen_in)
        self._refused = Fold(refused, differentiated_arguments)
        self._has_apex = Fold(
            lambda node, below: any(below) or internals.is_kind(node, *POINTED), inputs_of
        )
        self._has_kink, self._has_domain = domains.kink_finder(), domains.domain_finder()

    def split(self, cost: Any, number: int, player: str) -> Cost:
        """The cost of the player with this number."""
        split = Cost(self._variables[number], f"the cost of {player}")
        if self._is_plain(cost):
            split.smooth.append(cost)
            return split
        for term in summands(cost, self._is_plain):
            if self._owners(term) == {number} and term.is_convex():
                split.convex.append(term)
            elif not (atom := self._refused(term)):
                split.smooth.append(term)
            elif set(map(id, split.variables)) & set(map(id, leaves([term], cp.Variable))):
                raise ModelError(
                    f"The atom {atom} in {split.who} has no derivative. A nonsmooth term, here "
                    f"{quoted(term)}, must be convex and hold only that player's own variables."
                )
        return split

    def _is_plain(self, node: Any) -> bool:
        return not (self._has_kink(node) or self._has_domain(node) or self._has_apex(node))


def summands(expression: Any, is_whole: Callable[[Any], bool] = lambda node: False) -> list[Any]:
    """Expressions that sum to the given one. A part that ``is_whole`` is not split further."""
    parts: dict[int, list[Any]] = {}

    def linear_in(node: Any) -> list[Any]:
        if is_whole(node):
            return []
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
        constants = [term for term in terms if term.is_constant() and term.shape == node.shape]
        if len(constants) > 1:  # or each level of a deep cost would copy all those below it
            terms = [term for term in terms if not term.is_constant() or term.shape != node.shape]
            terms.append(internals.memorised(sum(constants[1:], constants[0])))
        if len(terms) > 1 and not internals.is_kind(node, "AddExpression"):
            whole = all(term.shape == inner[0].shape for term in terms)
            terms = [
                internals.rebuilt(node, [term if old is inner[0] else old for old in node.args])
                for term in terms * whole
            ]
        parts[id(node)] = terms if len(terms) > 1 else [node]
    return parts[id(expression)]
