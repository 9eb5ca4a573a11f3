"""Which rows of a Jacobian follow from the others, and whether it leaves a direction free."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vimodel_backends.linalg.matrices import Indices, Matrix, Vector, magnitudes, norm, row_maxima
from vimodel_backends.memory import check_memory

# Singular values of an equilibrated matrix below this count as zero.
SINGULAR = 1e-11
PASSES = 8
# A gradient has room to act if this share of it lies along the free directions.
FREE_SHARE = 1e-3


def implied_rows(matrix: Matrix, preference: Vector) -> Indices:
    """The rows that a tall matrix can best spare. None has a ``preference`` of zero.

    They weigh most in the combinations of rows that vanish, so the rest is far from singular.
    """
    rows, columns = matrix.shape
    check_memory(24.0 * rows * (rows - columns), "Finding the implied equations", "Remove them")
    mixtures = np.random.default_rng(0).normal(size=(rows, rows - columns))
    basis = np.linalg.qr(_off_the_range(_equilibrated(matrix)[0], mixtures))[0]
    allowed = np.flatnonzero(preference)
    weighted = basis[allowed].T * preference[allowed]
    return allowed[scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: rows - columns]]


def leaves_room(matrix: Matrix, gradient: Vector) -> bool:
    """Whether a function with this gradient changes along a direction that no row notices."""
    scaled, units = _equilibrated(matrix)
    free = _off_the_range(sp.csr_array(scaled.T), (units * gradient)[:, None])
    return norm(free.ravel()) > FREE_SHARE * norm(units * gradient)


def _equilibrated(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The matrix with rows and columns near 1, by Ruiz's method, and its columns' factors."""
    sizes = magnitudes(matrix)
    mirrored, left, right = sp.csr_array(sizes.T), *map(np.ones, matrix.shape)
    for _ in range(PASSES):
        across, down = left * row_maxima(sizes, right), right * row_maxima(mirrored, left)
        left, right = left / np.sqrt(across + (across == 0)), right / np.sqrt(down + (down == 0))
    return sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right)), right


def _off_the_range(matrix: Matrix, vectors: Matrix) -> Matrix:
    """What least squares leaves of each column of ``vectors``, from the augmented system."""
    above, below = (SINGULAR * sp.eye_array(size) for size in matrix.shape)
    factors = splu(sp.block_array([[above, matrix], [matrix.T, -below]], format="csc"))
    padded = np.vstack([vectors, np.zeros((matrix.shape[1], vectors.shape[1]))])
    return SINGULAR * factors.solve(padded)[: matrix.shape[0]]
