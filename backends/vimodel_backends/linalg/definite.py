"""Whether a symmetric matrix is positive definite, by trying to factorise it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import spsolve_triangular

from .matrices import Matrix, Product, Vector
from .superlu import DIAGONAL_PIVOTS, lu


class Cholesky(NamedTuple):
    """The ``solve`` of a definite matrix. Any other may give a ``direction`` with dᵀAd ≤ 0."""

    solve: Product | None = None
    direction: Vector | None = None


def cholesky(matrix: Matrix) -> Cholesky:
    """The direction is that of the first pivot that is not positive."""
    return _dense(matrix) if isinstance(matrix, np.ndarray) else _sparse(sp.csc_array(matrix))


def _dense(matrix: Vector) -> Cholesky:
    upper, failed = dpotrf(matrix)
    if not failed:
        return Cholesky(solve=lambda rhs: cho_solve((upper, False), rhs, check_finite=False))
    last, direction = failed - 1, np.zeros(len(matrix))
    if last:
        leading = dpotrf(matrix[:last, :last])[0]
        half = solve_triangular(leading, matrix[:last, last], trans="T", check_finite=False)
        direction[:last] = -solve_triangular(leading, half, check_finite=False)
    direction[last] = 1.0
    return Cholesky(direction=direction)


def _sparse(matrix: Matrix) -> Cholesky:
    try:
        factors = lu(matrix, "MMD_AT_PLUS_A", **DIAGONAL_PIVOTS)
    except RuntimeError:
        return Cholesky()
    if not np.array_equal(factors.perm_r, factors.perm_c):  # a pivot was zero
        return Cholesky()
    upper = factors.U
    is_positive = upper.diagonal() > 0
    if is_positive.all():
        return Cholesky(solve=factors.solve)
    count, direction = int(np.argmin(is_positive)) + 1, np.zeros(matrix.shape[0])
    direction[count - 1] = 1.0
    direction[:count] = spsolve_triangular(upper[:count, :count], direction[:count], lower=False)
    return Cholesky(direction=direction[factors.perm_c])
