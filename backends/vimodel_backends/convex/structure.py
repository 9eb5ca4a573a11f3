"""What a Jacobian is made of: a lifting's coupling, a symmetric part, and terms of low rank."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor
from scipy.sparse.linalg import splu

from ..linalg.matrices import EPS, LowRank, Matrix, Vector, row_indices, sparse_part

# Entries that differ by so many roundings are the same number, computed in two orders.
ROUNDINGS = 8 * EPS
# Keeps a semidefinite matrix definite despite rounding, since CVXPY factorises it for some solvers.
DEFINITE = 1e-13
# Up to this order negative curvature is removed, by an eigendecomposition.
LARGEST_EIGENPROBLEM = 2000


def lifted_blocks(jacobian: Matrix, primal: int) -> tuple[Matrix, Matrix] | None:
    """H and A, if the Jacobian is [[H, Aᵀ], [−A, 0]] with H of this order."""
    low_rank = isinstance(jacobian, LowRank)
    base = sparse_part(jacobian)
    rows, columns = -base[primal:, :primal], base[:primal, primal:].T
    if base[primal:, primal:].count_nonzero() or (abs(rows - columns) > ROUNDINGS * abs(rows)).nnz:
        return None
    if not low_rank:
        return (jacobian if isinstance(jacobian, np.ndarray) else base)[:primal, :primal], rows
    if jacobian.left[primal:].count_nonzero() or jacobian.right[:, primal:].count_nonzero():
        return None
    return LowRank(base[:primal, :primal], jacobian.left[:primal], jacobian.right[:, :primal]), rows


def is_symmetric(matrix: Matrix) -> bool:
    """Whether an array or a sparse matrix equals its transpose to rounding, entry by entry."""
    skew, roots = sp.csr_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    sizes = roots[row_indices(skew)] * roots[skew.indices]
    return bool((np.abs(skew.data) <= ROUNDINGS * sizes).all())


def convex_part(matrix: Matrix) -> Matrix:
    """The symmetric part as a sparse definite matrix. A small one loses its negative curvature."""
    matrix = sp.csr_array(matrix)
    symmetric = (matrix + matrix.T) / 2
    symmetric = symmetric * (abs(symmetric) > ROUNDINGS * abs(matrix))
    diagonal, used = symmetric.diagonal(), np.flatnonzero(np.diff(symmetric.indptr))
    margin = sp.diags_array(DEFINITE * np.abs(diagonal))
    dominant = (2 * diagonal >= abs(symmetric).sum(axis=1)).all()
    if dominant or used.size > LARGEST_EIGENPROBLEM:
        return sp.csr_array(symmetric + margin)
    block = symmetric[used][:, used].toarray()
    try:
        cho_factor(block + np.diag(DEFINITE * np.abs(diagonal[used])))
    except LinAlgError:
        values, frame = np.linalg.eigh(block)
        lift = frame * np.minimum(values, 0) @ frame.T
        lift = sp.coo_array(
            np.where(np.abs(lift) > EPS * np.abs(values).max(), lift + lift.T, 0) / 2
        )
        symmetric -= sp.csr_array((lift.data, (used[lift.row], used[lift.col])), symmetric.shape)
        margin = sp.diags_array(DEFINITE * np.abs(values).max() * (np.diff(symmetric.indptr) > 0))
    return sp.csr_array(symmetric + margin)


@dataclass(frozen=True)
class Sandwich:
    """A term of low rank as Uᵀ K U. ``totals`` is U, and ``core`` is K."""

    totals: Matrix
    core: Matrix


def as_sandwich(matrix: LowRank) -> Sandwich | None:
    """The low-rank term in that form, if one factor's rows span the other's.

    They do where the operator is a function of some totals, sent back along the same totals.
    """
    for totals, other, flip in (
        (matrix.left.T, matrix.right, False),
        (matrix.right, matrix.left.T, True),
    ):
        totals, other = sp.csr_array(totals), sp.csr_array(other)
        gram, overlap = totals @ totals.T, other @ totals.T
        if gram.count_nonzero() == np.count_nonzero(lengths := gram.diagonal()):
            core = overlap * np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        elif lengths.size <= LARGEST_EIGENPROBLEM:
            dense = overlap.toarray() @ np.linalg.pinv(gram.toarray(), hermitian=True)
            core = dense * (np.abs(dense) > DEFINITE * np.abs(dense).max(axis=1, keepdims=True))
        else:
            continue
        core = sp.csr_array(core)
        misfit = abs(core @ totals - other).max(axis=1).toarray().ravel()
        if (misfit <= DEFINITE * abs(other).max(axis=1).toarray().ravel()).all():
            return Sandwich(totals, sp.csr_array(core.T) if flip else core)
    return None


def is_convex(matrix: Matrix) -> bool:
    """Whether ``convex_part`` leaves the symmetric part as it is."""
    symmetric = sp.csr_array(matrix + matrix.T) / 2
    return bool(abs(convex_part(matrix) - symmetric).max() <= 1e3 * DEFINITE * abs(symmetric).max())


def completed_square(base: Matrix, matrix: LowRank) -> tuple[Vector, Vector]:
    """Z and V with dᵀ(B + left · right)d = eᵀBe for e = d + Z Vᵀd, where ``base`` is B ≻ 0.

    That states a convex sum whose low-rank term is not convex by itself, as in diag(p) − ppᵀ.
    """
    span = np.hstack([matrix.left.toarray(), matrix.right.T.toarray()])
    solved, rank = splu(sp.csc_array(base)).solve(span), matrix.right.shape[0]
    gram = span.T @ solved
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, frame = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > DEFINITE * values.max()
    coordinates = lengths[:, None] * frame[:, kept] * np.sqrt(values[kept])
    core = coordinates[:rank].T @ coordinates[rank:]
    curvatures, turn = np.linalg.eigh((core + core.T) / 2)
    basis = frame[:, kept] / np.sqrt(values[kept]) / lengths[:, None] @ turn
    return solved @ basis * (np.sqrt(np.maximum(1 + curvatures, 0)) - 1), span @ basis
