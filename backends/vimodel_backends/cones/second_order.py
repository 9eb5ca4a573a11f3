"""The second-order cone x₀ ≥ ‖x₁‖."""

from dataclasses import dataclass

import numpy as np

from ..linalg.curvature import Curvature, as_block
from ..linalg.matrices import Indices, Product, Vector
from .base import SymmetricCone, step_from_rate

# Above this dimension a cone enters the matrix as two rank-one terms instead of a dense block.
LARGEST_BLOCK = 16


@dataclass(frozen=True, eq=False)
class SecondOrder(SymmetricCone):
    """Second-order cones, with the head x₀ in the first column of ``indices``."""

    kind = "second-order"

    def project(self, points: Vector) -> Vector:
        head, radius, axis = _polar(points)
        high, low = np.maximum(head + radius, 0), np.maximum(head - radius, 0)
        projected = np.hstack([(high + low) / 2, (high - low) / 2 * axis])
        return np.where(head >= radius, points, projected)

    def add_slopes(self, points: Vector, law: Product, curvature: Curvature) -> None:
        head, radius, axis = _polar(points)
        around = np.divide(head + radius, 2 * radius, out=1.0 * (head > 0), where=radius > 0)
        slopes = np.array([head + radius > 0, head > radius, around], float)
        _Frame(axis, *map(law, slopes)).add_to(self.indices, curvature)

    def identity(self) -> Vector:
        return np.tile(np.eye(1, self.indices.shape[1]), (len(self.indices), 1))

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        head, radius, axis = _polar(values)
        high, low = 1 / (head + radius), 1 / (head - radius)
        relative = _Frame(axis, high, low, np.sqrt(high * low)).apply(step)
        head, radius, _ = _polar(relative)
        return step_from_rate((head - radius).min())

    def scaling(self, slack: Vector, dual: Vector) -> "_SecondOrderScaling":
        slack_size, dual_size = _size(slack), _size(dual)
        unit_slack, unit_dual = slack / slack_size, dual / dual_size
        length = np.sqrt(2 + 2 * _dot(unit_slack, unit_dual))
        unit_slack[:, 1:] *= -1
        head, radius, axis = _polar((unit_dual + unit_slack) / length)
        gain = np.sqrt(dual_size / slack_size)
        root = _Frame(axis, gain * (head + radius), gain / (head + radius), gain)
        return _SecondOrderScaling(self.indices, root, root.apply(slack), dual)


@dataclass(frozen=True)
class _Frame:
    """The symmetric matrix with eigenvalues ``high`` on (1, axis), ``low`` on (1, −axis) and
    ``around`` on the rest."""

    axis: Vector
    high: Vector
    low: Vector
    around: Vector

    def power(self, exponent: int) -> "_Frame":
        return _Frame(self.axis, self.high**exponent, self.low**exponent, self.around**exponent)

    def apply(self, vectors: Vector) -> Vector:
        head, tail = vectors[:, :1], vectors[:, 1:]
        along = _dot(self.axis, tail)
        high, low = self.high * (head + along) / 2, self.low * (head - along) / 2
        across = self.around * (tail - along * self.axis)
        return np.hstack([high + low, across + (high - low) * self.axis])

    def add_to(self, indices: Indices, curvature: Curvature) -> None:
        curvature.diagonal[indices] += self.around
        spikes = []
        for side, value in ((1, self.high), (-1, self.low)):
            excess = value - self.around
            vectors = np.hstack([np.ones_like(value), side * self.axis]) * np.sqrt(abs(excess) / 2)
            spikes.append((indices, vectors, np.sign(excess[:, 0])))
        if indices.shape[1] > LARGEST_BLOCK:
            curvature.spikes += spikes
        else:
            curvature.blocks.append((indices, as_block(spikes[0]) + as_block(spikes[1])))


@dataclass(frozen=True)
class _SecondOrderScaling:
    indices: Indices
    root: _Frame
    meeting_point: Vector
    dual: Vector

    def add_to(self, curvature: Curvature) -> None:
        self.root.power(2).add_to(self.indices, curvature)

    def apply(self, slack_step: Vector) -> Vector:
        return self.root.power(2).apply(slack_step)

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        left, right = self.root.apply(slack_step), self.root.power(-1).apply(dual_step)
        wanted = -(left[:, :1] * right + right[:, :1] * left)
        wanted[:, :1] = target - _dot(left, right)
        head, radius, axis = _polar(self.meeting_point)
        quotient = _Frame(axis, head + radius, head - radius, head).power(-1).apply(wanted)
        return self.root.apply(quotient) - self.dual


def _dot(left: Vector, right: Vector) -> Vector:
    return np.einsum("ki,ki->k", left, right)[:, None]


def _polar(points: Vector) -> tuple[Vector, Vector, Vector]:
    """The head, the length of the tail and its direction, as columns."""
    tail = points[:, 1:]
    radius = np.sqrt(_dot(tail, tail))
    axis = tail / np.where(radius > 0, radius, 1.0)
    axis[radius[:, 0] == 0, 0] = 1.0
    return points[:, :1], radius, axis


def _size(points: Vector) -> Vector:
    head, radius, _ = _polar(points)
    return np.sqrt((head + radius) * (head - radius))
