"""A problem in one set of units, joined to its backend: the oracle that a method talks to."""

import time

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.contract import Answer, Backend, Solver, Structure, Subproblem
from vimodel_backends.errors import SubproblemError
from vimodel_backends.face import RESTART
from vimodel_backends.interior.start import TOUCHING
from vimodel_backends.linalg.matrices import Matrix, Vector, is_matrix_free, norm, times
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..iterate import Iterate
from ..methods.sprint import NEWTON_STEP_SIZE
from ..reduction.evaluation import Evaluator
from ..reduction.faces import Faces
from ..reduction.jacobian_sums import corner_sum
from ..reduction.scaled import ScaledProblem
from ..reduction.scaling import Scaling
from ..reduction.units import Units, face_units
from ..verdict.terms import DIGITS

# A backend may have been named to avoid factorising. Checks of a larger problem then avoid it too.
SMALL = 2000


class Stage(ScaledProblem):
    """Implements ``methods.base.Oracle``. Its vectors are scaled; ``start`` is given unscaled.

    ``failure`` says why the backend last gave no good answer. ``reach`` is the largest unit
    that each unknown has had in the run.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        scaling: Scaling,
        backend: Backend,
        work: Work,
        start: Iterate,
        warm: bool,
        reach: Vector,
        is_scaled: bool,
    ) -> None:
        self.reach, self.is_scaled = reach, is_scaled
        super().__init__(evaluator, scaling, start.point)
        self.work, self.warm, self._backend = work, warm, backend
        point, value = self._first, start.value * scaling.weights
        normal = start.normal * scaling.weights
        if self.region.cones and not normal.any():
            nearby, opposing = self.region.pair(point, -value)
            if norm(nearby - point) <= DIGITS * norm(point):  # it is at the answer already
                normal = opposing
        normal = self.region.best_normal(point, value, normal)
        self.start = self.best = Iterate(point, value, normal)
        self.solves, self.goal = 0, 0.0
        self.failure: str | None = None
        matrix_free = is_matrix_free(self.last_jacobian)
        multipliers = self.lifted.size - self.lifted.primal
        structure = Structure(
            self.region, matrix_free, self.affine, scaling.units, scaling.gain, multipliers
        )
        self._solver = backend.start(structure, work)
        self.exact, self.early = self._solver.exact, self._solver.early
        oracles = [cone.indices.size for cone in self.region.cones if isinstance(cone, Oracle)]
        krylov = matrix_free or self._solver._krylov_preconditioner is not None
        affordable = self._solver._newton_system is not None or self.region.size <= SMALL
        self.may_factorise = affordable and not krylov and max(oracles, default=0) <= RESTART

    def faces(self, pair: Iterate, local: Units | None) -> Faces:
        """Solves near a pair: with the backend's factors, or in ``local`` units of its own."""
        system, helper = self._solver._newton_system, self._solver._krylov_preconditioner
        system = system if self.may_factorise else None
        faces = Faces(self.lifted.region, self.scaling, system, helper, self.work)
        if not self.is_scaled or (local and not helper):
            return faces.in_units((local or face_units)(self.evaluator, pair), self.may_factorise)
        return faces.in_units(self.scaling, True) if self.may_factorise and not system else faces

    def best_pair(self) -> Iterate | None:
        """The best exact pair near the best iterate, in the user's units."""
        pairs = self.snapped(self.best)
        return min(pairs, key=lambda pair: norm(pair.force * self.scaling.weights), default=None)

    def solve(
        self,
        at: Iterate,
        anchor: Vector,
        step_size: float,
        sigma_hat: float,
        accuracy: float = 0.0,
        early: bool = False,
        stiffness: Matrix | None = None,
    ) -> Answer | None:
        """``stiffness`` is a further proximal term around ``at``, for some of the unknowns."""
        warm, self.warm = self.warm, False
        self.solves += 1
        jacobian = self.jacobian(at.point)
        if jacobian is None:
            return None
        jacobian = jacobian if stiffness is None else corner_sum(stiffness, jacobian)
        data = at.point, at.value, jacobian, at.normal, anchor
        subproblem = Subproblem(*data, step_size, sigma_hat, accuracy, early, warm)
        return self._ask(self._solver, subproblem)

    def solve_linear(self, matrix: Matrix, value: Vector, face: Region) -> Vector | None:
        """The backend's Newton step from zero, for other equations on a face."""
        self.solves, zero = self.solves + 1, np.zeros(value.size)
        pressed = np.where(value > 0, -face.lower, face.upper) <= TOUCHING
        hint = -2 * TOUCHING * np.sign(value) * pressed
        data = zero, value, matrix, hint, zero, NEWTON_STEP_SIZE, 0.0, DIGITS * norm(value)
        answer = self._ask(self._backend.start(Structure(face), self.work), Subproblem(*data))
        return answer.point if answer else None

    def _ask(self, solver: Solver, subproblem: Subproblem) -> Answer | None:
        started = time.perf_counter()
        try:
            answer = solver.solve(subproblem)
        except SubproblemError as error:
            self.failure = str(error)
            return None
        finally:
            self.evaluator.stats.backend_seconds += time.perf_counter() - started
        self.exact = self._solver.exact
        if not np.isfinite(answer.point + answer.normal).all():
            self.failure = "its answer was not finite"
            return None
        self.failure = None if answer.accurate else "its answer was not accurate enough"
        return answer

    def visit(self, answer: Answer, pull: Vector | None = None) -> Iterate | None:
        if (value := self.value(answer.point)) is None:
            return None
        normal = answer.normal
        if not (pull is None or answer.gap or self.affine):
            normal = self.region.best_normal(answer.point, value + pull, normal)
        return Iterate(answer.point, value, normal, answer.gap)

    def natural_residual(self, at: Iterate) -> float:
        return norm(at.value + self.region.pair(at.point, -at.value)[1])

    def linearisation_error(self, at: Iterate, other: Iterate) -> Vector:
        if self.affine:
            return np.zeros_like(at.point)
        error = other.value - at.value - times(self.jacobian(at.point), other.point - at.point)
        borne = self.is_scaled and not other.gap and (other.normal != 0) & ~self.region.in_cones
        return np.where(borne, 0.0, error)

    def lipschitz(self, given: float) -> float:
        return (
            given * self.scaling.gain * float(self.scaling.units[: self.lifted.primal].max()) ** 3
        )
