"""The cone of positive semidefinite matrices, stored as upper triangles.

Off-diagonal entries are multiplied by √2, so that packing preserves inner products.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.curvature import Curvature
from ..linalg.matrices import Indices, Matrix, Vector
from .base import SymmetricCone, step_from_rate, stiffness


@functools.lru_cache(maxsize=32)
def triangle(side: int) -> tuple[Indices, Indices, Vector]:
    """The row, the column and the weight of each packed entry."""
    rows, columns = np.triu_indices(side)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def side_of(packed_size: int) -> int:
    """The side of the matrix whose triangle has this many entries."""
    return math.isqrt(2 * packed_size)


def unpacking(side: int) -> Matrix:
    """The isometry from packed entries to the flattened matrix. Its transpose packs."""
    rows, columns, weights = triangle(side)
    places = np.concatenate([rows * side + columns, columns * side + rows])
    entries = np.tile(weights / 2, 2), (places, np.tile(np.arange(rows.size), 2))
    return sp.csr_array(entries, shape=(side * side, rows.size))


def pack(matrices: Vector) -> Vector:
    """Symmetric matrices in the last two axes, as packed vectors."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * weights


def unpack(packed: Vector) -> Vector:
    """The inverse of ``pack``."""
    side = side_of(packed.shape[-1])
    rows, columns, weights = triangle(side)
    matrices = np.empty((*packed.shape[:-1], side, side))
    matrices[..., rows, columns] = matrices[..., columns, rows] = packed / weights
    return matrices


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

    def add_projection_curvature(self, points: Vector, curvature: Curvature) -> None:
        values, frames = np.linalg.eigh(unpack(points))
        rows, columns, _ = triangle(values.shape[1])
        low, high = values[:, rows], values[:, columns]
        slopes = np.divide(high, high - low, out=1.0 * (high > 0), where=(low < 0) & (high > 0))
        rotation = _congruence(frames) * np.sqrt(stiffness(slopes))[:, None]
        curvature.blocks.append((self.indices, rotation @ rotation.mT))

    def identity(self) -> Vector:
        return np.tile(pack(np.eye(side_of(self.indices.shape[1]))), (len(self.indices), 1))

    def longest_step(self, values: Vector, step: Vector) -> float:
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
        curvature.blocks.append((self.indices, _congruence(self.root @ self.root.mT)))

    def apply(self, slack_step: Vector) -> Vector:
        metric = self.root @ self.root.mT
        return pack(metric @ unpack(slack_step) @ metric)

    def pull(self, target: float, slack_step: Vector, dual_step: Vector) -> Vector:
        product = self.root.mT @ unpack(slack_step) @ unpack(dual_step) @ self.co_root
        wanted = 2 * target * np.eye(self.values.shape[1]) - product - product.mT
        quotient = wanted / (self.values[:, :, None] + self.values[:, None, :])
        return pack(self.root @ quotient @ self.root.mT) - self.dual


def _congruence(factors: Vector) -> Vector:
    """The matrix of X ↦ P X Pᵀ on packed entries, for each P in ``factors``."""
    rows, columns, weights = triangle(factors.shape[-1])
    top, bottom = factors[:, rows] * (weights[:, None] / 2), factors[:, columns]
    result = top.take(rows, axis=2) * bottom.take(columns, axis=2)
    result += top.take(columns, axis=2) * bottom.take(rows, axis=2)
    result *= weights
    return result
