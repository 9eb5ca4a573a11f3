"""Linear programs on one matrix, which HiGHS solves each from the basis of the last."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Matrix, Vector

# In equilibrated units, a point may miss a limit by this much.
FEASIBLE = 1e-9


class LinearProgram:
    """With ``least ≤ matrix @ x ≤ most``. It is ``in_doubt`` once HiGHS has failed to decide one.

    ``tick`` is called before each solve.
    """

    def __init__(
        self, matrix: Matrix, least: Vector, most: Vector, tick: Callable[[], object]
    ) -> None:
        import highspy

        self._status, self._tick = highspy.HighsModelStatus, tick
        self.in_doubt = self.is_unbounded = False
        self._highs = highs = highspy.Highs()
        settings: dict[str, Any] = {"output_flag": False, "presolve": "off"}
        settings |= dict.fromkeys(
            ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), FEASIBLE
        )
        for name, value in (settings | {"small_matrix_value": 1e-12}).items():
            highs.setOptionValue(name, value)
        rows, zeros = sp.csr_array(matrix), np.zeros(matrix.shape[1])
        self._cost, self._box, self._limits = zeros, (zeros, zeros), (least, most)
        highs.addVars(zeros.size, zeros, zeros)
        highs.addRows(least.size, least, most, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def limit_rows(self, least: Vector, most: Vector) -> None:
        """Give the rows new limits."""
        for row in np.flatnonzero((least != self._limits[0]) | (most != self._limits[1])).tolist():
            self._highs.changeRowBounds(row, least[row], most[row])
        self._limits = least, most

    def lowest(self, cost: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """The point of least cost between bounds. None if there is none, or it ``is_unbounded``."""
        self._tick()
        highs, status = self._highs, self._status
        own = np.flatnonzero((lower != self._box[0]) | (upper != self._box[1])).astype(np.int32)
        highs.changeColsBounds(own.size, own, lower[own], upper[own])
        if (own := np.flatnonzero(cost != self._cost).astype(np.int32)).size:
            highs.changeColsCost(own.size, own, cost[own])
        self._cost, self._box = cost, (lower, upper)
        for _ in range(2):
            highs.run()
            found = highs.getModelStatus()
            self.is_unbounded = found in (status.kUnbounded, status.kUnboundedOrInfeasible)
            if found == status.kOptimal:
                return np.array(highs.getSolution().col_value)
            if self.is_unbounded or found == status.kInfeasible:
                return None
            highs.clearSolver()  # a cold start may succeed
        self.in_doubt = True
        return None
