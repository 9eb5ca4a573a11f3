"""The interfaces of a cone: its projection, and its barrier."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np

from ..linalg.curvature import Curvature
from ..linalg.matrices import Indices, Mask, Product, Vector

# Where a projection is flat, its slope is raised to this. The curvature then stays below its
# inverse, and adding it to a Jacobian leaves half of the Jacobian's digits.
FLATTEST_SLOPE = 1e-8
# Relative step of the central differences of a projection; about the cube root of rounding.
DIFFERENCE_STEP = 1e-5
# After so many bisections a root is near enough for the secant method.
BISECTIONS, SECANTS = 20, 5
# NumPy takes about as long for the first many numbers as for one, so few searches try many points.
AT_ONCE, MOST_SECTIONS = 1000, 32
# A projection or a normal this short, relative to the point, is rounding.
ZERO_LENGTH = 1e-14


@dataclass(frozen=True, eq=False)
class Cone:
    """A batch of k cones of dimension d. ``indices`` has shape (k, d)."""

    indices: Indices
    kind: ClassVar[str]
    #: An entry counts as at least this share of its cone's size. It is 1 where symmetry makes the
    #: entries alike, and otherwise only covers the rounding of the projection.
    sharing: ClassVar[float] = 1e-5

    def project(self, points: Vector) -> Vector:
        """The projection of each row of ``points``."""
        raise NotImplementedError

    def split(self, points: Vector) -> tuple[Vector, Vector]:
        """The projection, and the normal that is left."""
        projected = self.project(points)
        return projected, points - projected

    def dual(self) -> "Cone":
        """The dual cone, on the same indices."""
        return DualCone(self.indices, self)

    def moved(self, indices: Indices) -> Self:
        """The same cones on other indices."""
        return replace(self, indices=indices)

    def chosen(self, cones: Mask) -> Self:
        """Some of the batch."""
        return self.moved(self.indices[cones])

    def joined(self, others: Sequence[Self]) -> Self:
        """One batch of these cones and others of the same class, kind and dimension."""
        return self.moved(np.vstack([cone.indices for cone in (self, *others)]))

    def scaled(self, units: Vector) -> Self:
        """The set in balanced units, of which each cone's first is given: for a cone, itself."""
        return self

    def unit_rule(self) -> tuple[Indices, Indices, Vector | float] | None:
        """The changes of units that leave the cone as it is, or None if all entries share one.

        Each column has the unit ``units[first] ** weight · units[second] ** (1 − weight)``.
        """
        return None

    def balanced(self, sizes: Vector) -> Vector:
        """Units near these sizes in which the cone is still itself."""
        if (rule := self.unit_rule()) is None:
            return sizes.max(axis=1, keepdims=True)
        first, second, weight = rule
        mean = sizes[:, first] ** weight * sizes[:, second] ** (1 - weight)
        return np.where(first == second, sizes[:, first], mean)

    def slopes(self, points: Vector) -> Callable[[Vector], Vector]:
        """The product with Ω, the derivative of the projection at ``points``, by differences.

        The projection is smooth over the shorter of a point's two parts, which sets the step.
        """
        projected = self.project(points)
        parts = np.linalg.norm([projected, points - projected], axis=2, keepdims=True)
        length = DIFFERENCE_STEP * np.maximum(
            parts.min(axis=0), DIFFERENCE_STEP * parts.max(axis=0)
        )

        def product(changes: Vector) -> Vector:
            sizes = np.linalg.norm(changes, axis=1, keepdims=True)
            step = np.where(length > 0, length, 1.0) / np.where(sizes > 0, sizes, 1.0)
            ahead, behind = (self.project(points + sign * step * changes) for sign in (1, -1))
            return np.where(parts[1] > 0, (ahead - behind) / (2 * step), changes)

        return product

    def add_slopes(self, points: Vector, law: Product, curvature: Curvature) -> None:
        """Add ``law(Ω)``, where Ω is the derivative of the projection at ``points``. law(1) is 0.

        This default is for three dimensions. Ω is 1 along the projection and 0 along the normal,
        so only the slope across both needs a difference, which then straddles no kink.
        """
        size = np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
        projected = self.project(points)
        sides = np.array([projected, points - projected]) / size
        lengths = np.linalg.norm(sides, axis=2, keepdims=True)
        along, normal = sides / np.maximum(lengths, ZERO_LENGTH)
        across = np.cross(along, normal)
        step = DIFFERENCE_STEP * size * across
        ends = self.joined([self]).project(np.vstack([points + step, points - step]))
        change = ends[: len(points)] - ends[len(points) :]
        slope = (across * change).sum(axis=1, keepdims=True) / (2 * DIFFERENCE_STEP * size)
        rigid = law(np.zeros(1))
        blocks = (rigid * normal)[:, :, None] * normal[:, None]
        blocks += (law(slope) * across)[:, :, None] * across[:, None]
        blocks[lengths[0, :, 0] <= ZERO_LENGTH] = rigid * np.eye(3)
        blocks[lengths[1, :, 0] <= ZERO_LENGTH] = 0.0
        curvature.blocks.append((self.indices, blocks))


