"""The three-dimensional power cone x^α · y^(1−α) ≥ |z|, with x and y nonnegative."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..linalg.matrices import Indices, Vector
from .base import Cone, increasing_root

# The search runs over log(r / (|z| − r)), which resolves both r and |z| − r to full precision.
LARGEST_LOG_ODDS = 80.0


@dataclass(frozen=True, eq=False)
class Power(Cone):
    """Power cones, with columns x, y and z, and one exponent α each."""

    exponents: Vector
    kind = "power"
    sharing = 1.0

    def project(self, points: Vector) -> Vector:
        """Hien's reduction (2015) to the projection's own |z|, called r."""
        x, y, z = points.T
        alpha = self.exponents

        def candidate(log_odds: Vector) -> tuple[Vector, Vector, Vector]:
            odds = np.exp(log_odds)
            rest = np.abs(z) / (1 + odds)
            push = odds * rest * rest
            return _pushed(x, alpha * push), _pushed(y, (1 - alpha) * push), odds * rest

        def excess(log_odds: Vector) -> Vector:
            first, second, height = candidate(log_odds)
            return height - first**alpha * second ** (1 - alpha)

        limit = np.full(x.shape, LARGEST_LOG_ODDS)
        first, second, height = candidate(increasing_root(excess, -limit, limit))
        return np.stack([first, second, np.sign(z) * height], axis=-1)

    def unit_rule(self) -> tuple[Indices, Indices, Vector]:
        return np.array([0, 1, 0]), np.array([0, 1, 1]), self.exponents[:, None]

    def joined(self, others: Sequence[Self]) -> Self:
        exponents = np.concatenate([cone.exponents for cone in (self, *others)])
        return replace(super().joined(others), exponents=exponents)


def _pushed(start: Vector, push: Vector) -> Vector:
    """The nonnegative t with t · (t − start) = push, free of cancellation."""
    large = (np.abs(start) + np.sqrt(start * start + 4 * push)) / 2
    return np.where(start >= 0, large, push / np.maximum(large, 1e-300))
