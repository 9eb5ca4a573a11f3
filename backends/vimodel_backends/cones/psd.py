"""The cone of positive semidefinite matrices, stored as packed upper triangles."""

from dataclasses import dataclass

import numpy as np

from ..linalg.congruence import Congruence, pack, side_of, triangle, unpack
from ..linalg.curvature import Curvature
from ..linalg.matrices import Indices, Product, Vector
from .base import SymmetricCone, step_from_rate


@dataclass(frozen=True, eq=False)
class PSD(SymmetricCone):
    """Positive semidefinite cones of one side."""

    kind = "PSD"

    def project(self, points: Vector) -> Vector:
        values, frames = np.linalg.eigh(unpack(points))
        projected = pack(frames * np.maximum(values, 0)[:, None] @ frames.mT)
        return np.where(values[:, :1] >= 0, points, projected)

    def unit_rule(self) -> tuple[Indices, Indices, float]:
        """A congruence: entry (i, j) has the geometric mean of the units of (i, i) and (j, j)."""
        rows, columns, _ = triangle(side_of(self.indices.shape[1]))
        diagonal = np.flatnonzero(rows == columns)
        return diagonal[rows], diagonal[columns], 0.5

    def add_slopes(self, points: Vector, law: Product, curvature: Curvature) -> None:
        values, frames = np.linalg.eigh(unpack(points))
        rows, columns, _ = triangle(values.shape[1])
        low, high = values[:, rows], values[:, columns]
        slopes = np.divide(high, high - low, out=1.0 * (high > 0), where=(low < 0) & (high > 0))
        curvature.congruences.append(Congruence(self.indices, frames, law(slopes)))

    def identity(self) -> Vector:
        return np.tile(pack(np.eye(side_of(self.indices.shape[1]))), (len(self.indices), 1))

    def longest_step(self, values: Vector, step: Vector, dual: bool, most: float) -> float:
        inverse = np.linalg.inv(np.linalg.cholesky(unpack(values)))
        return step_from_rate(np.linalg.eigvalsh(inverse @ unpack(step) @ inverse.mT).min())

    def scaling(self, slack: Vector, dual: Vector) -> "_PSDScaling":
        slack_root, dual_root = np.linalg.cholesky(unpack(slack)), np.linalg.cholesky(unpack(dual))
        left, values, right = np.linalg.svd(dual_root.mT @ slack_root)
        weights = values[:, None] ** -0.5
        return _PSDScaling(
            self.indices, dual_root @ left * weights, slack_root @ right.mT * weights, values, dual
        )


@dataclass(frozen=True)
class _PSDScaling:
    """``rootᵀ · slack · root`` and ``co_rootᵀ · dual · co_root`` both equal ``diag(values)``."""

    indices: Indices
    root: Vector
    co_root: Vector
    values: Vector
    dual: Vector

    def add_to(self, curvature: Curvature) -> None:
        frames, values, _ = np.linalg.svd(self.root)
        rows, columns, _ = triangle(values.shape[1])
        weights = np.square(values[:, rows] * values[:, columns])
        curvature.congruences.append(Congruence(self.indices, frames, weights))

    def apply(self, slack_step: Vector) -> Vector:
        metric = self.root @ self.root.mT
        return pack(metric @ unpack(slack_step) @ metric)

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        product = self.root.mT @ unpack(slack_step) @ unpack(dual_step) @ self.co_root
        wanted = 2 * target * np.eye(self.values.shape[1]) - product - product.mT
        quotient = wanted / (self.values[:, :, None] + self.values[:, None, :])
        return pack(self.root @ quotient @ self.root.mT) - self.dual
