"""The three-dimensional power cone x^α · y^(1−α) ≥ |z|, with x and y nonnegative."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..linalg.matrices import Indices, Mask, Vector
from .base import increasing_root
from .nonsymmetric import SmoothCone

# The search runs over log(r / (|z| − r)), which resolves both r and |z| − r to full precision.
LARGEST_LOG_ODDS = 80.0
NEWTON_STEPS = 7


@dataclass(frozen=True, eq=False)
class Power(SmoothCone):
    """Power cones, with columns x, y and z, and one exponent α each.

    The barrier is −log(x^2α · y^(2−2α) − z²) − (1 − α) log x − α log y.
    """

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

    def centre(self) -> Vector:
        return np.sqrt(
            np.stack([1 + self.exponents, 2 - self.exponents, 0 * self.exponents], axis=1)
        )

    def is_inside(self, columns: Vector, dual: bool, among: Indices | slice) -> Mask:
        (x, y, z), alpha = columns, self.exponents[among]
        x, y = (x / alpha, y / (1 - alpha)) if dual else (x, y)
        return (x > 0) & (y > 0) & (x**alpha * y ** (1 - alpha) > np.abs(z))

    def derivatives(self, points: Vector) -> tuple[Vector, Vector]:
        sides, z = points[:, :2], points[:, 2]
        shares = np.stack([self.exponents, 1 - self.exponents], axis=1)
        square = np.exp(2 * (shares * np.log(sides)).sum(axis=1))
        room, rates = square - z * z, 2 * shares / sides
        ratio = (square / room)[:, None]
        slope = np.column_stack([ratio * rates, -2 * z / room])
        hessian = slope[:, :, None] * slope[:, None]
        hessian[:, :2, :2] -= slope[:, :2, None] * rates[:, None]
        hessian[:, 2, 2] += 2 / room
        slope[:, :2] += (1 - shares) / sides
        hessian[:, [0, 1], [0, 1]] += slope[:, :2] / sides
        return slope, hessian

    def conjugate(self, duals: Vector) -> Vector:
        """Newton's method for t = log(x^2α · y^(2−2α) / z²), in which it is nearly linear."""
        shares = np.stack([self.exponents, 1 - self.exponents], axis=1)
        sides, w, gains = duals[:, :2], duals[:, 2], (1 + shares) / (2 * shares)
        depth = (shares * np.log(sides / shares)).sum(axis=1) - np.log(np.abs(w) + 1e-300)
        t = depth = np.minimum(depth, LARGEST_LOG_ODDS)
        for _ in range(NEWTON_STEPS):
            grown = gains * np.expm1(t)[:, None]
            excess = 2 * depth + t - 2 * (shares * np.log1p(grown)).sum(axis=1)
            t = t - excess / (1 - 2 * (shares * (grown + gains) / (1 + grown)).sum(axis=1))
        ratio = 1 + 1 / np.expm1(t)
        found = (2 * shares * ratio[:, None] + 1 - shares) / sides
        return np.column_stack([found, -w / 2 * (found ** (2 * shares)).prod(axis=1) / ratio])

    def unit_rule(self) -> tuple[Indices, Indices, Vector]:
        return np.array([0, 1, 0]), np.array([0, 1, 1]), self.exponents[:, None]

    def chosen(self, cones: Mask) -> Self:
        return replace(self, indices=self.indices[cones], exponents=self.exponents[cones])

    def joined(self, others: Sequence[Self]) -> Self:
        exponents = np.concatenate([cone.exponents for cone in (self, *others)])
        return replace(super().joined(others), exponents=exponents)


def _pushed(start: Vector, push: Vector) -> Vector:
    """The nonnegative t with t · (t − start) = push, free of cancellation."""
    large = (np.abs(start) + np.sqrt(start * start + 4 * push)) / 2
    return np.where(start >= 0, large, push / np.maximum(large, 1e-300))
