"""The terms of costs whose gradients are monotone by the DCP rules."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.region import Region

from ..compiling.compiled import Compiled
from ..expressions import domains
from ..expressions.terms import Cost, summands
from ..expressions.walking import Fold, current_value, has_given, leaves, walk


class ConvexTerms:
    """Takes such terms out of the costs. A variable has the sign that its bounds give it.

    A term qualifies if it holds one player's variables and is convex. In a zero-sum game of two it
    may hold both players', if it is convex in those of one and concave in those of the other.
    """

    def __init__(self, compiled: Compiled, region: Region, is_zero_sum: bool) -> None:
        self._compiled, self._region, self._is_zero_sum = compiled, region, is_zero_sum
        self._has_kink = domains.kink_finder()
        self._has_matrix_function = Fold(
            lambda node, below: any(below) or domains.matrix_argument(node) is not None
        )
        self._costs = [
            replace(cost, variables=cost.variables or compiled.own)
            for cost in compiled.declaration.costs
        ]

    def untaped(self) -> list[Any]:
        """The convex terms that have no gradient on the tape, or a very dear one."""
        return [term for cost in self._costs for term in cost.convex if self._is_untaped(term)]

    def taped_costs(self) -> list[Cost]:
        """The costs without those."""
        return [replace(cost, smooth=self._taped_terms(cost), convex=[]) for cost in self._costs]

    def remaining_costs(self, keep_quadratics: bool) -> list[Cost]:
        """The costs without the terms that qualify. A quadratic may be kept to outweigh others."""
        costs = self.taped_costs()

        def kept(cost: Cost, qualifies: Callable[[Any], bool]) -> list[Any]:
            terms = [part for term in cost.smooth for part in summands(term)]
            return [t for t in terms if (keep_quadratics and t.is_quadratic()) or not qualifies(t)]

        if self._is_zero_sum:
            first, second = costs
            terms = kept(first, partial(self._is_saddle, first, second))
            return [replace(first, smooth=terms), replace(second, smooth=[-t for t in terms])]
        return [replace(c, smooth=kept(c, partial(self._is_own_convex, c))) for c in costs]

    def _taped_terms(self, cost: Cost) -> list[Any]:
        return cost.smooth + [term for term in cost.convex if not self._is_untaped(term)]

    def _is_untaped(self, term: Any) -> bool:
        return self._has_kink(term) or self._has_matrix_function(term)

    def _is_own_convex(self, cost: Cost, term: Any) -> bool:
        own = set(map(id, cost.variables))
        return own.issuperset(map(id, leaves([term], cp.Variable))) and self._is_convex(term, cost)

    def _is_saddle(self, first: Cost, second: Cost, term: Any) -> bool:
        return self._is_convex(term, first) and self._is_convex(-term, second)

    def _is_convex(self, term: Any, cost: Cost) -> bool:
        """In the player's own variables, on all of the domain that the tape gives the term."""
        if has_given(term):
            return False
        own, signed = set(map(id, cost.variables)), {}
        for node in walk([term]):
            if isinstance(node, cp.Variable):
                leaf = cp.Variable if id(node) in own else cp.Parameter
                signed[id(node)] = leaf(node.shape, **self._sign(node))
            elif domains.is_fixed(node):
                signed[id(node)] = cp.Constant(current_value(node)) if node.parameters() else node
            else:
                signed[id(node)] = internals.rebuilt(node, [signed[id(arg)] for arg in node.args])
                if domains.is_extended(signed[id(node)]):
                    return False
        return bool(signed[id(term)].is_convex())

    def _sign(self, variable: Any) -> dict[str, bool]:
        block = self._compiled.variables[variable]
        if block.basis is not None:
            return {}
        if (self._region.lower[block.slice] >= 0).all():
            return {"nonneg": True}
        return {"nonpos": bool((self._region.upper[block.slice] <= 0).all())}
