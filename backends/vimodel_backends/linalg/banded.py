"""LAPACK's LU for a sparse matrix whose entries lie near its diagonal, as those of a chain do."""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dgttrf, dgttrs

from ..errors import SubproblemError
from .matrices import Matrix, Product, Vector, row_indices

# A band pays if it has at most so many places for each entry.
SPARSEST = 4


class Band:
    """A canonical CSR matrix in LAPACK's storage, if it is ``usable`` as a band."""

    def __init__(self, matrix: Matrix) -> None:
        order, depths = matrix.shape[0], row_indices(matrix) - matrix.indices
        self._below, self._above = int(depths.max(initial=0)), -int(depths.min(initial=0))
        self._middle = middle = self._below + self._above
        self.usable = (middle + 1) * order <= SPARSEST * min(matrix.nnz, SPARSEST * order)
        if self.usable:
            height = middle + self._below + 1
            places = matrix.indices.astype(np.intp) * height + middle + depths
            self._entries = np.bincount(places, matrix.data, order * height).reshape(order, height)

    def factor(self, diagonal: Vector) -> Product:
        """The solve of the matrix plus a diagonal, in which ∞ freezes an unknown."""
        free, middle, sides = diagonal < np.inf, self._middle, (self._below, self._above)
        total, frozen = self._entries.copy(), np.flatnonzero(~free)
        total[frozen] = 0.0
        for depth in range(-self._above, self._below + 1):
            columns = frozen[(frozen >= depth) & (frozen - depth < free.size)] - depth
            total[columns, middle + depth] = 0.0
        total[:, middle] += np.where(free, diagonal, 1.0)
        if sides == (1, 1) and free.size > 2:  # LAPACK's tridiagonal routines are much faster
            *parts, info = dgttrf(total[:-1, middle + 1], total[:, middle], total[1:, middle - 1])
            if not info:
                return lambda rhs: dgttrs(*parts, rhs * free, overwrite_b=True)[0]
        factors, pivots, info = dgbtrf(total.T, *sides, overwrite_ab=True)
        if info:
            raise SubproblemError("the Newton matrix is singular")
        return lambda rhs: dgbtrs(factors, *sides, rhs * free, pivots, overwrite_b=True)[0]
