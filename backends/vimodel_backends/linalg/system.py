"""Accurate solves with the Newton matrix F′ + I/λ + D, dense or sparse."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..errors import SubproblemError
from ..memo import Memo
from ..work import Work, check_dense
from .banded import Band
from .curvature import Curvature
from .dense import factor_dense
from .elimination import Elimination
from .iteration import Iteration
from .krylov import gmres
from .matrices import (
    EPS,
    Matrix,
    Vector,
    norm,
    prefers_dense,
    probe,
    stored_entries,
    times,
    to_dense,
)
from .planning import plan
from .sparse import SparseFactoriser
from .symmetric import SymmetricFactoriser

# From this order on, halving the cost of a dense LU outweighs the extra refinement steps.
SINGLE_PRECISION_ORDER = 300
REFINEMENT_STEPS = 6
# A refinement step that gains less than this factor is handed over to GMRES.
SLOW_REFINEMENT = 0.1
GMRES_STEPS = 12
# Factors whose last solve was this much more accurate than needed go unchecked.
TRUSTED = 1e-2
# But a huge solution is checked if its error could be this many times the right-hand side.
WILD = 1e4
# Residuals within this many roundings of the product cannot be improved.
ROUNDINGS = 8.0
# Up to this order, pivoting is spent even on errors that the largest rows would hide.
CHEAP_ORDER = 10_000
# LU without pivoting loses about ε/s to a diagonal s, and a raised diagonal costs s. This balances
# the two for an equilibrated matrix, and refinement recovers what it can.
STATIC_SHIFT = 3e-8
# The choice between iterating and factorising is made again if the Jacobian grows by this factor.
REPLAN = 1.5
QUICK, SHIFTED, CAREFUL = range(3)


class NewtonSystem:
    """Factorises quickly, refines each solve, and takes more care only when refinement fails.

    A large dense matrix goes from single to double precision. A sparse one goes from no pivoting,
    to no pivoting with a raised diagonal, to row pivoting, which can multiply the fill.
    Where ``planning`` predicts that it pays, it iterates instead, until that proves slow.
    """

    def __init__(
        self,
        work: Work,
        units: Vector | None = None,
        factorise: bool = False,
        multipliers: int | None = None,
    ) -> None:
        """``multipliers`` is their number, and is given only if the Jacobian is constant."""
        self._work, self._units, self._multipliers = work, units, multipliers
        self._iteration: Iteration | None = None
        self._planned_entries = math.inf if factorise else 0.0
        self._sparse: SparseFactoriser = work.cache.setdefault("ordering", SparseFactoriser())
        self._inverse: Callable[[Vector], Vector] | None = None
        self._jacobian: Matrix = None
        self._curvature = Curvature(np.zeros(0))
        self._care, self._dense, self.shift = QUICK, False, math.inf
        self._elimination, self._bands = Elimination(work.dense_limit), Memo()

    def factor(self, jacobian: Matrix, shift: float, curvature: Curvature | None = None) -> None:
        """Factorise ``jacobian + shift · I + curvature``, unless that was the last matrix."""
        order = jacobian.shape[0]
        curvature = curvature or Curvature(np.zeros(order))
        curvature = curvature.shifted(shift)
        ready = self._inverse or self._iteration
        if ready and self._jacobian is jacobian and self._curvature.equals(curvature):
            return
        if stored_entries(jacobian) > REPLAN * self._planned_entries:
            self._plan(jacobian)
        self._jacobian, self._curvature, self._inverse = jacobian, curvature, None
        self._frozen = (curvature.diagonal == np.inf).nonzero()[0]
        self._diagonal = self._curvature.diagonal.copy()
        self._diagonal[self._frozen] = 0.0
        self.shift = shift
        if self._iteration:
            self._iteration.load(jacobian, curvature.diagonal, self._apply)
        else:
            if self._care == CAREFUL and not self._dense and self._symmetric():
                self._care = SHIFTED  # at a tenth of the cost, it is worth another try
            self._factor()

    def fresh(self) -> "NewtonSystem":
        """Another system, whose factors leave these alone."""
        return NewtonSystem(self._work, self._units, self._planned_entries == math.inf)

    @property
    def iterates(self) -> bool:
        """Whether solves are iterative, so that each costs about as much as the first."""
        return self._iteration is not None

    def solve(self, rhs: Vector, enough: float = 0.0, tolerable: float = 0.0) -> Vector:
        """Solve to a residual norm of ``enough``, or as far as rounding allows.

        A residual up to ``tolerable`` is not worth another factorisation.
        """
        rhs = rhs.copy()
        rhs[self._frozen] = 0.0
        if self._iteration:
            target = math.sqrt(enough * tolerable) or tolerable
            if (found := self._iteration.solve(rhs, target, self._rounding)) is not None:
                return found
            self._work.log("The iteration is slower than a factorisation would be: turning to LU")
            self._iteration, self._planned_entries = None, math.inf
            self._factor()
        solution, error = self._refine(rhs, enough)
        while not error <= tolerable and self._care < CAREFUL:
            self._take_more_care()
            solution, error = self._refine(rhs, enough)
        if not np.isfinite(solution).all():
            raise SubproblemError("the Newton matrix is numerically singular")
        return solution

    def substituted(self, rhs: Vector, twice: bool) -> Vector:
        """An unchecked solve with the factors. A second substitution takes the shift out."""
        assert self._inverse is not None
        rhs = rhs.copy()
        rhs[self._frozen] = 0.0
        solution = self._inverse(rhs)
        if not twice:
            return solution
        return solution + self._inverse(rhs - self._apply(solution) + self.shift * solution)

    def _plan(self, jacobian: Matrix) -> None:
        chosen, self._planned_entries = plan(jacobian), stored_entries(jacobian)
        if not chosen.affordable:
            self._iteration = None
        elif not self._iteration:
            if self._jacobian is not None:
                self._work.log(f"The Jacobian has grown. Linear systems: {chosen.reason}")
            self._iteration = Iteration(self._work, chosen.affordable, self._units)

    def _take_more_care(self) -> None:
        shifting_helps = not self._dense and self.shift < STATIC_SHIFT
        if self._care == QUICK and shifting_helps:
            self._care = SHIFTED
        elif self._sparse.drop_supernodal():
            self._work.log("The supernodal LU was not accurate: turning to SciPy's")
        else:
            self._care = CAREFUL
        self._factor()

    def _factor(self) -> None:
        self._work.seconds_left()
        self._work.factorisations += 1
        self._proven_error = np.full(2, np.inf)
        self._inverse = None  # frees the old factors before the new ones are built
        curvature = self._curvature
        if self._care == SHIFTED:
            curvature = curvature.shifted(max(STATIC_SHIFT - self.shift, 0.0))
        matrix, curvature, extended = self._elimination.reduce(self._jacobian, curvature)
        order = matrix.shape[0]
        self._dense = prefers_dense(order, stored_entries(matrix) + curvature.block_entries())
        try:
            if self._dense:
                if not isinstance(matrix, np.ndarray):
                    check_dense(order**2, self._work.dense_limit, "A direct solve", "Use 'tseng'")
                if order < SINGLE_PRECISION_ORDER:
                    self._care = CAREFUL
                solve = factor_dense(to_dense(matrix), curvature, self._care < CAREFUL)
            elif band := self._band(matrix, curvature):
                solve, self._care = band.factor(curvature.diagonal), CAREFUL  # it always pivots
            elif self._care < CAREFUL and (symmetric := self._symmetric()):
                solve = symmetric.factor(curvature.diagonal)
            else:
                matrix = sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
                solve = self._sparse.factor(matrix, curvature, self._care == CAREFUL, self._work)
            self._inverse = extended(solve)
        except SubproblemError:
            if self._care == CAREFUL:
                raise
            self._take_more_care()

    def _band(self, matrix: Matrix, curvature: Curvature) -> Band | None:
        if curvature.blocks or curvature.spikes or not sp.issparse(matrix):
            return None
        found = self._bands.get(lambda: Band(matrix), matrix)
        return found if found.usable else None

    def _symmetric(self) -> SymmetricFactoriser | None:
        if self._multipliers is None:
            return None
        make = partial(SymmetricFactoriser, self._jacobian, self._multipliers)
        found = self._work.cache.setdefault("symmetric", Memo()).get(make, self._jacobian)
        return found if found.usable else None

    def _apply(self, vector: Vector) -> Vector:
        product = times(self._jacobian, vector)
        product += self._diagonal * vector
        self._curvature.add_coupling(vector, product)
        product[self._frozen] = 0.0
        return product

    def _refine(self, rhs: Vector, enough: float) -> tuple[Vector, float]:
        """A solution and its residual norm, which counts as 0 if it cannot or need not be less."""
        assert self._inverse is not None
        solution = self._inverse(rhs)
        sizes = np.array([norm(rhs), norm(solution)])
        if (self._proven_error * sizes <= [TRUSTED * enough, WILD * sizes[0]]).all():
            return solution, 0.0
        noise = ROUNDINGS * EPS * np.abs(rhs)

        def left_by(trial: Vector) -> Vector:
            residual = rhs - self._apply(trial)
            residual[np.abs(residual) <= noise] = 0.0  # or a few large rows would hide the rest
            return residual

        error = norm(residual := left_by(solution))
        self._proven_error = max(error, EPS * sizes[0]) / np.where(sizes, sizes, np.nan)
        slow = False
        for _ in range(REFINEMENT_STEPS):
            if not enough < error < np.inf:
                break
            if slow:
                if error <= self._rounding(solution * (np.abs(residual) > 0)):
                    break
                step = gmres(self._apply, residual, lambda _: enough, GMRES_STEPS, self._inverse)
            else:
                step = self._inverse(residual)
            new_error = norm(new_residual := left_by(improved := solution + step))
            stuck = not new_error <= SLOW_REFINEMENT * error
            if new_error < error:
                solution, residual, error = improved, new_residual, new_error
            if stuck and slow:
                break
            slow = slow or stuck
        if error <= enough or not error < np.inf:
            return solution, 0.0 if error <= enough else error
        terms = np.abs(self._apply(solution * probe(solution.size)))
        typical = (
            np.median(terms) * np.sqrt(terms.size) if terms.size <= CHEAP_ORDER else norm(terms)
        )
        floor = 100 * ROUNDINGS * EPS * np.maximum(terms, typical)
        return solution, norm(residual[np.abs(residual) > floor])

    def _rounding(self, solution: Vector) -> float:
        return ROUNDINGS * EPS * norm(self._apply(solution * probe(solution.size)))
