"""LDLᵀ, at half the cost of an LU, for the constant Jacobians of quadratic programs.

With its multipliers' rows negated such a Newton matrix is quasi-definite, so that any ordering
will do (Vanderbei, 1995).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SubproblemError
from .matrices import EPS, Matrix, Vector, largest, row_indices, scaled, with_data

# QDLDL has no supernodes, so SciPy's LU overtakes it beyond so many entries, or multiplications.
MOST_ENTRIES, MOST_WORK = 150_000, 1e8


class SymmetricFactoriser:
    """For one Jacobian whose last ``multipliers`` rows may be negated. It may not be ``usable``."""

    def __init__(self, jacobian: Matrix, multipliers: int) -> None:
        order = jacobian.shape[0]
        self._signs = np.where(np.arange(order) < order - multipliers, 1.0, -1.0)
        self._solver: Any = None
        self.usable = sp.issparse(jacobian) and jacobian.nnz <= MOST_ENTRIES
        if self.usable:
            signed = scaled(jacobian, self._signs, np.ones(order))
            self.usable = largest((signed - signed.T).data) <= 8 * EPS * largest(signed.data)
        if self.usable:
            self._upper = sp.csc_array(
                sp.triu(signed, 1, "csc") + sp.eye_array(order, format="csc")
            )
            self._upper.sort_indices()
            self._own, self._columns = jacobian.diagonal(), row_indices(self._upper.T)

    def factor(self, diagonal: Vector) -> Callable[[Vector], Vector]:
        """Factorise the Jacobian plus a diagonal, in which ∞ freezes an unknown."""
        import qdldl

        upper, free = self._upper, diagonal < np.inf
        data = upper.data * (free[upper.indices] & free[self._columns])
        data[upper.indptr[1:] - 1] = self._signs * np.where(free, self._own + diagonal, 1.0)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(with_data(upper, data), upper=True)
                heights = np.diff(self._solver.factors()[0].indptr).astype(float)
                self.usable = heights @ heights <= MOST_WORK
            else:  # a zero pivot goes unreported here, and shows in refinement
                self._solver.update(with_data(upper, data), upper=True)
        except (RuntimeError, ValueError) as error:
            raise SubproblemError("the Newton matrix is singular") from error
        signs, solver = self._signs * free, self._solver
        return lambda rhs: solver.solve(signs * rhs)
