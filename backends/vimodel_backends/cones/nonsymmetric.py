"""Three-dimensional cones that are not self-dual, as the interior-point method sees them.

The scaling and the corrector are those of Dahl and Andersen (2022). Throughout, p is the member of
a pair that lies in the cone itself, and d the one in its dual.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.curvature import Curvature
from ..linalg.matrices import Indices, Mask, Vector
from .base import Cone, DualCone, sections

# A pair this near the central path is its own shadow, and takes the barrier's Hessian instead.
CENTRED = 1e-6
# The longest step is sought between these lengths, to this share of itself.
SHORTEST, FAR_ENOUGH, PRECISION = 1e-12, 2.0, 2e-3
COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False)
class SmoothCone(Cone):
    """A cone with a barrier f of degree 3. Points are rows."""

    def centre(self) -> Vector:
        """The point e with −∇f(e) = e."""
        raise NotImplementedError

    def is_inside(self, columns: Vector, dual: bool, among: Indices | slice) -> Mask:
        """Whether points are inside some of the cones, or their duals, along the last axis."""
        raise NotImplementedError

    def derivatives(self, points: Vector) -> tuple[Vector, Vector]:
        """−∇f and ∇²f, also at complex points."""
        raise NotImplementedError

    def conjugate(self, duals: Vector) -> Vector:
        """The points at which −∇f equals ``duals``."""
        raise NotImplementedError


class SmoothBarrier:
    """Implements ``Barrier`` for such a cone or for its dual."""

    def __init__(self, cone: Cone) -> None:
        self.indices, self.project = cone.indices, cone.project
        self._flipped = isinstance(cone, DualCone)
        primal = cone.dual() if self._flipped else cone
        assert isinstance(primal, SmoothCone)
        self._cone = primal

    def identity(self) -> Vector:
        return self._cone.centre()

    def gather(self, vector: Vector) -> Vector:
        return vector[self.indices]

    def scatter(self, values: Vector, out: Vector) -> None:
        out[self.indices] += values

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        """Each round tries several lengths at once, on only the cones that may still decide."""
        low, high, dual = 0.0, min(most, FAR_ENOUGH), dual != self._flipped
        with np.errstate(all="ignore"):
            kept = np.flatnonzero(
                ~self._cone.is_inside((values + high * step).T, dual, slice(None))
            )
            while kept.size and high - low > PRECISION * low and high > SHORTEST:
                lengths = low + (high - low) * sections(kept.size)[:-1, None]
                trials = values[kept].T[:, None] + lengths * step[kept].T[:, None]
                inside = self._cone.is_inside(trials, dual, kept)
                if first := np.count_nonzero(inside.all(axis=1)):
                    low = float(lengths[first - 1, 0])
                if first < lengths.size:
                    high, kept = float(lengths[first, 0]), kept[~inside[first]]
        return low if kept.size else high

    def scaling(self, slack: Vector, dual: Vector) -> "_Scaling":
        p, d = (dual, slack) if self._flipped else (slack, dual)
        (d_shadow, hessian), p_shadow = self._cone.derivatives(p), self._cone.conjugate(d)
        mean = _dot(p, d) / 3
        p_off, d_off = p - mean * p_shadow, d - mean * d_shadow
        central = ~(_dot(p_off, d_off) > 3 * mean * CENTRED)
        tangent = _cross(p, d)
        p_off = np.where(central, tangent, p_off)
        d_off = np.where(central, mean * _times(hessian, tangent), d_off)
        p_off, d_off = (
            p_off - p * _dot(d, p_off) / (3 * mean),
            d_off - d * _dot(p, d_off) / (3 * mean),
        )
        # The matrix maps p to d and shadow to shadow. Across both, it keeps the Hessian's size.
        off = _dot(p_off, d_off)
        axis, across = _cross(p, p_off), _cross(d, d_off) / (3 * mean * off)
        bent, pulled = _times(hessian, across), _times(hessian, p_off)
        plain = _dot(across, bent) - _dot(d_shadow, across) ** 2 / 3
        rest = plain - (
            _dot(bent, p_off) - _dot(d_shadow, across) * _dot(d_shadow, p_off) / 3
        ) ** 2 / (_dot(p_off, pulled) - _dot(d_shadow, p_off) ** 2 / 3)
        size = mean * np.where((rest > 0) & (rest <= plain), rest, plain)
        if self._flipped:
            matrix = _outer(p, 3 * mean) + _outer(p_off, off) + _outer(across, size)
        else:
            matrix = _outer(d, 3 * mean) + _outer(d_off, off) + _outer(axis, 1 / size)
        shadow = p_shadow if self._flipped else d_shadow
        return _Scaling(self._cone, self._flipped, self.indices, matrix, hessian, p, dual, shadow)


@dataclass(frozen=True)
class _Scaling:
    cone: SmoothCone
    flipped: bool
    indices: Indices
    matrix: Vector
    hessian: Vector
    primal: Vector
    dual: Vector
    shadow: Vector

    def add_to(self, curvature: Curvature) -> None:
        curvature.blocks.append((self.indices, self.matrix))

    def apply(self, slack_step: Vector) -> Vector:
        return _times(self.matrix, slack_step)

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        p_step, d_step = (dual_step, slack_step) if self.flipped else (slack_step, dual_step)
        third = self.cone.derivatives(self.primal + 1j * COMPLEX_STEP * p_step)[1].imag
        bend = _times(third, _solve(self.hessian, d_step)) / (2 * COMPLEX_STEP)
        bend = np.where(np.isfinite(bend).all(axis=1, keepdims=True), bend, 0.0)
        return target * self.shadow - self.dual + (self.apply(bend) if self.flipped else bend)


def _dot(left: Vector, right: Vector) -> Vector:
    return np.einsum("ki,ki->k", left, right)[:, None]


def _times(matrices: Vector, vectors: Vector) -> Vector:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _cross(left: Vector, right: Vector) -> Vector:
    return left[:, [1, 2, 0]] * right[:, [2, 0, 1]] - left[:, [2, 0, 1]] * right[:, [1, 2, 0]]


def _outer(vectors: Vector, divisor: Vector) -> Vector:
    return vectors[:, :, None] * (vectors / divisor)[:, None]


def _solve(matrices: Vector, vectors: Vector) -> Vector:
    """Elimination without pivots, which leaves NaN in a singular cone and spares the others."""
    rows = np.concatenate([matrices, vectors[:, :, None]], axis=2)
    for k in range(3):
        pivot = rows[:, k] / np.where(rows[:, k, k] > 0, rows[:, k, k], np.nan)[:, None]
        rows -= rows[:, :, k, None] * pivot[:, None]
        rows[:, k] = pivot
    return rows[:, :, 3]
