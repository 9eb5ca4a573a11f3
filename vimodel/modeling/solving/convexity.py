"""Whether a player's cost is convex in that player's own variables: everywhere, or at a point."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Indices, Matrix, Vector, diagonal, scaled, to_dense
from vimodel_backends.linalg.negative import LARGEST_EIGENPROBLEM, negative_curvature

from ..expressions import domains
from ..expressions.terms import Cost
from ..expressions.walking import Fold, chosen_in


class Curvature(NamedTuple):
    """What the DCP rules prove of an expression, as a function of one player's variables."""

    is_constant: bool
    is_convex: bool
    is_concave: bool


CONSTANT, AFFINE = Curvature(True, True, True), Curvature(False, True, True)
UNKNOWN = Curvature(False, False, False)


def is_dcp(cost: Cost, nlp: bool) -> bool:
    """Whether the DCP rules prove a cost convex, with the variables of others as parameters."""
    own = set(map(id, cost.variables))

    def curvature(node: Any, below: list[Curvature]) -> Curvature:
        if id(node) in own:
            return AFFINE
        if below and domains.is_extended(node):  # CVXPY's sign and curvature do not hold
            return UNKNOWN
        if all(part.is_constant for part in below):
            return CONSTANT
        return _composed(node, below)

    of = Fold(curvature, chosen_in)
    terms = cost.smooth + cost.convex if nlp else cost.smooth
    return all(of(term).is_convex for term in terms)


def _composed(node: Any, below: list[Curvature]) -> Curvature:
    """The composition rule. CVXPY's own would take a rival's variable for one that is chosen."""
    arguments, settings = below[: len(node.args)], below[len(node.args) :]
    if not (internals.is_plain_atom(node) and all(part.is_constant for part in settings)):
        return UNKNOWN
    if is_kind(node, "MulExpression", "multiply"):
        is_convex = is_concave = any(part.is_constant for part in arguments)
    elif is_kind(node, "DivExpression"):
        is_convex = is_concave = arguments[1].is_constant
    else:
        is_convex, is_concave = node.is_atom_convex(), node.is_atom_concave()
    for position, part in enumerate(arguments):
        if part.is_convex and part.is_concave:
            continue
        rises, falls = node.is_incr(position), node.is_decr(position)
        is_convex &= (part.is_convex and rises) or (part.is_concave and falls)
        is_concave &= (part.is_concave and rises) or (part.is_convex and falls)
    return Curvature(False, is_convex, is_concave)


class OwnHessians:
    """The players' Hessians at a point, scaled to a unit diagonal so that units do not matter."""

    def __init__(self, jacobian: Matrix) -> None:
        self._jacobian, self._diagonal = jacobian, diagonal(jacobian)
        self._units = 1 / np.sqrt(np.where(self._diagonal == 0, 1.0, np.abs(self._diagonal)))

    @cached_property
    def _scaled(self) -> Matrix:
        matrix = scaled(self._jacobian, self._units, self._units)
        return to_dense(matrix) if matrix.shape[0] <= LARGEST_EIGENPROBLEM else matrix

    def concave_direction(self, entries: Indices) -> Vector | None:
        """A change of these entries along which the curvature is negative, if one is found."""
        if entries.size <= 1:
            return np.ones(1) if (self._diagonal[entries] < 0).any() else None
        direction = negative_curvature(self._scaled, entries)
        return None if direction is None else (direction * self._units)[entries]
