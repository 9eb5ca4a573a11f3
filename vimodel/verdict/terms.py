"""The size of the terms in each entry of the lifted operator, at one point."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vimodel_backends.linalg.matrices import (
    Matrix,
    Vector,
    diagonal,
    is_matrix_free,
    probe,
    row_maxima,
    times,
)
from vimodel_backends.region import Region

from ..iterate import Iterate
from ..reduction.evaluation import Evaluator

# Each entry of the residual may be this share of its terms.
DIGITS = 1e-8
# An operator that returns single precision is held to this many of its roundings instead.
COARSE_ROUNDINGS = 16.0
# Terms are measured by a relative change of this many times the share.
PROBE_STEP = 100.0


class Terms:
    """``entries`` is |F̃′||z| + |F̃|. A Jacobian that the user wrote has no part in it."""

    def __init__(self, evaluator: Evaluator, pair: Iterate) -> None:
        self.lifted, self.pair, self.evaluator = evaluator.lifted, pair, evaluator
        lifted, region = self.lifted, self.lifted.region
        self.rounding = lifted.model.operator.rounding
        self.share = max(DIGITS, COARSE_ROUNDINGS * self.rounding)
        self.linear_rows = slice(lifted.primal, lifted.primal + lifted.layout.lifted.size)
        sizes = region.shared(np.abs(pair.point))
        known = lifted.known_magnitudes()
        entries = np.abs(pair.value) + (0.0 if known is None else times(known, sizes))
        if not lifted.affine or is_matrix_free(self.jacobian()):
            entries += slopes(self.value, pair.point, pair.value, region, self.share)
        self.entries = region.shared(entries)

    def value(self, point: Vector) -> Vector:
        """F̃, finite or not."""
        return self.evaluator.raw_value(point)

    def jacobian(self) -> Matrix:
        """F̃′ at the point, or None."""
        return self.evaluator.jacobian(self.pair.point)

    @cached_property
    def origin(self) -> Vector:
        """The point of the region nearest to zero."""
        return self.lifted.region.project(np.zeros(self.lifted.size))

    def constants(self) -> Vector:
        """|F̃| at the origin, along the secant from halfway there: F̃ may have a pole at it."""
        halfway = self.value((self.pair.point + self.origin) / 2)
        return np.nan_to_num(np.abs(2 * halfway - self.pair.value), nan=np.inf)

    def borrowed(self) -> Vector:
        """The terms that each linear constraint would have if its unknowns were not zero.

        Data has rows such as x + y = 1e-16, whose constant is the rounding of a size that the row
        does not show (Arioli, Demmel and Duff, 1989). An unknown counts at the size at which it
        would match the terms of a constraint that it shares, but at most at that at which it would
        do the work of the model's largest term, or double its own operator.
        """
        lifted, terms, rows = self.lifted, self.entries, self.linear_rows
        matrix, inverses = lifted.layout.coefficient_sizes
        work = (terms * np.abs(self.pair.point)).max()
        ceiling = np.where(terms > 0, work / terms, np.inf)
        if (jacobian := self.jacobian()) is not None and not is_matrix_free(jacobian):
            ceiling = np.fmin(ceiling, terms / np.abs(diagonal(jacobian)))
        sizes, borrowed = row_maxima(inverses, terms[rows]), np.zeros(lifted.size)
        borrowed[rows] = row_maxima(matrix, np.minimum(sizes, ceiling[: lifted.primal]))
        return borrowed


def slopes(
    function: Callable[[Vector], Vector],
    point: Vector,
    value: Vector,
    region: Region,
    share: float = DIGITS,
) -> Vector:
    """How much each entry of a function moves per relative change of the point, in the region.

    Of two opposite changes the smaller counts, so that a pole or a wall excuses nothing.
    """
    result, length = np.zeros_like(value), PROBE_STEP * share
    sizes, units = region.shared(np.abs(point)), region.units_near(point)
    halfway = (point + region.lower) / 2, (point + region.upper) / 2  # F may have a pole at a bound
    inward = 1.0 * (point == region.lower) - (point == region.upper)
    for seed in range(2):
        step, changes = length * sizes * probe(point.size, seed), []
        for sign in (1, -1):
            moved = np.clip(point + np.where(inward, inward * np.abs(step), sign * step), *halfway)
            other = function(units * region.scaled(units).project(moved / units))
            # A side on which the entry has reached zero has no more to show.
            changes.append(np.where(other == 0, np.inf, np.abs(other - value)))
        change = np.fmin(*changes)
        result = np.maximum(result, np.where(np.isfinite(change), change / length, 0.0))
    return result
