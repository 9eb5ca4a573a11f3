"""The paper's option [a]: over all of Rⁿ, a subproblem is a linear system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .contract import Answer, Backend, Solver, Structure, Subproblem
from .errors import ModelError
from .linalg import krylov
from .linalg.matrices import Matrix, Vector, norm, probe, scaled
from .linalg.planning import plan
from .linalg.system import NewtonSystem
from .work import Work

SOLVERS = ("auto", "lu", "gmres", "minres", "lsqr")
# Relative asymmetry that MINRES tolerates; it covers finite-difference products.
SYMMETRY_TOLERANCE = 1e-6
# A restart cycle that leaves more than this share of the residual has stagnated.
STAGNATION = 0.99


@dataclass(frozen=True, eq=False)
class Linear(Backend):
    """Solves (λF′(y) + I)(z − y) = −(λF(y) + y − x).

    ``solver`` is ``"lu"`` (dense or sparse), ``"gmres"``, ``"minres"`` or ``"lsqr"``; ``"auto"``
    takes GMRES for products, and for a matrix LU or multigrid, whichever is cheaper.
    ``preconditioner`` approximates the inverse of F′:
    a matrix, a ``LinearOperator`` or a function of a vector. MINRES needs ``signs``, ±1 for each
    row, that make F′ symmetric; it finds them itself when the maximising block comes last.
    ``restart`` is the length of a GMRES cycle and ``max_iter`` limits one Krylov solve.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], backend=vi.backends.Linear("gmres")).x.round(6)
    array([1., 1.])
    """

    solver: str = "auto"
    preconditioner: Any = None
    signs: Any = None
    restart: int = 200
    max_iter: int = 10_000

    name = "linear"
    priority = 40.0
    kinds = frozenset()
    matrix_free = True

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise ModelError(f"Unknown linear solver {self.solver!r}. Choose from {SOLVERS}.")
        if self.solver == "lu" and self.preconditioner is not None:
            raise ModelError("A preconditioner needs a Krylov solver, not solver='lu'.")
        if self.restart < 1 or self.max_iter < 1:
            raise ModelError("restart and max_iter must be at least 1.")

    def refusal(self, structure: Structure) -> str | None:
        if self.solver == "lu" and structure.matrix_free:
            return "LU needs the Jacobian as a matrix, and this one is matrix-free"
        return super().refusal(structure)

    def _linear_algebra(self, structure: Structure, jacobian: Matrix) -> str:
        if self.solver != "auto":
            return f"{self.solver.upper()}, as requested"
        if self._takes_a_matrix(structure):
            return plan(jacobian).reason
        return "GMRES, since the Jacobian is matrix-free or has a preconditioner"

    def _takes_a_matrix(self, structure: Structure) -> bool:
        iterative = structure.matrix_free or self.preconditioner is not None
        return self.solver == "lu" or (self.solver == "auto" and not iterative)

    def start(self, structure: Structure, work: Work) -> Solver:
        if self._takes_a_matrix(structure):
            return _Direct(NewtonSystem(work, structure.units, factorise=self.solver == "lu"))
        return _Iterative(self, structure, work)


class _Direct(Solver):
    _newton_system: NewtonSystem

    def __init__(self, system: NewtonSystem) -> None:
        self._newton_system, self.exact = system, True

    def solve(self, subproblem: Subproblem) -> Answer:
        self._newton_system.factor(subproblem.jacobian, 1 / subproblem.step_size)
        value, accuracy = subproblem.operator(subproblem.point), subproblem.accuracy
        point = subproblem.point - self._newton_system.solve(value, accuracy / 10, accuracy / 2)
        self.exact = not self._newton_system.iterates  # the method then says what accuracy it needs
        normal = np.zeros_like(point)
        return Answer(point, normal, subproblem.accepts(point, subproblem.error(point, normal)))


class _Iterative(Solver):
    def __init__(self, settings: Linear, structure: Structure, work: Work) -> None:
        self._settings, self._work = settings, work
        self._preconditioner = _scaled_preconditioner(settings.preconditioner, structure)
        self._krylov_preconditioner = getattr(self._preconditioner, "matvec", np.copy)
        self._signs: Vector | None = None

    def solve(self, subproblem: Subproblem) -> Answer:
        point = subproblem.point
        residual = -subproblem.operator(point)
        error, accurate = norm(residual), False
        last = self._work.inner_iterations + self._settings.max_iter
        while not accurate and (steps := last - self._work.inner_iterations) > 0:
            trial = point + self._cycle(subproblem, point, residual, steps) if error else point
            trial_residual = -subproblem.operator(trial)
            previous, error = error, norm(trial_residual)
            if error <= previous:
                point, residual = trial, trial_residual
            accurate = subproblem.accepts(point, norm(residual))
            if not error < STAGNATION * previous:
                break
        return Answer(point, np.zeros_like(point), accurate)

    def _cycle(self, subproblem: Subproblem, point: Vector, residual: Vector, steps: int) -> Vector:
        jacobian, shift = subproblem.jacobian, 1 / subproblem.step_size
        travelled = norm(point - subproblem.point)
        floor = 1e-15 * norm(subproblem.value)

        def apply(vector: Vector) -> Vector:
            self._work.tick()
            return jacobian @ vector + shift * vector

        def target(length: float) -> float:
            return max(subproblem.allowed(abs(length - travelled)), floor)

        precondition = self._preconditioner.matvec if self._preconditioner else None
        if self._settings.solver == "lsqr":
            try:
                return krylov.lsqr(
                    apply,
                    lambda vector: jacobian.T @ vector + shift * vector,
                    residual,
                    target,
                    steps,
                    self._preconditioner,
                )
            except NotImplementedError as error:
                raise ModelError(
                    "LSQR needs the transpose (rmatvec) of the Jacobian and of any "
                    "preconditioner. Provide it, or use solver='gmres'."
                ) from error
        if self._settings.solver == "minres":
            if self._signs is None:
                self._signs = _symmetrising_signs(jacobian, self._settings.signs)
            signs = self._signs
            return krylov.minres(
                lambda vector: signs * apply(vector), signs * residual, target, steps, precondition
            )
        steps = min(steps, self._settings.restart)
        return krylov.gmres(apply, residual, target, steps, precondition)


def _scaled_preconditioner(given: Any, structure: Structure) -> LinearOperator | None:
    if given is None:
        return None
    size = structure.region.size
    if hasattr(given, "shape"):
        if given.shape != (size, size):
            raise ModelError(f"The preconditioner has shape {given.shape}, not {(size, size)}.")
        operator = aslinearoperator(given)
    else:
        operator = LinearOperator((size, size), given, dtype=float)
    inverse_units = np.ones(size) if structure.units is None else 1 / structure.units
    return scaled(operator, inverse_units, inverse_units / structure.gain)


def _symmetrising_signs(jacobian: Matrix, given: Any) -> Vector:
    """Row signs S with S F′ symmetric, checked on a pair of vectors: aᵀS F′b = bᵀS F′a."""
    size = jacobian.shape[0]
    first, second = probe(size), probe(size, 1)
    forward, backward = first * (jacobian @ second), second * (jacobian @ first)
    mismatch = forward - backward
    if given is None:
        split = np.argmin(np.abs(2 * np.cumsum(mismatch) - mismatch.sum()))
        signs = np.where(np.arange(size) <= split, 1.0, -1.0)
    else:
        signs = np.asarray(given, float).ravel()
        if signs.size != size or (np.abs(signs) != 1).any():
            raise ModelError(f"signs must hold {size} entries, each 1 or -1.")
    if abs(signs @ mismatch) > SYMMETRY_TOLERANCE * norm(forward):
        raise ModelError(
            "MINRES needs a Jacobian that is symmetric once the rows of the maximising block "
            "are negated. Pass the right signs, or use solver='gmres'."
        )
    return signs
