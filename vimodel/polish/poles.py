"""Steps in logarithms, for unknowns near a bound at which F is infinite, as log x is at zero.

An answer may lie a hundred orders nearer to that bound than any plain step can land.
"""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector

from ..reduction.evaluation import VANISHED, Evaluator
from ..reduction.iterate import Iterate

# A step that is below this share of the distance to the bound is taken as it is.
PLAIN = 0.1


class Poles:
    """Learns those unknowns from the steps that fail."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._known = evaluator, np.zeros(evaluator.lifted.size, bool)

    def landing(
        self, start: Iterate, step: Vector, end: Vector, normal: Vector
    ) -> tuple[Iterate | None, Mask]:
        """The pair at a step's ``end``, and the entries that had to move by a factor instead."""
        evaluator, region = self._evaluator, self._evaluator.lifted.region
        if (pair := evaluator.pair(end, normal)) is None:
            touching = (end <= region.lower) | (end >= region.upper)
            self._known |= touching & ~np.isfinite(evaluator.raw_value(region.clip(end)))
        if not self._known.any():
            return pair, self._known.copy()
        point, lower, upper = start.point, region.lower, region.upper
        bound = np.where(point - lower < upper - point, lower, upper)
        distance, nearest = point - bound, np.maximum(VANISHED, np.spacing(np.abs(bound)))
        if not (bent := self._known & (np.abs(shares := step / distance) > PLAIN)).any():
            return pair, bent

        def moved(factors: Vector) -> Vector:
            left = np.copysign(np.maximum(np.abs(distance) * factors, nearest), distance)
            return np.where(bent, bound + left, end)

        # The first factor is exact for log x. Where that overshoots, the second is for 1/x.
        factors = np.exp(shares)
        holds = np.abs(evaluator.raw_value(region.clip(moved(factors)))) <= np.abs(start.value)
        factors = np.where(holds | (shares > 0), factors, 1 / (1 - shares))
        return evaluator.pair(moved(factors), normal), bent
