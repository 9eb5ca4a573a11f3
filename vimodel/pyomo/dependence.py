"""Which rows of a Jacobian follow from the others, and whether it leaves a direction free."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector, norm, row_indices
from vimodel_backends.linalg.ruiz import ruiz_factors
from vimodel_backends.memory import check_memory

# Singular values of an equilibrated matrix below this count as zero.
SINGULAR = 1e-11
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


def underdetermined(matrix: Matrix) -> Mask:
    """The columns that some largest matching leaves over (Dulmage and Mendelsohn, 1958)."""
    pattern, count = sp.csr_array(matrix != 0), matrix.shape[1]
    partners = maximum_bipartite_matching(pattern, "column")
    # From a column, an alternating path leads through each of its rows to that row's partner.
    rows = row_indices(pattern)
    spare = np.setdiff1d(np.arange(count), partners)
    tails = np.append(pattern.indices, np.full(spare.size, count))
    heads = np.append(np.where(partners[rows] >= 0, partners[rows], count), spare)
    paths = sp.csr_array((np.ones(tails.size), (tails, heads)), shape=(count + 1, count + 1))
    return np.isin(np.arange(count), breadth_first_order(paths, count, return_predecessors=False))


def _equilibrated(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The matrix with rows and columns near 1, by Ruiz's method, and its columns' factors."""
    left, right = ruiz_factors(matrix)
    return sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right)), right


def _off_the_range(matrix: Matrix, vectors: Matrix) -> Matrix:
    """What least squares leaves of each column of ``vectors``, from the augmented system."""
    above, below = (SINGULAR * sp.eye_array(size) for size in matrix.shape)
    factors = splu(sp.block_array([[above, matrix], [matrix.T, -below]], format="csc"))
    padded = np.vstack([vectors, np.zeros((matrix.shape[1], vectors.shape[1]))])
    return SINGULAR * factors.solve(padded)[: matrix.shape[0]]
