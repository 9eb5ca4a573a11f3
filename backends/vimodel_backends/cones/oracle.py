"""A closed convex set known only through its projection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from ..linalg.matrices import Vector
from .base import Cone


@dataclass(frozen=True, eq=False)
class Oracle(Cone):
    """One set, not necessarily a cone. ``trusted`` marks a projection of vimodel's own."""

    function: Callable[[Vector], Vector]
    trusted: bool = False
    unit: float = 1.0
    kind = "projection"

    def project(self, points: Vector) -> Vector:
        return self.function(self.unit * points[0])[None] / self.unit

    def scaled(self, units: Vector) -> Self:
        return replace(self, unit=self.unit * float(units[0]))
