"""Secant slopes, for the unknowns whose tangents say nothing of how far they must move.

In the tail of a distribution a slope may be 1e-200, while the answer is a few widths away.
"""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, diagonal, times

from ..evaluation import Evaluator
from ..iterate import Iterate

# A tangent is tested over this share of the Newton step that it suggests, and over at most the
# second length, whose square is still finite.
PROBE, LONGEST = 1e-3, 1e100
# The search for a secant begins at the first share of an unknown, or at the second length if that
# is zero. It goes on by the factor, so many times.
FIRST_SHARE, FIRST_LENGTH, GROWTH, ROUNDS = 1e-4, 1e-9, 16.0, 16


def secant_slopes(evaluator: Evaluator, at: Iterate, jacobian: Matrix, units: Vector) -> Vector:
    """|Fᵢ| over the distance in which it changes by half, or zero where the tangent holds."""
    region, force = evaluator.lifted.region, np.abs(at.value)
    downhill = -np.sign(at.value) * evaluator.lifted.in_x
    room = np.where(downhill > 0, region.upper - at.point, at.point - region.lower)
    inwards = np.where(room > 0, downhill, -downhill)
    doubtful = _fails_taylor_test(evaluator, at, jacobian, inwards, units)
    if not doubtful.any():
        return np.zeros(force.size)
    lengths = _crossings(evaluator, at, inwards * doubtful)
    # Where F stays level, the bound ahead or the unknown's own size has to stand in.
    fallback = np.where((room > 0) & np.isfinite(room), room, np.abs(at.point))
    lengths = np.where(lengths > 0, lengths, fallback) * doubtful
    return np.divide(force, lengths, out=np.zeros(force.size), where=lengths > 0)


def _fails_taylor_test(
    evaluator: Evaluator, at: Iterate, jacobian: Matrix, directions: Vector, units: Vector
) -> Mask:
    lifted, slopes = evaluator.lifted, np.abs(diagonal(jacobian))
    magnitudes = lifted.magnitudes(jacobian)
    terms = np.abs(at.value) + times(magnitudes, np.abs(at.point))
    lengths = np.where(slopes > 0, np.minimum(terms / slopes, LONGEST), units)
    move = lifted.region.project(at.point + PROBE * lengths * directions) - at.point
    miss = np.abs(evaluator.raw_value(at.point + move) - at.value - times(jacobian, move))
    allowed = np.maximum(times(magnitudes, np.abs(move)), PROBE * terms) / 2
    is_negligible = (slopes > 0) & (slopes * np.abs(move) < PROBE * terms / 2)
    return (~(miss <= allowed) | is_negligible & (lengths == LONGEST)) & (move != 0)


def _crossings(evaluator: Evaluator, at: Iterate, directions: Vector) -> Vector:
    """About how far each unknown moves until its entry of F has changed by half, or zero."""
    region, found = evaluator.lifted.region, np.zeros(directions.size)
    lengths = np.where(at.point != 0, FIRST_SHARE * np.abs(at.point), FIRST_LENGTH)
    for _ in range(ROUNDS):
        moved = region.project(at.point + lengths * directions)
        change = np.abs(evaluator.raw_value(moved) - at.value)
        has_crossed = ~(change < np.abs(at.value) / 2) & (directions != 0)
        found[has_crossed] = np.abs(moved - at.point)[has_crossed] / GROWTH**0.5
        if not (directions := directions * ~has_crossed).any():
            break
        lengths = GROWTH * lengths
    return found
