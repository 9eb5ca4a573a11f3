"""Accurate solves with the Newton matrix F′ + I/λ + D, dense or sparse."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemv

from ..errors import SubproblemError
from ..work import Work, check_dense
from .curvature import Curvature
from .dense import factor_dense
from .krylov import gmres
from .matrices import EPS, Matrix, Vector, norm, prefers_dense, probe, stored_entries, to_dense
from .sparse import SparseFactoriser

REFINEMENT_STEPS = 6
# A refinement step that gains less than this factor is handed over to GMRES.
SLOW_REFINEMENT = 0.1
GMRES_STEPS = 12
# Residuals within this many roundings of the product cannot be improved.
ROUNDINGS = 8.0


class NewtonSystem:
    """Factorises quickly, refines each solve, and factorises carefully when refinement fails.

    Quick means single precision for a large dense matrix and no pivoting for a sparse one.
    """

    def __init__(self, work: Work) -> None:
        self._work = work
        self._sparse: SparseFactoriser = work.cache.setdefault("ordering", SparseFactoriser())
        self._inverse: Callable[[Vector], Vector] | None = None
        self._given: Matrix = None
        self._curvature = Curvature(np.zeros(0))
        self._careful = False

    def factor(self, jacobian: Matrix, shift: float, curvature: Curvature | None = None) -> None:
        """Factorise ``jacobian + shift · I + curvature``, unless that was the last matrix."""
        order = jacobian.shape[0]
        curvature = curvature or Curvature(np.zeros(order))
        curvature = Curvature(curvature.diagonal + shift, curvature.blocks, curvature.spikes)
        if self._inverse and self._given is jacobian and self._curvature.equals(curvature):
            return
        self._given, self._curvature, self._inverse = jacobian, curvature, None
        self._frozen = np.flatnonzero(curvature.diagonal == np.inf)
        self._diagonal = self._curvature.diagonal.copy()
        self._diagonal[self._frozen] = 0.0
        if prefers_dense(order, stored_entries(jacobian) + curvature.block_entries()):
            if not isinstance(jacobian, np.ndarray):
                check_dense(order**2, self._work.dense_limit, "A direct solve", "Use 'tseng'")
                jacobian = to_dense(jacobian)
        elif isinstance(jacobian, np.ndarray):
            jacobian = sp.csr_array(jacobian)
        self._matrix = jacobian
        self._factor()

    def solve(self, rhs: Vector, enough: float = 0.0) -> Vector:
        """Solve to a residual norm of ``enough``, or as far as rounding allows."""
        rhs = rhs.copy()
        rhs[self._frozen] = 0.0
        solution, converged = self._refine(rhs, enough)
        if not converged and not self._careful:
            self._careful = True
            self._factor()
            solution, _ = self._refine(rhs, enough)
        if not np.isfinite(solution).all():
            raise SubproblemError("the Newton matrix is numerically singular")
        return solution

    def _factor(self) -> None:
        self._work.seconds_left()
        self._work.factorisations += 1
        self._inverse = None  # frees the old factors before the new ones are built
        try:
            if isinstance(self._matrix, np.ndarray):
                self._inverse = factor_dense(self._matrix, self._curvature, not self._careful)
            else:
                self._inverse = self._sparse.factor(self._matrix, self._curvature, self._careful)
        except SubproblemError:
            if self._careful:
                raise
            self._careful = True
            self._factor()

    def _apply(self, vector: Vector) -> Vector:
        if isinstance(self._matrix, np.ndarray) and self._matrix.flags.c_contiguous:
            # NumPy and SciPy each ship a BLAS, and their threads slow each other when mixed.
            product = dgemv(1.0, self._matrix.T, vector, trans=1)
        else:
            product = self._matrix @ vector
        product += self._diagonal * vector
        self._curvature.add_coupling(vector, product)
        product[self._frozen] = 0.0
        return product

    def _refine(self, rhs: Vector, enough: float) -> tuple[Vector, bool]:
        assert self._inverse is not None
        solution = self._inverse(rhs)
        residual = rhs - self._apply(solution)
        error = norm(residual)
        goal = max(enough, ROUNDINGS * EPS * norm(rhs))
        if error <= goal:
            return solution, True
        if not np.isfinite(error):
            return solution, False
        goal = max(goal, ROUNDINGS * EPS * norm(self._apply(solution * probe(rhs.size))))
        slow = False
        for _ in range(REFINEMENT_STEPS):
            if error <= goal:
                break
            if slow:
                step = gmres(self._apply, residual, lambda _: goal, GMRES_STEPS, self._inverse)
            else:
                step = self._inverse(residual)
            improved = solution + step
            new_residual = rhs - self._apply(improved)
            new_error = norm(new_residual)
            stuck = not new_error <= SLOW_REFINEMENT * error
            if new_error < error:
                solution, residual, error = improved, new_residual, new_error
            if stuck and slow:
                break
            slow = slow or stuck
        return solution, error <= 100 * goal
