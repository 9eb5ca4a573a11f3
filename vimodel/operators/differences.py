"""Finite differences that never leave the bounds."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Matrix,
    Vector,
    largest,
    prefers_dense,
    probe,
)

Function = Callable[[Vector], Vector]

# A column whose change is below this power of rounding, relative to the values, is redone with a
# step that is so many times longer, and at most so often.
RESOLUTION, LONGER, LENGTHENINGS = 0.7, 1e3, 3
# Below this size of x, steps are stretched until two in a row give slopes that agree this well.
SMALL, STRETCHES, SETTLED = 1e-2, 100.0 ** np.arange(9), 1e-4
# Two slopes that differ by this share are of the same piece of a function.
AGREED = 1e-2


def _typical_sizes(x: Vector) -> Vector:
    """A size for each entry: its own, unless it is negligible beside the others."""
    return np.maximum(np.abs(x), 1e-2 * min(largest(x), 1.0) or 1.0)


def _stretch(
    function: Function, x: Vector, value: Vector, step: Vector, lower: Vector, upper: Vector
) -> float:
    """By how much to lengthen the steps at a small x, where exp(x) − 1 moves in whole roundings.

    The steps stay small, and must agree. Otherwise they may have reached across a gap to a wall.
    """
    if not 0 < largest(x) < SMALL:
        return 1.0
    step = np.where(upper - x >= x - lower, 1.0, -1.0) * np.abs(step * probe(x.size))
    best, least, last = 1.0, np.inf, None
    for stretch in STRETCHES[STRETCHES * largest(x) * SETTLED <= 1]:
        slope = (function(np.clip(x + stretch * step, lower, upper)) - value) / stretch
        if (
            last is not None
            and (doubt := largest(slope - last[1]) / (largest(slope) or np.nan)) < least
        ):
            best, least = last[0], doubt
        if least <= SETTLED:
            break
        last = stretch, slope
    return best if least <= AGREED else 1.0


def step_lengths(
    function: Function, x: Vector, value: Vector, lower: Vector, upper: Vector, rounding: float
) -> Vector:
    """The length of each entry's forward difference. Near a pole it is a share of the way there."""
    lengths = math.sqrt(rounding) * _typical_sizes(x)
    lengths = lengths * _stretch(function, x, value, lengths, lower, upper)
    bound = np.where(x - lower < upper - x, lower, upper)
    if (near := (x != bound) & (np.abs(x - bound) < LONGER * lengths)).any():
        there = np.isfinite(function(np.where(near, bound, x)))
        poles = near & ~(there if there.size == x.size else there.all())
        shorter = np.maximum(math.sqrt(rounding) * np.abs(x - bound), np.spacing(np.abs(x)))
        lengths = np.where(poles, shorter, lengths)
    return lengths


def is_resolved(change: Vector | float, size: Vector | float, rounding: float) -> Mask:
    """Whether a change stands out from the rounding of a value of this size."""
    return ~(np.abs(change) <= rounding**RESOLUTION * size)


def has_turned(longer: Vector, change: Vector, value: Vector, rounding: float) -> Mask:
    """Whether the change over a longer step is no longer that of the same slope."""
    return ~(np.abs(longer) <= 10 * LONGER * (np.abs(change) + rounding * largest(value)))


def forward_jacobian(
    function: Function, x: Vector, lower: Vector, upper: Vector, rounding: float = EPS
) -> Matrix:
    """The Jacobian by columns. Exact zeros are dropped, so a sparse Jacobian comes out sparse."""
    value, shifted = function(x), x.copy()

    def column(j: int, length: float) -> tuple[Vector, float]:
        targets = min(x[j] + length, upper[j]), max(x[j] - length, lower[j])
        change, step = np.zeros_like(value), 1.0
        for target in targets[:: 1 if upper[j] - x[j] >= min(length, x[j] - lower[j]) else -1]:
            if target != x[j]:
                shifted[j] = target
                change, step = function(shifted) - value, target - x[j]
                shifted[j] = x[j]
                if np.isfinite(change).all():
                    break
        return change, step

    rows, entries = [], []
    for j, length in enumerate(step_lengths(function, x, value, lower, upper, rounding)):
        change, step = column(j, length)
        filled = np.flatnonzero(change)
        for _ in range(LENGTHENINGS):
            if is_resolved(largest(change[filled]), largest(value[filled]), rounding):
                break
            length *= LONGER
            longer, longer_step = column(j, length)
            if has_turned(longer, change, value, rounding).any():
                break
            change, step, filled = longer, longer_step, np.flatnonzero(longer)
        rows.append(filled.astype(np.int32))
        entries.append(change[filled] / step)
    pointers = np.cumsum([0, *map(len, rows)])
    data = np.concatenate(entries), np.concatenate(rows), pointers
    matrix = sp.csc_array(data, shape=(value.size, x.size))
    return matrix.toarray(order="C") if prefers_dense(x.size, matrix.nnz) else matrix.tocsr()


def directional_jacobian(
    function: Function, x: Vector, lower: Vector, upper: Vector, rounding: float = EPS
) -> Matrix:
    """The Jacobian as a product. Entries blocked by a bound are differenced backwards."""
    value, size = function(x), largest(x) or 1.0
    size *= _stretch(function, x, value, np.full(x.size, math.sqrt(rounding) * size), lower, upper)

    def product(direction: Vector) -> Vector:
        result = np.zeros_like(value)
        if not direction.any():
            return result
        step = math.sqrt(rounding) * size / largest(direction)
        ahead = x + step * direction.ravel()
        blocked = (ahead < lower) | (ahead > upper)
        if not blocked.all():
            result += function(np.where(blocked, x, ahead)) - value
        if blocked.any():
            behind = np.clip(2 * x - ahead, lower, upper)
            result += value - function(np.where(blocked, behind, x))
        return result / step

    return LinearOperator((value.size, x.size), product, dtype=float)
