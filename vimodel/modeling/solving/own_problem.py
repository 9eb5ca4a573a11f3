"""One player's problem as it was written: its cost, and all that limits its moves."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind

from ..expressions import domains
from ..expressions.atoms import differentiated_arguments
from ..expressions.terms import Cost
from ..expressions.walking import Fold, walk
from .sampling import Reader, Sampled

Floors = Callable[[Any], dict[int, Any]]


class OwnProblem:
    """The sum of ``terms`` is the cost. ``excess`` is zero where ``equal``, and at most zero else.

    ``entries`` are the coordinates that the player chooses.
    """

    def __init__(self, reader: Reader, cost: Cost, constraints: list[Any], nlp: bool) -> None:
        self.entries = reader.variables.indices(cost.variables)
        limits = [limit for constraint in constraints for limit in _limits(constraint)]
        edges = _edges_of(cost, constraints, nlp, reader.has_domain)
        limits += [(edge, False) for edge in edges]
        self.terms = Sampled(reader, cost.smooth + cost.convex)
        self.excess = Sampled(reader, [excess for excess, _ in limits])
        is_equation = np.array([is_equation for _, is_equation in limits], bool)
        self.equal = is_equation.repeat(np.array([excess.size for excess, _ in limits], int))

    def load(self) -> None:
        """Take the current values of the parameters."""
        self.terms.load()
        self.excess.load()


def _limits(constraint: Any) -> list[tuple[Any, bool]]:
    """A constraint as excesses, each with whether it must stay as it is."""
    if is_kind(constraint, "Equality", "Zero"):
        return [(constraint.expr, True)]
    if is_kind(constraint, "Inequality", "NonPos"):
        return [(constraint.expr, False)]
    if is_kind(constraint, "NonNeg"):
        return [(-constraint.args[0], False)]
    if isinstance(constraint, cp.SOC):
        radius, tails = constraint.args
        lengths = cp.norm(tails, 2, axis=constraint.axis if tails.ndim > 1 else None)
        return [(cp.vec(lengths, order="C") - cp.vec(radius, order="C"), False)]
    if isinstance(constraint, cp.PSD) and constraint.args[0].ndim == 2:
        return [(_indefiniteness(constraint.args[0]), False)]
    return [(argument, True) for argument in constraint.args]  # no move within another cone


def _edges_of(cost: Cost, constraints: list[Any], nlp: bool, has_domain: Fold[bool]) -> list[Any]:
    """The excesses that keep atoms in their domains, and matrix variables semidefinite."""
    convex = cost.convex + [side for constraint in constraints for side in constraint.args]

    def with_domains(node: Any) -> list[Any]:
        return differentiated_arguments(node) if has_domain(node) else []

    if nlp:
        edges = _edges(walk(cost.smooth + convex, differentiated_arguments), domains.nlp_floors)
    else:
        smooth_floors = partial(domains.open_floors, polynomials=False)
        edges = _edges(walk(cost.smooth, with_domains), smooth_floors)
        edges += _edges(walk(convex, with_domains), domains.open_floors)
    for variable in cost.variables:
        for attribute, sign in (("PSD", 1), ("NSD", -1)):
            if variable.attributes[attribute]:
                stacked = np.ndindex(variable.shape[:-2])
                matrices = [variable[place] if place else variable for place in stacked]
                edges += [_indefiniteness(sign * matrix) for matrix in matrices]
    return edges


def _edges(nodes: Iterable[Any], floors: Floors) -> list[Any]:
    edges = []
    for node in nodes:
        if not node.args or internals.is_affine_atom(node):
            continue
        edges += [floor - node.args[position] for position, floor in floors(node).items()]
        position = domains.matrix_argument(node)
        if position is not None:
            edges.append(_indefiniteness(node.args[position]))
    return edges


def _indefiniteness(matrix: Any) -> Any:
    return cp.lambda_max(-(matrix + matrix.T) / 2)
