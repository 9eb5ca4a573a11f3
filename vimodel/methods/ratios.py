"""The equations at a point, in relative terms: logarithms of ratios against shares of unknowns.

A row that is a difference of two positive sums is zero where the logarithm of their ratio is.
In that form, and in the logarithms of its unknowns, an economy is nearly linear: a price level that
is a hundred times too low is one step away.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from vimodel_backends.interior.start import TOUCHING
from vimodel_backends.linalg.matrices import (
    LowRank,
    Mask,
    Matrix,
    Vector,
    all_finite,
    diagonal,
    largest,
    magnitudes,
    norm,
    row_maxima,
    scaled,
    transposed,
)
from vimodel_backends.region import Region

from ..reduction.jacobian_sums import corner_sum
from ..reduction.lifting import Lifted

# A sum that is below this share of the other one is rounding.
ONE_SIDED = 1e-8
# A first trial changes no logarithm by more than this.
LONGEST = 3.0
# Slopes that are meant to mirror each other may differ by this share, as differences do.
MIRRORED = 1e-3


def is_plainly_not_monotone(jacobian: Matrix) -> bool:
    """Whether the symmetric part is indefinite on some two unknowns. Units do not matter."""
    own = diagonal(jacobian)
    if isinstance(jacobian, LowRank):
        return bool((own < -MIRRORED * diagonal(magnitudes(jacobian))).any())
    excess = abs(jacobian + jacobian.T) - MIRRORED * (abs(jacobian) + abs(jacobian.T))
    excess = excess.maximum(0) if sp.issparse(excess) else np.maximum(excess, 0)
    weights = 1 / np.sqrt(np.maximum(own, 1e-100))
    return bool((weights * row_maxima(excess, weights) > 2).any())


class Relative:
    """Newton's equations ``value + jacobian @ step = 0`` at a point of a box.

    A step counts in shares of the distance above the lower bound, or above zero if there is none.
    An unknown that has no such distance counts in its ``units``.
    """

    def __init__(
        self, lifted: Lifted, point: Vector, value: Vector, jacobian: Matrix, units: Vector
    ) -> None:
        self._lifted, self._point, region = lifted, point, lifted.region
        self._floor = np.where(np.isfinite(region.lower), region.lower, 0.0)
        distance, entries = point - self._floor, magnitudes(jacobian)

        def weights(sizes: Vector) -> Vector:
            reach = entries @ sizes + np.abs(value)
            return 1 / np.where(reach > 0, reach, 1.0)

        # An unknown is as good as at its bound if F presses it there, and no row would notice.
        noticed = distance * row_maxima(transposed(entries), weights(np.abs(distance)))
        pressed = (value > 0) & np.isfinite(region.lower)
        self._positive = noticed > np.where(pressed, TOUCHING, ONE_SIDED)
        self._sizes = np.where(self._positive, distance, units)
        self._weights = weights(self._sizes)
        terms = lifted.model.terms
        gross = self._gross(point)
        self._ratios = gross - np.abs(value) > ONE_SIDED * gross
        slopes = terms().jacobian(point) if terms and self._ratios.any() else None
        if slopes is None or not all_finite(slopes):
            self._ratios[:], self.jacobian = False, scaled(jacobian, self._weights, self._sizes)
        else:
            above, below = (np.where(self._ratios, 1 / (gross + s * value), 0.0) for s in (1, -1))
            rows = np.where(self._ratios, above + below, self._weights)
            self.jacobian = corner_sum(
                scaled(slopes, above - below, self._sizes),
                scaled(jacobian, rows, self._sizes),
            )
        self.has_ratios = bool(self._ratios.any())
        self.value = self._residuals(value, gross)

    def region(self, bounded: bool) -> Region:
        """Where a step may go. A logarithm has no lower bound, unless the step is ``bounded``."""
        region = self._lifted.region
        lower, upper = ((end - self._point) / self._sizes for end in (region.lower, region.upper))
        logarithms = self._ratios & self._positive & (not bounded)
        return Region(np.where(logarithms, -np.inf, lower), upper)

    def merit(self, point: Vector, value: Vector) -> float:
        """The size of the same equations at another point. It is NaN where a ratio is negative."""
        rows = self._residuals(value, self._gross(point))
        return norm(np.where(self._is_held(point, value), 0.0, rows))

    def trials(self, step: Vector, share: float) -> Iterator[Vector]:
        """Points on paths that all set out along a step: by factors, or by sums, or mixed."""
        step = step * share
        length = min(1.0, LONGEST * share / (largest(step[self._positive]) or 1.0))
        seen: list[tuple[Mask, float]] = []
        for bent, part in (
            (self._positive, length),
            (self._positive & self._ratios, length),
            (self._positive & (step < 0), 1.0),
            (np.zeros(step.size, bool), 1.0),
        ):
            if not any(np.array_equal(bent, mask) and part == old for mask, old in seen):
                seen.append((bent, part))
                moves = np.where(bent, np.expm1(part * step), part * step)
                yield self._lifted.region.clip(self._point + self._sizes * moves)

    def _gross(self, point: Vector) -> Vector:
        terms = self._lifted.model.terms
        return terms().value(point) if terms else np.zeros(point.size)

    def _is_held(self, point: Vector, value: Vector) -> Mask:
        region = self._lifted.region
        return point == np.where(value > 0, region.lower, region.upper)

    def _residuals(self, value: Vector, gross: Vector) -> Vector:
        return np.where(self._ratios, 2 * np.arctanh(value / gross), self._weights * value)
