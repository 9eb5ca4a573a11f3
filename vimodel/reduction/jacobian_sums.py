"""Adding sparse terms to a Jacobian of any form."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vimodel_backends.linalg.matrices import (
    LowRank,
    Matrix,
    Vector,
    is_matrix_free,
    padded,
    prefers_dense,
    row_indices,
    stored_entries,
    to_dense,
)


def corner_sum(corner: Matrix, whole: Matrix) -> Matrix:
    """The square CSR matrix ``whole``, with ``corner`` added to its leading rows and columns."""
    small, order = corner.shape[0], whole.shape[0]
    if is_matrix_free(corner):

        def product(vector: Vector, transpose: bool) -> Vector:
            result = (whole.T if transpose else whole) @ vector
            result[:small] += (corner.rmatvec if transpose else corner.matvec)(vector[:small])
            return result

        return LinearOperator(
            whole.shape, lambda v: product(v, False), lambda v: product(v, True), dtype=float
        )
    if prefers_dense(order, stored_entries(corner) + whole.nnz):
        total = np.zeros(whole.shape)
        total[:small, :small] = to_dense(corner)
        np.add.at(total, (row_indices(whole), whole.indices), whole.data)
        return total
    if isinstance(corner, LowRank):
        rank = corner.right.shape[0]
        base = padded(corner.base, order, order) + whole if corner.base.nnz else whole
        return LowRank(base, padded(corner.left, order, rank), padded(corner.right, rank, order))
    return padded(sp.csr_array(corner), order, order) + whole


def matrix_sum(first: Matrix, second: Matrix) -> Matrix:
    """The sum of two Jacobians of the same order. ``second`` is not a ``LowRank``."""
    if not is_matrix_free(second):
        return corner_sum(first, sp.csr_array(second))
    return sp.linalg.aslinearoperator(first) + second
