"""Whether some rows of an equilibrated square matrix are linearly dependent."""

import numpy as np
import scipy.sparse as sp

from . import face
from .linalg.curvature import Curvature
from .linalg.matrices import LowRank, Mask, Matrix, Vector, transposed
from .linalg.system import NewtonSystem
from .work import Work

# The augmented system has the eigenvalue σ² over this for a small singular value σ.
AUGMENTATION = 1e-3


def is_regular(matrix: Matrix, rows: Mask, work: Work) -> bool:
    """Whether these rows are independent even in the columns of the same numbers."""
    return _null_vector(matrix, np.where(rows, 0.0, np.inf), work) is None


def left_null_vector(matrix: Matrix, rows: Mask, work: Work) -> Vector | None:
    """A generic combination of these rows that may vanish, if there is one.

    It is a null vector of the augmented system [[0, A], [−Aᵀ, εI]], which is monotone.
    """
    diagonal = np.append(np.where(rows, 0.0, np.inf), np.full(rows.size, AUGMENTATION))
    null = _null_vector(_skew_blocks(matrix), diagonal, Work(dense_limit=work.dense_limit))
    return None if null is None else null[: rows.size]


def _null_vector(matrix: Matrix, diagonal: Vector, work: Work) -> Vector | None:
    return face.factorised(matrix, Curvature(diagonal), NewtonSystem(work)).null_vector


def _skew_blocks(matrix: Matrix) -> Matrix:
    mirrored = transposed(matrix)
    if isinstance(matrix, np.ndarray):
        return np.block([[0 * matrix, matrix], [-mirrored, 0 * matrix]])
    if not isinstance(matrix, LowRank):
        return sp.block_array([[None, matrix], [-mirrored, None]], format="csr")
    left = sp.block_array([[matrix.left, None], [None, -mirrored.left]], format="csr")
    right = sp.block_array([[None, matrix.right], [mirrored.right, None]], format="csr")
    return LowRank(_skew_blocks(matrix.base), left, right)
