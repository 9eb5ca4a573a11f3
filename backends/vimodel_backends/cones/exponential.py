"""The exponential cone: the closure of y · exp(x / y) ≤ z, y > 0."""

from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import Vector
from .base import Cone, increasing_root

# Beyond this ratio x / y, a boundary ray cannot be told from a coordinate plane.
LARGEST_RATIO = 1e17


@dataclass(frozen=True, eq=False)
class Exponential(Cone):
    """Exponential cones, with columns x, y and z."""

    kind = "exponential"

    def project(self, points: Vector) -> Vector:
        """Friberg's reduction (2023) to a root ρ of one increasing function.

        A point splits as a · (ρ, 1, exp ρ) + b · (1, 1 − ρ, −exp −ρ): a boundary ray and its
        outward normal. The first two entries fix a and b, which must be positive.
        """
        x, y, z = points.T

        def weights(ratio: Vector) -> tuple[Vector, Vector]:
            denominator = ratio * (ratio - 1) + 1
            return ((ratio - 1) * x + y) / denominator, (x - ratio * y) / denominator

        def excess(spread: Vector) -> Vector:
            ratio = np.sinh(spread)
            ray, normal = weights(ratio)
            small = np.exp(-np.abs(ratio))  # the whole excess is scaled by this against overflow
            both = np.where(ratio > 0, ray - normal * small**2, ray * small**2 - normal)
            return both - z * small

        with np.errstate(all="ignore"):
            low = np.where(x > 0, 1 - y / x, -np.inf)
            high = np.where(y > 0, x / y, np.inf)
            low, high = np.arcsinh(np.clip([low, high], -LARGEST_RATIO, LARGEST_RATIO))
            ratio = np.sinh(increasing_root(excess, low, high))
            ray, normal = weights(ratio)
            ones, small = np.ones_like(ratio), np.exp(-np.abs(ratio))
            # Each form is accurate where its exponential is the small one.
            result = np.where(
                ratio > 0,
                points.T - normal * np.array([ones, 1 - ratio, -small]),
                ray * np.array([ratio, ones, small]),
            )
            result[1:] = np.maximum(result[1:], 0)
            result = np.where((x <= 0) & (y <= 0), [x, 0 * y, np.maximum(z, 0)], result)
            result = np.where((x > 0) & (x * np.exp(y / x - 1) <= -z), 0.0, result)
            return np.where((y > 0) & (y * np.exp(x / y) <= z) & (z >= 0), points.T, result).T
