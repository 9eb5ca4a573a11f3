"""The matrix [[H + D, Jᵀ], [J, −σI]] of a program's optimality conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg import superlu
from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, row_indices, with_data

from .program import Standard

Solve = Callable[[Vector], Vector]


class KktMatrix:
    """Its pattern is fixed, so one ordering serves all iterations."""

    def __init__(self, program: Standard) -> None:
        size, order = program.size, program.size + program.count
        everyone, pattern, (first, second) = (
            np.arange(order),
            program.pattern,
            program.pairs.entries,
        )
        rows = [program.curved[0], np.minimum(first, second), pattern.indices, everyone]
        columns = [
            program.curved[1],
            np.maximum(first, second),
            size + row_indices(pattern),
            everyone,
        ]
        keys = np.concatenate(columns) * order + np.concatenate(rows)
        places, self._targets = np.unique(keys, return_inverse=True)
        self._rows, self._columns = places % order, places // order
        pointers = self._columns.searchsorted(np.arange(order + 1))
        self._upper = sp.csc_array((np.ones(places.size), self._rows, pointers), (order, order))
        self._diagonal, self._size, self._count = pointers[1:] - 1, size, program.count
        self._solver: Any = None

    def load(
        self, curvatures: Vector, products: Vector, jacobian: Matrix, diagonal: Vector, held: Mask
    ) -> None:
        """``products`` are the Hessian's entries within pairs. What is ``held`` takes no step."""
        entries = np.concatenate([curvatures, products, jacobian.data, diagonal])
        self._is_free = np.append(~held, np.ones(self._count, bool))
        is_live = self._is_free[self._rows] & self._is_free[self._columns]
        self._data = np.where(is_live, np.bincount(self._targets, entries), 0.0)
        self._data[self._diagonal[: self._size][held]] = 1.0
        if not np.isfinite(self._data).all():
            raise SubproblemError("a slope is not finite")

    def if_convex(self, shift: float) -> Solve | None:
        """The solve, if H + D + shift · I + JᵀJ / σ is positive definite."""
        import qdldl

        upper = self._shifted(shift)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            return None
        if np.count_nonzero(self._solver.factors()[1] > 0) != self._size:
            return None
        return self._refined(upper, self._solver.solve)

    def pivoted(self, shift: float) -> Solve:
        """The solve by an LU with pivoting, which tiny shifts do not spoil."""
        upper = self._shifted(shift)
        try:
            factors = superlu.lu(sp.csc_array(upper + sp.triu(upper, 1).T), "COLAMD")
        except RuntimeError as error:
            raise SubproblemError("the Newton matrix is singular") from error
        return self._refined(upper, factors.solve)

    def _shifted(self, shift: float) -> Matrix:
        data = self._data.copy()
        data[self._diagonal[: self._size]] += shift
        return with_data(self._upper, data)

    def _refined(self, upper: Matrix, substitute: Solve) -> Solve:
        rows, columns, data = self._rows, self._columns, upper.data
        beside = np.where(rows < columns, data, 0.0)

        def solve(rhs: Vector) -> Vector:
            first = substitute(rhs := np.where(self._is_free, rhs, 0.0))
            image = np.bincount(rows, data * first[columns]) + np.bincount(
                columns, beside * first[rows]
            )
            return (first + substitute(rhs - image)) * self._is_free

        return solve
