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

# Affine atoms in which each entry depends only on the same entry of the arguments.
ENTRYWISE = ("AddExpression", "NegExpression", "multiply", "DivExpression")


class Slope(NamedTuple):
    """Each entry is a constant plus a multiple, of this sign, of that entry of ``base``."""

    base: Any
    sign: int


class Curvature(NamedTuple):
    """What is proved of an expression as a function of one player's variables."""

    is_constant: bool
    is_convex: bool
    is_concave: bool
    slope: Slope | None = None

    @property
    def is_affine(self) -> bool:
        return self.is_convex and self.is_concave


CONSTANT, UNKNOWN = Curvature(True, True, True), Curvature(False, False, False)


def is_proved_convex(cost: Cost, nlp: bool) -> bool:
    """By the DCP rules with rivals as parameters, and a rule for products such as a revenue."""
    own = set(map(id, cost.variables))

    def curvature(node: Any, below: list[Curvature]) -> Curvature:
        if id(node) in own:
            return Curvature(False, True, True, Slope(node, 1))
        if not below:
            return CONSTANT
        if domains.is_extended(node):  # CVXPY's sign and curvature do not hold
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
    varying = {place: part for place, part in enumerate(arguments) if not part.is_constant}
    if is_kind(node, "MulExpression", "multiply"):
        if len(varying) > 1:
            return _product(node, *arguments)
        is_convex = is_concave = True
    elif is_kind(node, "DivExpression"):
        is_convex = is_concave = arguments[1].is_constant
    else:
        is_convex, is_concave = node.is_atom_convex(), node.is_atom_concave()
    for place, part in varying.items():
        if not part.is_affine:
            rises, falls = node.is_incr(place), node.is_decr(place)
            is_convex &= (part.is_convex and rises) or (part.is_concave and falls)
            is_concave &= (part.is_concave and rises) or (part.is_convex and falls)
    slope = _slope(node, varying) if is_convex and is_concave else None
    return Curvature(False, is_convex, is_concave, slope)


def _slope(node: Any, varying: dict[int, Curvature]) -> Slope:
    """That of an affine node: by the base of its arguments if it can be, or else by itself."""
    slopes = []
    for place, part in varying.items():
        if part.slope is None:  # a curved part, times zero
            return Slope(node, 1)
        base, sign = part.slope
        is_entrywise = is_kind(node, *ENTRYWISE) and node.shape == base.shape
        is_monotone = node.is_incr(place) or node.is_decr(place)
        if not (is_monotone and (base.size == 1 or is_entrywise)):
            return Slope(node, 1)
        slopes.append(Slope(base, sign if node.is_incr(place) else -sign))
    first = slopes[0]
    do_agree = all(base is first.base and sign == first.sign for base, sign in slopes)
    return first if do_agree else Slope(node, 1)


def _product(node: Any, left: Curvature, right: Curvature) -> Curvature:
    """Affine factors that rise together have a convex product, and opposed ones a concave one."""
    if not (left.slope and right.slope and left.slope.base is right.slope.base):
        return UNKNOWN
    base = left.slope.base
    pairs_entries = is_kind(node, "multiply") or base.ndim == 1
    if not (base.size == 1 or pairs_entries):
        return UNKNOWN
    rise_together = left.slope.sign == right.slope.sign
    return Curvature(False, rise_together, not rise_together)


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
