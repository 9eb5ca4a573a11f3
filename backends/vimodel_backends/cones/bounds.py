"""The finite bounds of a box, as a nonnegative orthant of slacks."""

from dataclasses import dataclass

import numpy as np

from ..linalg.curvature import Curvature
from ..linalg.matrices import Vector
from .base import step_from_rate


class Bounds:
    """One slack ``sign · (z[index] − bound)`` for each finite bound of an unfixed unknown."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        below = np.flatnonzero((lower > -np.inf) & (lower < upper))
        above = np.flatnonzero((upper < np.inf) & (lower < upper))
        self.indices = np.concatenate([below, above])
        self.signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self.values = np.concatenate([lower[below], upper[above]])

    def slack(self, point: Vector) -> Vector:
        """The distance of ``point`` to each bound."""
        return self.signs * (point[self.indices] - self.values)

    def identity(self) -> Vector:
        return np.ones(self.indices.size)

    def gather(self, vector: Vector) -> Vector:
        return self.signs * vector[self.indices]

    def scatter(self, values: Vector, out: Vector) -> None:
        out += np.bincount(self.indices, self.signs * values, out.size)

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        return step_from_rate((step / values).min(initial=0.0))

    def scaling(self, slack: Vector, dual: Vector) -> "_BoundsScaling":
        return _BoundsScaling(self, slack, dual, dual / slack)


@dataclass(frozen=True)
class _BoundsScaling:
    bounds: Bounds
    slack: Vector
    dual: Vector
    ratio: Vector

    def add_to(self, curvature: Curvature) -> None:
        curvature.diagonal += np.bincount(self.bounds.indices, self.ratio, curvature.diagonal.size)

    def apply(self, slack_step: Vector) -> Vector:
        return self.ratio * slack_step

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        return (target - slack_step * dual_step) / self.slack - self.dual
