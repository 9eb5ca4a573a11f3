"""The least relative change of a vector that cancels some sums, each to its own rounding."""

import numpy as np
import scipy.sparse as sp

from ..errors import SubproblemError
from ..work import Work
from .matrices import Mask, Matrix, Vector, scaled, skew_coupling
from .system import NewtonSystem

# An entry that shrinks below this share was noise around zero. Its square regularises the sums,
# which are often dependent.
VANISHED = 1e-6


def relative_step(
    matrix: Matrix, vector: Vector, movable: Mask, misfit: Vector, terms: Vector, work: Work
) -> Vector | None:
    """The vector after a change d with ``matrix @ d = −misfit`` in the rows that have ``terms``.

    Each row counts relative to its terms and each entry relative to itself, so that the smallest
    get as many right digits as the largest. The matrix is CSR.
    """
    rows, used = np.flatnonzero(terms), np.flatnonzero(movable & (vector != 0))
    if not (rows.size and used.size):
        return None
    shares = scaled(matrix[rows][:, used], 1 / terms[rows], vector[used])
    weights = sp.diags_array(np.append(np.ones(used.size), np.zeros(rows.size)), format="csr")
    own = Work(deadline=work.deadline, dense_limit=work.dense_limit)
    system, rhs = NewtonSystem(own), np.append(np.zeros(used.size), misfit[rows] / terms[rows])
    try:
        system.factor(skew_coupling(shares, used.size) + weights, VANISHED**2)
        kept = 1 + system.solve(rhs, 0.0, np.inf)[: used.size]
    except SubproblemError:
        return None
    finally:
        work.factorisations += own.factorisations
    moved = vector.copy()
    moved[used] *= np.where(np.abs(kept) > VANISHED, kept, 0.0)
    return moved
