"""A witness against monotonicity: two points x and y with ⟨F(y) − F(x), y − x⟩ < 0."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Indices,
    Mask,
    Matrix,
    Vector,
    all_finite,
    is_matrix_free,
    largest,
    magnitudes,
    scaled,
    times,
)
from vimodel_backends.linalg.negative import CURVATURE_NOISE, negative_curvature
from vimodel_backends.region import Region

from ...autodiff.kinks import SAME
from ...polish.terms import ROUGHLY_CANCELLED, ROUNDINGS
from ...reduction.jacobian_sums import low_rank_sum
from ...reduction.model import Differencing
from ..samples import generic_point
from ..subject import OwnOperator
from .symmetric import Fall, SymmetricPart

# The Jacobian is read at these relative distances from the user's point.
SPREADS = (1e-3, 1.0, 10.0, 1.0, 100.0, 3.0, 10.0, 1e3, 0.3, 1e6)
# So many of them serve a model that is not small.
FEW = 2
# The second point is sought at these relative distances from the first.
STEPS = (1e-2, 1e-4, 1e-6, 1.0)


class Witness(NamedTuple):
    """F falls along a direction at a point, or everywhere if that is None."""

    direction: Vector
    entries: Indices
    point: Vector | None = None
    is_near: bool = True


def find_witness(operator: OwnOperator, region: Region, x: Vector) -> Witness | None:
    """An affine operator's matrix shows it. Any other must confirm it by its values."""
    field, among = operator.field, operator.comparable & (region.lower < region.upper)
    differencing = Differencing(region.lower, region.upper)
    for number, point in enumerate(_samples(region, x) if among.any() else ()):
        if not (operator.is_defined(point) and np.isfinite(field.value(point)).all()):
            continue
        if not all_finite(jacobian := field.jacobian(point, differencing)):
            continue
        fall = _fall(jacobian, among, SAME if field.affine else CURVATURE_NOISE / ROUNDINGS)
        if field.affine:
            return fall and Witness(*fall)
        if fall and _is_confirmed(operator, region, point, jacobian, fall.direction):
            return Witness(*fall, point, is_near=number == 0)
    return None


def _samples(region: Region, x: Vector) -> Iterator[Vector]:
    spreads = SPREADS * 3 if x.size <= SMALL_ORDER else SPREADS[:FEW]
    return (generic_point(region, x, spread, seed) for seed, spread in enumerate(spreads))


def _fall(jacobian: Matrix, among: Mask, rounding: float) -> Fall | None:
    if not is_matrix_free(jacobian):
        block = scaled(low_rank_sum([jacobian]), among.astype(float), among.astype(float))
        return SymmetricPart(block, rounding).fall
    if (direction := negative_curvature(jacobian, np.flatnonzero(among))) is None:
        return None
    order = np.argsort(-np.abs(direction))
    return Fall(direction, order[: np.count_nonzero(direction)])


def _is_confirmed(
    operator: OwnOperator, region: Region, point: Vector, jacobian: Matrix, direction: Vector
) -> bool:
    field, sizes = operator.field, np.where(point != 0, np.abs(point), 1.0)
    value = field.value(point)
    terms = np.abs(value) + operator.sums(point)
    if not is_matrix_free(jacobian):
        terms += times(magnitudes(jacobian), np.abs(point))
    noise = max(ROUGHLY_CANCELLED, ROUNDINGS * field.rounding) * terms
    for step in (sign * step for step in STEPS for sign in (1, -1)):
        other = region.project(point + step * direction / largest(direction / sizes))
        move = other - point
        if not operator.is_defined(other) or move[~operator.comparable].any():
            continue
        if (field.value(other) - value) @ move < -(noise @ np.abs(move)):
            return True
    return False
