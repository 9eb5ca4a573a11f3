"""Symmetric matrices as packed vectors, and the maps on them that are diagonal in some frame.

Off-diagonal entries are multiplied by √2, so that packing preserves inner products.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .matrices import Indices, Matrix, Vector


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
    *batch, side, _ = matrices.shape
    rows, columns, weights = triangle(side)
    return matrices.reshape(*batch, side * side).take(rows * side + columns, axis=-1) * weights


def unpack(packed: Vector) -> Vector:
    """The inverse of ``pack``."""
    side = side_of(packed.shape[-1])
    return (packed / triangle(side)[2]).take(_places(side), axis=-1)


@functools.lru_cache(maxsize=32)
def _places(side: int) -> Indices:
    rows, columns, _ = triangle(side)
    places = np.empty((side, side), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return places


@dataclass(frozen=True, eq=False)
class Congruence:
    """For each of k cones, the map that multiplies the entries of QᵀXQ by ``weights``.

    The orthogonal ``frames`` Q have shape (k, n, n). The others have shape (k, n(n + 1)/2).
    """

    indices: Indices
    frames: Vector
    weights: Vector

    def chosen(self, cones: Indices | slice) -> "Congruence":
        """Some of the cones."""
        return Congruence(self.indices[cones], self.frames[cones], self.weights[cones])

    def rotated(self, packed: Vector) -> Vector:
        """QᵀXQ."""
        return pack(self.frames.mT @ unpack(packed) @ self.frames)

    def unrotated(self, packed: Vector) -> Vector:
        """QXQᵀ."""
        return pack(self.frames @ unpack(packed) @ self.frames.mT)

    def blocks(self) -> Vector:
        """The maps as dense matrices."""
        rotation = _congruence(self.frames) * np.sqrt(self.weights)[:, None]
        return rotation @ rotation.mT


def _congruence(factors: Vector) -> Vector:
    """The matrix of X ↦ P X Pᵀ on packed entries, for each P in ``factors``."""
    rows, columns, weights = triangle(factors.shape[-1])
    top, bottom = factors[:, rows] * (weights[:, None] / 2), factors[:, columns]
    result = top.take(rows, axis=2) * bottom.take(columns, axis=2)
    result += top.take(columns, axis=2) * bottom.take(rows, axis=2)
    result *= weights
    return result
