"""The set that a backend sees: a box, with cones on some of its free coordinates."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cones import Cone, Oracle
from .cones.base import stiffness
from .linalg import graphs
from .linalg.curvature import Curvature
from .linalg.matrices import EPS, Indices, Mask, Vector, probe

# Stands in for a size of zero. Its products and quotients are still normal numbers.
TINY = 1e-100
# A projection has a kink if its slopes to both sides differ by this share.
BENT = 1e-2


@dataclass(frozen=True, eq=False)
class Region:
    """``lower ≤ z ≤ upper``, and ``z[cone.indices]`` in each cone.

    No coordinate lies in two cones, and a cone's coordinates have no bounds beyond those that
    the cone implies.

    >>> region = vi.backends.Region(np.zeros(1), np.ones(1))
    >>> region.project(np.array([3.0]))
    array([1.])
    """

    lower: Vector
    upper: Vector
    cones: tuple[Cone, ...] = ()

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.lower.size

    @cached_property
    def kinds(self) -> frozenset[str]:
        """Which of 'box', 'second-order', 'PSD', 'exponential', 'power' and 'projection' occur."""
        bounded = (self.lower > -np.inf).any() or (self.upper < np.inf).any()
        return frozenset([cone.kind for cone in self.cones] + ["box"] * bool(bounded))

    @cached_property
    def in_cones(self) -> Mask:
        """Which coordinates belong to a cone."""
        inside = np.zeros(self.size, bool)
        for cone in self.cones:
            inside[cone.indices] = True
        return inside

    def parts(self, first: Indices, second: Indices) -> Indices:
        """The number of each coordinate's connected part, under these links and within cones."""
        return graphs.parts(self.size, first, second, [cone.indices for cone in self.cones])

    def clip(self, point: Vector) -> Vector:
        """The projection on the bounds alone."""
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def project(self, point: Vector) -> Vector:
        """The Euclidean projection."""
        projected = self.clip(point)
        for cone in self.cones:
            projected[cone.indices] = cone.project(point[cone.indices])
        return projected

    def pair(self, point: Vector, normal: Vector) -> tuple[Vector, Vector]:
        """The point z and the normal ν at z that have the same sum as the given one."""
        outside = point + normal
        projected = self.clip(outside)
        normal = outside - projected
        for cone in self.cones:
            projected[cone.indices], normal[cone.indices] = cone.split(outside[cone.indices])
        for cone, part in itertools.product(self.cones, (projected, normal)):
            own, whole = (np.abs(side[cone.indices]).max(axis=1) for side in (part, outside))
            part[cone.indices[own <= 4 * EPS * whole]] = 0.0  # the rounding of the projection
        return projected, normal

    def best_normal(self, point: Vector, value: Vector, normal: Vector) -> Vector:
        """The normal that minimises ‖value + ν‖ on the bounds, and ``normal`` on the cones."""
        blocked = np.where(value > 0, point <= self.lower, point >= self.upper)
        best = np.where(blocked, -value, 0.0)
        for cone in self.cones:
            best[cone.indices] = normal[cone.indices]
        return best

    def slack(self, point: Vector, normal: Vector) -> Vector:
        """The distance of each entry from the bound that ``normal`` presses on."""
        return np.where(normal < 0, point - self.lower, self.upper - point)

    def gaps(self, point: Vector, normal: Vector) -> Vector:
        """The complementarity gap of each entry's bound or cone."""
        gaps = np.abs(normal) * np.where(normal != 0, self.slack(point, normal), 0.0)
        for own in (cone.indices for cone in self.cones):
            gaps[own] = np.abs((point * normal)[own].sum(axis=1, keepdims=True))
        return gaps

    def projection_curvature(self, outside: Vector) -> Curvature:
        """Ω⁻¹ − I, where Ω is the derivative of the projection at ``outside``."""
        held = (outside < self.lower) | (outside > self.upper) | (self.lower == self.upper)
        curvature = Curvature(np.where(held, np.inf, 0.0))
        for cone in self.cones:
            cone.add_slopes(outside[cone.indices], stiffness, curvature)
        return curvature

    def escaping(self, slope: Vector) -> Vector:
        """The part of a linear function's slope along which it is unbounded above on the region."""
        escape = np.where(np.isinf(np.where(slope > 0, self.upper, self.lower)), slope, 0.0)
        for cone in self.cones:
            if not isinstance(cone, Oracle):
                escape[cone.indices] = cone.project(slope[cone.indices])
        return escape

    def receding(self, direction: Vector) -> Vector:
        """The nearest direction in which the region is known to go on for ever."""
        ray = self.escaping(direction)
        for cone in self.cones:
            if isinstance(cone, Oracle):
                ray[cone.indices] = 0.0
        return ray

    def kinks(self, outside: Vector, near: Vector) -> Indices:
        """The first entry of each cone whose projection has a kink this near to ``outside``."""
        found = [np.zeros(0, np.intp)]
        for cone, seed in itertools.product(self.cones, range(3)):
            middle, shift = outside[cone.indices], (near * probe(self.size, seed))[cone.indices]
            bend = cone.project(middle + shift) + cone.project(middle - shift)
            bend = np.abs(bend - 2 * cone.project(middle)).max(axis=1)
            found.append(cone.indices[bend > BENT * np.abs(shift).max(axis=1), 0])
        return np.concatenate(found)

    def level(self, values: Vector) -> Vector:
        """``values``, with the entries of each cone replaced by their largest."""
        levelled = values.copy()
        for cone in self.cones:
            levelled[cone.indices] = values[cone.indices].max(axis=1, keepdims=True)
        return levelled

    def balanced(self, units: Vector) -> Vector:
        """``units``, changed within each cone to the nearest in which it is still that cone."""
        balanced = units.copy()
        for cone in self.cones:
            balanced[cone.indices] = cone.balanced(units[cone.indices])
        return balanced

    def shared(self, sizes: Vector) -> Vector:
        """``sizes``, with each entry of a cone raised to its share of the cone's size."""
        shared = sizes.copy()
        for cone in self.cones:
            own = sizes[cone.indices]
            shared[cone.indices] = np.maximum(own, cone.sharing * cone.balanced(own))
        return shared

    def units_near(self, vector: Vector) -> Vector:
        """Balanced units of the size of a vector within the cones, and 1 elsewhere."""
        units = np.ones(self.size)
        for cone in self.cones:
            units[cone.indices] = cone.balanced(np.maximum(np.abs(vector[cone.indices]), TINY))
        return units

    def scaled(self, units: Vector) -> "Region":
        """The region in coordinates divided by ``units``, which are ``balanced``."""
        cones = tuple(cone.scaled(units[cone.indices[:, 0]]) for cone in self.cones)
        return Region(self.lower / units, self.upper / units, cones)
