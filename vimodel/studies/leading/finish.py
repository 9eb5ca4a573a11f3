"""From a near minimum to a point that is exactly on its bounds and its equations."""

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import EPS, Vector, largest

from .barrier import Near
from .newton import KktMatrix
from .program import LEAST_TERMS, Standard

# It is a proximal term on both the unknowns and the multipliers, so neither need be unique.
SHIFT = 1e-10
STEPS = 25
# A point is feasible if its equations hold to this share of their terms.
FEASIBLE = 1e-12
# Newton's method has left the minimum if the scaled cost rises by more than this.
RISE = 1e-4


def finished(
    program: Standard, matrix: KktMatrix, box: tuple[Vector, Vector], near: Near
) -> Vector | None:
    """Newton's method on the active set, to which a step adds each bound that it meets.

    The box settles the pairs. It gives None unless the point becomes feasible.
    """
    (lower, upper), (point, multipliers, pressure) = box, near
    point = np.clip(point, lower, upper)
    bound = np.where(pressure > 0, lower, upper)
    held = (np.abs(point - bound) < np.abs(pressure)) | (lower == upper)
    if np.isfinite(program.violation(np.where(held, bound, point))):
        point = np.where(held, bound, point)
    else:  # a pole, which only seemed near
        held = lower == upper
    diagonal = np.append(np.zeros(point.size), np.full(program.count, -SHIFT))
    products, best, violation = np.zeros(program.pairs.entries.shape[1]), None, np.inf
    cost = program.values(near.point)[0]
    ceiling = cost + RISE * (1 + abs(cost))
    for _ in range(STEPS):
        gradient, jacobian = program.slopes(point)
        try:
            matrix.load(program.curvatures(point, multipliers), products, jacobian, diagonal, held)
            force = np.append(gradient + jacobian.T @ multipliers, program.values(point)[1])
            found = matrix.pivoted(SHIFT)(-force)
        except SubproblemError:
            break
        step = found[: point.size]
        ends = np.where(step > 0, upper, lower)
        shares = np.where(step != 0, (ends - point) / step, np.inf)
        length = min(shares.min(), 1.0)
        is_touching = (shares <= 1) & (np.abs(ends - point) < SHIFT)
        is_stopped = (shares <= length) | is_touching
        point, held = np.where(is_stopped, ends, point + length * step), held | is_stopped
        point = np.where(np.abs(point) < EPS * LEAST_TERMS, np.clip(0.0, lower, upper), point)
        multipliers = multipliers + length * found[point.size :]
        before, violation = violation, program.violation(point)
        is_kept = violation <= FEASIBLE and program.values(point)[0] <= ceiling
        best = point if is_kept else best
        is_short = largest(step) <= SHIFT**0.75 * (1 + largest(point))
        is_at_rounding = violation <= EPS or before <= violation <= FEASIBLE
        if length == 1 and is_short and (is_at_rounding or largest(step) <= EPS):
            break
    return _projected(program, matrix, box, near.point) if best is None else best


def _projected(
    program: Standard, matrix: KktMatrix, box: tuple[Vector, Vector], point: Vector
) -> Vector | None:
    """The shortest steps onto the equations, for where the cost has no minimum to converge to."""
    (lower, upper), violation = box, np.inf
    diagonal = np.append(np.ones(point.size), np.full(program.count, -SHIFT))
    flat, products = np.zeros(program.curved[0].size), np.zeros(program.pairs.entries.shape[1])
    for _ in range(STEPS):
        point = np.clip(point, lower, upper)
        before, violation = violation, program.violation(point)
        if not violation < before / 2:
            break
        held = (point == lower) | (point == upper)
        matrix.load(flat, products, program.slopes(point).jacobian, diagonal, held)
        point = (
            point
            - matrix.pivoted(0.0)(np.append(0 * point, program.values(point)[1]))[: point.size]
        )
    return point if violation <= FEASIBLE else None
