"""A point with its value and its normal: what methods produce and the verdict examines."""

import math
from dataclasses import dataclass
from functools import cached_property

from vimodel_backends.linalg.matrices import Vector, norm


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point y of the set, F(y), and a vector ν that is normal at y up to ``gap``."""

    point: Vector
    value: Vector
    normal: Vector
    gap: float = 0.0

    @staticmethod
    def bare(point: Vector) -> "Iterate":
        """A point at which F has not been evaluated, with no normal."""
        return Iterate(point, 0 * point, 0 * point)

    @cached_property
    def force(self) -> Vector:
        """F(y) + ν."""
        return self.value + self.normal

    @cached_property
    def residual(self) -> float:
        """‖F(y) + ν‖."""
        return norm(self.force)

    @property
    def merit(self) -> float:
        """A bound on the natural residual, which ranks points with a gap beside those without."""
        return self.residual + math.sqrt(max(self.gap, 0.0))
