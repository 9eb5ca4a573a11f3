"""Iterative solves of Newton systems, with the cheapest preconditioner that is fast enough."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab

from ..packages import is_installed
from ..work import Work
from .matrices import EPS, Indices, Matrix, Product, Vector, norm, scaled, sparse_part
from .multigrid import Multigrid
from .planning import MOST_APART, rows_apart

# Progress is judged after each round of so many iterations. The diagonal serves while a solve is
# predicted to need at most the second many, which is about the cost of one with multigrid.
ROUND, DIAGONAL_ITERATIONS = 10, 25.0


class Iteration:
    """Goes from the diagonal to multigrid, then to a new hierarchy, and then gives up.

    It does so when a solve is predicted to take more than the ``affordable`` iterations.
    """

    def __init__(self, work: Work, affordable: float, units: Vector | None) -> None:
        self._work, self._affordable, self._units = work, affordable, units
        self._multigrid: Multigrid | None = None
        self._has_multigrid = is_installed("pyamg")
        self._jacobian: Matrix = None
        self._built_for: Matrix = None

    def load(self, jacobian: Matrix, added: Vector, apply: Product) -> None:
        """Take the system ``apply``: the Jacobian plus a diagonal, where ∞ freezes an unknown."""
        if jacobian is not self._jacobian:
            self._jacobian, self._matrix = jacobian, sparse_part(jacobian)
            self._apart = rows_apart(self._matrix)
        self._added, self._apply = added, apply
        self._precondition: Product | None = None
        self._last: tuple[Vector, Vector] | None = None

    def solve(
        self, rhs: Vector, target: float, rounding: Callable[[Vector], float]
    ) -> Vector | None:
        """A solution whose residual is within the target or within rounding. None if it is slow."""
        solution, residual = np.zeros_like(rhs), rhs
        if self._last and norm(rhs - self._last[0]) < norm(rhs):  # a corrector after its predictor
            solution, residual = self._last[1], rhs - self._apply(self._last[1])
        error, spent, target = norm(residual), 0, max(target, EPS * norm(rhs))
        while error > target:
            trial = solution + self._round(residual / error, target / error) * error
            left, before, spent = rhs - self._apply(trial), error, spent + ROUND
            if norm(left) < error:
                solution, residual, error = trial, left, norm(left)
            if error <= target or error <= (floor := rounding(solution)):
                break
            needed = (
                ROUND * math.log(error / max(target, floor)) / (math.log(before / error) or 1e-9)
            )
            last = self._multigrid or not self._has_multigrid
            if spent + needed > (self._affordable if last else DIAGONAL_ITERATIONS):
                if not self._strengthen():
                    return None
                spent = 0
        self._last = rhs, solution
        return solution

    def _round(self, rhs: Vector, share: float) -> Vector:
        def apply(vector: Vector) -> Vector:
            self._work.tick()
            return self._apply(vector)

        self._precondition = self._precondition or self._preconditioner()
        system, inverse = (
            LinearOperator((rhs.size, rhs.size), product, dtype=float)
            for product in (apply, self._precondition)
        )
        return bicgstab(system, rhs, rtol=max(share, 1e-13), maxiter=ROUND, M=inverse)[0]

    def _strengthen(self) -> bool:
        if self._built_for is self._jacobian or not self._has_multigrid:
            return False
        self._work.log(f"Building {'a new' if self._multigrid else 'a'} multigrid hierarchy")
        self._multigrid = self._precondition = None  # frees them before the new ones are built
        kept, matrix = np.where(self._apart, 0.0, 1.0), self._matrix
        if self._apart.any():
            matrix = scaled(matrix, kept, kept) + sp.diags_array(1 - kept)
        self._multigrid, self._built_for = Multigrid(matrix, self._units), self._jacobian
        return True

    def _preconditioner(self) -> Product:
        added = np.where(self._apart, np.inf, self._added)
        if self._multigrid:
            cycle, free = self._multigrid.cycle(self._matrix, added), added < np.inf
            core: Product = cycle if free.all() else lambda rhs: cycle(rhs) * free
        else:
            core = (1 / (self._matrix.diagonal() + added)).__mul__
        border = np.flatnonzero(self._apart & (self._added < np.inf))
        if border.size > MOST_APART:  # the Jacobian has changed its nature since the plan was made
            own = np.abs(self._matrix.diagonal()) + self._added
            return lambda rhs: core(rhs) + self._apart * rhs / own
        return _bordered(core, self._apply, border, added.size) if border.size else core


def _bordered(core: Product, apply: Product, border: Indices, size: int) -> Product:
    """Block elimination of a few unknowns, given an approximate inverse for all the others."""
    directions = np.zeros((border.size, size))
    directions[np.arange(border.size), border] = 1.0
    directions -= [core(apply(direction)) for direction in directions]
    schur = np.array([apply(direction)[border] for direction in directions]).T
    inverse = np.linalg.pinv(np.nan_to_num(schur))

    def solve(rhs: Vector) -> Vector:
        inner = core(rhs)
        return inner + inverse @ (rhs - apply(inner))[border] @ directions

    return solve
