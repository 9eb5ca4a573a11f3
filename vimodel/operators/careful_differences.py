"""Differences of higher order, whose steps are checked against each other.

Far from the origin, as on a map or with timestamps, a function may bend well within a usual step.
"""

from collections.abc import Callable

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Matrix, Vector, largest, probe

from .differences import AGREED, LONGER, SETTLED, Function

# The fourth-order central formula starts with this step, and shortens it by the factor. Its error
# is about the square of the share by which its parts differ, which may be this.
CENTRAL_STEP, SHORTER, CENTRAL_DOUBT = 2e-4, 16.0, 1e-6


def careful_jacobian(taken: Callable[[float], Matrix], rounding: float, size: int) -> Matrix:
    """Richardson's extrapolation of the longest pair of steps that shorter ones do not belie.

    ``taken`` gives forward differences, whose relative step is the root of its argument. Two long
    steps can agree by reaching past a bend. A short one must be confirmed, or it may be all noise.
    """

    def rows(first: Matrix, second: Matrix | None = None) -> Vector:
        """The size of each row of a matrix, or of its difference from another."""
        ways = [probe(size, seed) for seed in range(2)]
        images = [first @ way - (0 if second is None else second @ way) for way in ways]
        return np.abs(images).sum(axis=0)

    best, doubt = None, np.zeros(0)
    for root in (rounding ** (2 / 3), rounding, (LONGER * rounding) ** 2):
        near = taken(root)
        slopes, apart = rows(near), None if best is None else rows(best, near)
        blur = SETTLED + SHORTER * rounding / root**0.5
        if apart is not None and (np.maximum(apart, doubt) <= blur * slopes).all():
            continue
        far = taken(np.e**2 * root)  # at a whole multiple, whole roundings would agree
        own = rows(near, far)
        if apart is not None:
            disagrees = (apart > blur * slopes + SHORTER * own) & (SHORTER * own < AGREED * slopes)
            steadier = not largest(doubt) <= max(largest(own), AGREED * largest(slopes))
            if not (disagrees.any() or (steadier and (slopes.any() or root == rounding))):
                continue
        best = (np.e * near - far) / (np.e - 1) if type(near) is type(far) else near
        doubt = own
    return best


@np.errstate(divide="ignore", invalid="ignore")
def central_jacobian(function: Function, x: Vector, rounding: float = EPS) -> Vector:
    """The Jacobian to about twelve digits, for a derivative that becomes part of the operator.

    Each entry takes shorter steps until its five values lie on a parabola, or only their noise
    grows. Steps are powers of two, which x can take exactly.
    """
    sizes, centre = np.maximum(np.abs(x), 0.1 * largest(x) or 1.0), function(x)
    steps = np.exp2(np.round(np.log2(CENTRAL_STEP * sizes)))

    def taken(j: int, step: float) -> tuple[Vector, Vector, Vector]:
        """A column, the slope by which it misses a parabola, and what rounding could do to that."""
        shift = step * (np.arange(x.size) == j)
        values = np.array([function(x + k * shift) for k in (1, -1, 2, -2)])
        right, left, far_right, far_left = (values - centre) / step
        near, far = (right - left) / 2, (far_right - far_left) / 4
        miss = np.abs(near - far) + np.abs(right + left - (far_right + far_left) / 4)
        return (4 * near - far) / 3, miss, 2 * rounding * np.abs(values).sum(axis=0) / step

    firsts = [taken(j, step) for j, step in enumerate(steps)]
    rough, misses, _ = np.abs(firsts).transpose(1, 2, 0)
    terms = np.where(misses < AGREED * rough, rough, 0.0) @ np.abs(x)
    columns = []
    for j, (step, (column, miss, blur)) in enumerate(zip(steps, firsts, strict=True)):
        doubt = np.where(miss - blur <= EPS * terms / step, 0.0, miss / np.abs(column))
        unsure = ~(doubt <= CENTRAL_DOUBT)
        while unsure.any() and (step := step / SHORTER) > EPS * LONGER * sizes[j]:
            shorter, miss, _ = taken(j, step)
            # Equal values show a flat part, or only that the function moves in whole roundings.
            now = np.where((miss == 0) & (shorter == 0), AGREED, miss / np.abs(shorter))
            better = unsure & (now < np.fmin(doubt / 2, np.inf))
            column, doubt = np.where(better, shorter, column), np.where(better, now, doubt)
            unsure &= ~(doubt <= np.where(better, CENTRAL_DOUBT, AGREED))
        columns.append(column)
    return np.column_stack(columns)