@dataclass(frozen=True, eq=False)
class DualCone(Cone):
    """The dual of a cone that is not self-dual, projected on by Moreau's identity."""

    primal: Cone

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.primal.kind

    @property
    def sharing(self) -> float:  # type: ignore[override]
        return self.primal.sharing

    def project(self, points: Vector) -> Vector:
        return self.split(points)[0]

    def split(self, points: Vector) -> tuple[Vector, Vector]:
        """The normal is a constraint's slack, whose small entries a difference would blur."""
        normal = -self.primal.project(-points)
        return points - normal, normal

    def unit_rule(self) -> tuple[Indices, Indices, Vector | float] | None:
        return self.primal.unit_rule()

    def dual(self) -> Cone:
        return self.primal.moved(self.indices)

    def chosen(self, cones: Mask) -> Self:
        primal = self.dual().chosen(cones)
        return replace(self, indices=primal.indices, primal=primal)

    def joined(self, others: Sequence[Self]) -> Self:
        primal = self.dual().joined([other.dual() for other in others])
        return replace(self, indices=primal.indices, primal=primal)


class Scaling(Protocol):
    """The scaling of a slack and its dual: the matrix D with D slack = dual."""

    def add_to(self, curvature: Curvature) -> None:
        """Add D to a Newton matrix."""

    def apply(self, slack_step: Vector) -> Vector:
        """D times a step."""

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        """The t in ``dual step = t − D · slack step`` that aims at complementarity ``target``.

        The two given steps are the predictor's, whose product is Mehrotra's correction.
        """


class Barrier(Protocol):
    """A cone as the interior-point method sees it."""

    def identity(self) -> Vector:
        """The centre of the cone. Its squared norm is the degree of the barrier."""

    def gather(self, vector: Vector) -> Vector:
        """The change of the slack when the point changes by ``vector``."""

    def scatter(self, values: Vector, out: Vector) -> None:
        """Add the transpose of ``gather``, applied to ``values``, to ``out``."""

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        """The largest α that keeps ``values + α · step`` in the cone, or in its dual.

        Beyond ``most`` it need not be exact.
        """

    def scaling(self, slack: Vector, dual: Vector) -> Scaling:
        """The scaling at an interior pair."""


@dataclass(frozen=True, eq=False)
class SymmetricCone(Cone):
    """A self-dual cone whose slack is the point itself."""

    sharing = 1.0

    def dual(self) -> Cone:
        return self

    def gather(self, vector: Vector) -> Vector:
        return vector[self.indices]

    def scatter(self, values: Vector, out: Vector) -> None:
        out[self.indices] += values

    def identity(self) -> Vector:
        raise NotImplementedError

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        raise NotImplementedError

    def scaling(self, slack: Vector, dual: Vector) -> Scaling:
        raise NotImplementedError


def stiffness(slopes: Vector) -> Vector:
    """The curvature 1/ω − 1 that belongs to a slope ω of a projection."""
    return 1 / np.clip(slopes, FLATTEST_SLOPE, 1.0) - 1


def step_from_rate(rate: float) -> float:
    """The step at which a relative change of ``rate`` per unit step reaches −1."""
    return -1 / rate if rate < 0 else np.inf


def sections(count: int) -> Vector:
    """The ends of equal parts of [0, 1]: as many as can be tried at once in so many searches."""
    parts = min(max(AT_ONCE // max(count, 1), 2), MOST_SECTIONS)
    return np.arange(1, parts + 1) / parts


def increasing_root(function: Callable[[Vector], Vector], low: Vector, high: Vector) -> Vector:
    """Where each entry of ``function`` turns from negative to positive, or the nearer end."""
    shares, width = sections(low.size), high - low
    for _ in range(math.ceil(BISECTIONS / math.log2(shares.size))):
        below = function(low + width * shares[:-1, None]) < 0
        width = width / shares.size
        low = low + width * np.add.reduce(below)
    high = low + width
    old, new, old_value = low, high, function(low)
    for _ in range(SECANTS):
        value = function(new)
        rise = value - old_value
        step = np.divide(value * (new - old), rise, out=np.zeros_like(rise), where=rise != 0)
        old, new, old_value = new, np.fmin(np.fmax(new - step, low), high), value
    return new
