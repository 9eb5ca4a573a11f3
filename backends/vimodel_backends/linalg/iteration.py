"""Iterative solves of Newton systems, with the cheapest preconditioner that is fast enough."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab

from ..packages import is_installed
from ..work import Work
from .aggregation import Aggregation, is_like_an_m_matrix
from .krylov import conjugate_gradients
from .matrices import EPS, Indices, Matrix, Product, Vector, norm, scaled, sparse_part
from .multigrid import Multigrid
from .planning import MOST_APART, is_symmetric, rows_apart

# Progress is judged after each round of so many iterations. The diagonal serves while a solve is
# predicted to need at most the second many, which is about the cost of one with multigrid.
ROUND, DIAGONAL_ITERATIONS = 10, 25.0
# Conjugate gradients are not given up before this fraction of the affordable iterations.
PATIENCE = 8


class Iteration:
    """Goes from the diagonal to multigrid, then to a new hierarchy, and then gives up.

    It does so when a solve is predicted to take more than the ``affordable`` iterations.
    """

    def __init__(self, work: Work, affordable: float, units: Vector | None) -> None:
        self._work, self._affordable, self._units = work, affordable, units
        self._multigrid: Multigrid | Aggregation | None = None
        self._has_multigrid = is_installed("pyamg")
        self._jacobian: Matrix = None
        self._built_for: Matrix = None

    def load(self, jacobian: Matrix, added: Vector, apply: Product) -> None:
        """Take the system ``apply``: the Jacobian plus a diagonal, where ∞ freezes an unknown."""
        if jacobian is not self._jacobian:
            self._jacobian, self._matrix = jacobian, sparse_part(jacobian)
            self._apart = rows_apart(self._matrix)
            self._own = self._matrix.diagonal()
            self._symmetric = not self._apart.any() and is_symmetric(jacobian)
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
        start, rounds = solution, self._rounds(residual, target)
        while error > target:
            change, left = next(rounds)
            before, spent = error, spent + ROUND
            if left < error:
                solution, error = start + change, left
            if error <= target or error <= (floor := self._floor(solution, error, rounding)):
                break
            # Conjugate gradients are judged by their whole run, since their residual may pause.
            past, gain = (spent, norm(residual)) if self._symmetric else (ROUND, before)
            needed = past * math.log(error / max(target, floor)) / (math.log(gain / error) or 1e-9)
            patient = self._symmetric and self._is_last() and spent < self._affordable / PATIENCE
            budget = self._affordable if self._is_last() else DIAGONAL_ITERATIONS
            if spent + needed > budget and not patient:
                if not self._strengthen():
                    return None
                residual = rhs - self._apply(solution)
                start, rounds, spent = solution, self._rounds(residual, target), 0
                error = norm(residual)
        self._last = rhs, solution
        return solution

    def _floor(self, solution: Vector, error: float, rounding: Callable[[Vector], float]) -> float:
        """It costs a product, and so is found only if it may be near."""
        near = error <= 100 * EPS * norm(self._own * solution)
        return rounding(solution) if near or not self._symmetric else 0.0

    def _is_last(self) -> bool:
        return bool(self._multigrid) or not self._has_multigrid

    def _rounds(self, rhs: Vector, target: float) -> Iterator[tuple[Vector, float]]:
        """The solution so far and its residual, after each round."""

        def apply(vector: Vector) -> Vector:
            self._work.tick()
            return self._apply(vector)

        self._precondition = precondition = self._precondition or self._preconditioner()
        if self._symmetric:
            yield from conjugate_gradients(apply, rhs, precondition, target, ROUND)
        system, inverse = (
            LinearOperator((rhs.size, rhs.size), product, dtype=float)
            for product in (apply, precondition)
        )
        solution, left = np.zeros_like(rhs), rhs
        while True:
            share = max(target / (error := norm(left)), 1e-13)
            step = bicgstab(system, left / error, rtol=share, maxiter=ROUND, M=inverse)[0] * error
            if norm(rest := rhs - self._apply(solution + step)) < error:
                solution, left = solution + step, rest
            yield solution, norm(left)

    def _strengthen(self) -> bool:
        """Take the next preconditioner. After multigrid has failed, the diagonal may still do."""
        if not self._has_multigrid:
            return False
        self._precondition, renewed = None, bool(self._multigrid)
        self._multigrid = None  # frees it before a new one is built
        if self._built_for is self._jacobian:
            self._has_multigrid = False
            return self._symmetric
        self._work.log(f"Building {'a new' if renewed else 'a'} multigrid hierarchy")
        kept, matrix = np.where(self._apart, 0.0, 1.0), self._matrix
        if self._apart.any():
            matrix = scaled(matrix, kept, kept) + sp.diags_array(1 - kept)
        kind = Multigrid if is_like_an_m_matrix(matrix) else Aggregation
        self._multigrid, self._built_for = kind(matrix, self._units), self._jacobian
        return True

    def _preconditioner(self) -> Product:
        added = np.where(self._apart, np.inf, self._added)
        if self._multigrid:
            cycle, free = self._multigrid.cycle(self._matrix, added), added < np.inf
            core: Product = cycle if free.all() else lambda rhs: cycle(rhs) * free
        else:
            core = (1 / (self._own + added)).__mul__
        border = np.flatnonzero(self._apart & (self._added < np.inf))
        if border.size > MOST_APART:  # the Jacobian has changed its nature since the plan was made
            own = np.abs(self._own) + self._added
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
