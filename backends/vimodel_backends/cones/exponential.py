"""The exponential cone: the closure of y · exp(x / y) ≤ z, y > 0."""

from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import Indices, Mask, Vector
from .base import increasing_root
from .nonsymmetric import SmoothCone

# Beyond this ratio x / y, a boundary ray cannot be told from a coordinate plane.
LARGEST_RATIO = 1e17
CENTRE = np.array([-0.8278383990656786, 0.8051020015847954, 1.290927709856958])


@dataclass(frozen=True, eq=False)
class Exponential(SmoothCone):
    """Exponential cones, with columns x, y and z.

    The barrier is −log(y log(z / y) − x) − log y − log z.
    """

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

    def centre(self) -> Vector:
        return np.tile(CENTRE, (len(self.indices), 1))

    def is_inside(self, columns: Vector, dual: bool, among: Indices | slice) -> Mask:
        x, y, z = columns
        x, y, z = (-y, -x, np.e * z) if dual else (x, y, z)
        return (y > 0) & (y * np.log(z / y) > x)

    def derivatives(self, points: Vector) -> tuple[Vector, Vector]:
        x, y, z = points.T
        log = np.log(z / y)
        room = y * log - x
        slope = np.stack([-np.ones_like(x), log - 1, y / z], axis=1) / room[:, None]
        hessian = slope[:, :, None] * slope[:, None]
        hessian[:, 1, 1] += 1 / (y * room) + 1 / (y * y)
        hessian[:, 2, 2] += (y / room + 1) / (z * z)
        hessian[:, 1, 2] = hessian[:, 2, 1] = hessian[:, 1, 2] - 1 / (z * room)
        slope[:, 1:] += 1 / points[:, 1:]
        return slope, hessian

    def conjugate(self, duals: Vector) -> Vector:
        from scipy.special import wrightomega  # slow to import

        u, v, w = duals.T
        y = -1 / (u * (wrightomega(2 - v / u + np.log(-w / u)) - 1))
        z = (1 - u * y) / w
        return np.stack([y * np.log(z / y) + 1 / u, y, z], axis=1)
