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
from .walking import Fold, chosen_in, inputs_of, quoted, walk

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

    The ``convex`` ones, in which all other variables are given, are restated as a penalty is. The
    ``smooth`` ones are differentiated as they stand.
    """

    variables: list[Any]
    who: str
    smooth: list[Any] = field(default_factory=list)
    convex: list[Any] = field(default_factory=list)


class Splitter:
    """Splits the costs of players who choose these variables. Shared parts are read only once.

    ``as_given`` rewrites a term with all but some variables given.
    """

    def __init__(
        self, variables: list[list[Any]], as_given: Callable[[list[Any], Any, str], Any]
    ) -> None:
        owner = {id(item): number for number, own in enumerate(variables) for item in own}

        def owners(node: Any, below: list[set[int]]) -> set[int]:
            """Those whose variables it holds, or two of them if there are more. Nobody is −1."""
            if isinstance(node, cp.Variable):
                return {owner.get(id(node), -1)}
            return set(itertools.islice(set().union(*below), 2))

        self._variables, self._owners, self._as_given = variables, Fold(owners, chosen_in), as_given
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
            elif not self._has_kink(term):
                split.smooth.append(term)
            elif (kink := _own_kink(term, split.variables)) is not None:
                split.convex.append(self._convex_for(split, term, kink))
            elif _holds(term, split.variables):
                split.smooth.append(term)
        return split

    def _convex_for(self, cost: Cost, term: Any, kink: Any) -> Any:
        seen = self._as_given(cost.variables, term, cost.who)
        if internals.is_kind(kink, "Table"):
            raise ModelError(
                f"The table {quoted(kink)} in {cost.who} is not convex, since it is level beyond "
                "its ends. Write a convex cost as the cp.maximum of its lines."
            )
        if not seen.is_convex():
            raise ModelError(
                f"The kink of {quoted(kink)} in {cost.who} is not convex in that player's own "
                f"variables, by the DCP rules for the term {quoted(term)}. If it multiplies a "
                "price, declare that price's sign. Otherwise write the player's first-order "
                "condition in conditions=."
            )
        return seen

    def _is_plain(self, node: Any) -> bool:
        return not (self._has_kink(node) or self._has_domain(node) or self._has_apex(node))


def _holds(expression: Any, variables: list[Any]) -> bool:
    own = set(map(id, variables))
    return any(id(node) in own for node in walk([expression], chosen_in))


def _own_kink(term: Any, variables: list[Any]) -> Any:
    """An atom without a derivative that holds one of these variables, or None."""
    own = set(map(id, variables))
    holds = Fold[bool](lambda node, below: id(node) in own or any(below), chosen_in)
    atoms = (node for node in walk([term], differentiated_arguments) if node.args)
    return next((atom for atom in atoms if rule_for(atom) is None and holds(atom)), None)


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
