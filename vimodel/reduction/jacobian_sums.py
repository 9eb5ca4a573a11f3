"""Adding Jacobians of any form."""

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
    sparse_part,
    stored_entries,
    to_dense,
)


def corner_sum(corner: Matrix, whole: Matrix) -> Matrix:
    """The square matrix ``whole``, with ``corner`` added to its leading rows and columns."""
    small, order = corner.shape[0], whole.shape[0]
    if is_matrix_free(corner) or is_matrix_free(whole):

        def product(vector: Vector, transpose: bool) -> Vector:
            result = np.array((whole.T if transpose else whole) @ vector)
            result[:small] += (corner.T if transpose else corner) @ vector[:small]
            return result

        return LinearOperator(
            whole.shape, lambda v: product(v, False), lambda v: product(v, True), dtype=float
        )
    if prefers_dense(order, stored_entries(corner) + stored_entries(whole)):
        total = np.array(to_dense(whole))
        total[:small, :small] += to_dense(corner)
        return total
    parts = corner, whole
    bases = [sp.csr_array(part.base if isinstance(part, LowRank) else part) for part in parts]
    base = padded(bases[0], order, order) + bases[1] if bases[0].nnz else bases[1]
    terms = [part for part in parts if isinstance(part, LowRank)]
    if not terms:
        return base
    lefts = [padded(term.left, order, term.right.shape[0]) for term in terms]
    rights = [padded(term.right, term.right.shape[0], order) for term in terms]
    if len(terms) == 1:
        return LowRank(base, lefts[0], rights[0])
    return LowRank(base, sp.hstack(lefts, "csr"), sp.vstack(rights, "csr"))


def low_rank_sum(parts: list[Matrix]) -> LowRank:
    """The sum of explicit square matrices of one order, with sparse factors."""
    order = parts[0].shape[0]
    terms = [part for part in parts if isinstance(part, LowRank)]
    lefts = [sp.csr_array((order, 0)), *(term.left for term in terms)]
    rights = [sp.csr_array((0, order)), *(term.right for term in terms)]
    base = sum(map(sparse_part, parts[1:]), sparse_part(parts[0]))
    return LowRank(base, sp.hstack(lefts, "csr"), sp.vstack(rights, "csr"))
