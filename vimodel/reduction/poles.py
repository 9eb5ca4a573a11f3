"""Steps in logarithms, for unknowns near a bound at which F is infinite, as log x is at zero.

An answer may lie a hundred orders nearer to that bound than any plain step can land.
"""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector

from ..iterate import Iterate
from .evaluation import VANISHED, Evaluator

# A step that is below this share of the distance to the bound is taken as it is.
PLAIN = 0.1


class Poles:
    """Learns those unknowns from the steps that fail."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._known = evaluator, np.zeros(evaluator.lifted.size, bool)

    def landing(
        self, start: Vector, step: Vector, end: Vector, normal: Vector
    ) -> tuple[Iterate | None, Mask]:
        """The pair at a step's ``end``, and the entries that had to move by a factor instead."""
        evaluator, region = self._evaluator, self._evaluator.lifted.region
        if (pair := evaluator.pair(end, normal)) is None:
            touching = (end <= region.lower) | (end >= region.upper)
            self._known |= touching & ~np.isfinite(evaluator.raw_value(region.clip(end)))
        if not self._known.any():
            return pair, self._known.copy()
        bound = np.where(start - region.lower < region.upper - start, region.lower, region.upper)
        distance, nearest = start - bound, np.maximum(VANISHED, np.spacing(np.abs(bound)))
        bent = self._known & (np.abs(step) > PLAIN * np.abs(distance))
        moved = np.maximum(np.abs(distance) * np.exp(step / distance), nearest)
        ends = np.where(bent, bound + np.copysign(moved, distance), end)
        return (evaluator.pair(ends, normal) if bent.any() else pair), bent
