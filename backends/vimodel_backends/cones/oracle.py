"""A closed convex set known only through its projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..linalg.curvature import Curvature
from ..linalg.matrices import Product, Vector, largest, norm, probe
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

    def add_slopes(self, points: Vector, law: Product, curvature: Curvature) -> None:
        product = self.slopes(points)
        columns = np.vstack([product(axis[None]) for axis in np.eye(points.size)])
        slopes, frame = np.linalg.eigh(np.nan_to_num(columns + columns.T) / 2)
        curvature.blocks.append((self.indices, (frame * law(slopes) @ frame.T)[None]))

    def holds_near(self, point: Vector, normal: Vector) -> bool:
        """Whether the function behaves as a projection around a point with this normal.

        A projection Π leaves its results alone, and ⟨v − Π(v), Π(w) − Π(v)⟩ ≤ 0 for all v and w.
        """
        size = norm(point[0]) or 1.0
        normal = normal * (size / (norm(normal[0]) or 1.0))
        shifts = [probe(point.size, seed) / math.sqrt(point.size) for seed in range(3)]
        reaches = [sign * size * reach for reach in (1e-2, 1.0) for sign in (1, -1)]
        outside = np.vstack([point + normal + r * shift for r in reaches for shift in shifts])
        outside = np.vstack([point + normal, outside])
        images = np.vstack([self.project(row[None]) for row in outside])
        again = np.vstack([self.project(row[None]) for row in images[::4]])
        pushes = outside - images
        angles = pushes @ images.T - (pushes * images).sum(axis=1, keepdims=True)
        # The margins admit a projection that is itself computed to about six digits.
        moved = max(largest(again - images[::4]), largest(images[:1] - point))
        return bool(moved <= 1e-5 * size and angles.max() <= 1e-6 * size**2)

    def scaled(self, units: Vector) -> Self:
        return replace(self, unit=self.unit * float(units[0]))
