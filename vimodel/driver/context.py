"""A scaled problem joined to its backend: all that a method sees."""

import time

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.contract import Answer, Backend, Solver, Structure, Subproblem
from vimodel_backends.errors import SubproblemError
from vimodel_backends.face import RESTART
from vimodel_backends.linalg.matrices import Matrix, Vector, is_matrix_free
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..polish.algebra import Lent, LinearAlgebra
from ..polish.faces import Faces
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.jacobian_sums import corner_sum
from ..reduction.scaling.factors import Scaling
from ..reduction.scaling.problem import ScaledProblem
from .budget import Budget

# A backend may have been named to avoid factorising. Checks of a larger problem then avoid it too.
SMALL = 2000


class BackendContext(ScaledProblem):
    """Implements ``methods.base.Context``. Its vectors are scaled; ``start`` is given unscaled.

    ``failure`` says why the backend last gave no good answer. A ``warm`` start solved a near
    problem.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        scaling: Scaling,
        start: Iterate,
        backend: Backend,
        work: Work,
        budget: Budget,
        warm: bool,
    ) -> None:
        super().__init__(evaluator, scaling, start.point)
        self._backend, self._budget, self._warm = backend, budget, warm
        self.work = work
        self.start = self.best = self.first_iterate(start)
        self.solves = 0
        self.goal = 0.0
        self.failure: str | None = None
        structure = Structure(
            self.region,
            is_matrix_free(self.last_jacobian),
            self.affine,
            scaling.units,
            scaling.gain,
            self.lifted.size - self.lifted.primal,
        )
        self._solver = backend.start(structure, work)
        self.exact, self.early = self._solver.exact, self._solver.early
        self.may_factorise = self._may_factorise(structure)

    def linear_algebra(self) -> LinearAlgebra:
        """How the Newton steps that finish an answer may be solved."""
        system, scaling = self._solver._newton_system, self.scaling
        if self.may_factorise:
            system = system or NewtonSystem(self.work, scaling.units, bool(self.region.cones))
            faces = Faces(self.lifted.region, scaling, system, None, self.work)
            return LinearAlgebra(self.work, lent=Lent(faces))
        if (scaled := self._solver._krylov_preconditioner) is None:
            return LinearAlgebra(self.work, self.may_factorise)
        return LinearAlgebra(
            self.work, False, lambda force: scaled(force * scaling.weights) * scaling.units
        )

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
        warm, self._warm = self._warm, False
        self._count()
        jacobian = self.jacobian(at.point)
        if jacobian is None:
            return None
        if stiffness is not None:
            jacobian = corner_sum(stiffness, jacobian)
        data = at.point, at.value, jacobian, at.normal, anchor
        subproblem = Subproblem(*data, step_size, sigma_hat, accuracy, early, warm)
        return self._ask(self._solver, subproblem)

    def solve_over(self, region: Region, subproblem: Subproblem) -> Answer | None:
        self._count()
        return self._ask(self._backend.start(Structure(region), self.work), subproblem)

    def _count(self) -> None:
        self.solves += 1
        self._budget.solves += 1

    def _ask(self, solver: Solver, subproblem: Subproblem) -> Answer | None:
        started = time.perf_counter()
        try:
            answer = solver.solve(subproblem)
        except SubproblemError as error:
            self.failure = str(error)
            return None
        finally:
            self._budget.stats.backend_seconds += time.perf_counter() - started
        self.exact = self._solver.exact
        if not np.isfinite(answer.point + answer.normal).all():
            self.failure = "its answer was not finite"
            return None
        self.failure = None if answer.accurate else "its answer was not accurate enough"
        return answer

    def _may_factorise(self, structure: Structure) -> bool:
        if structure.matrix_free or self._solver._krylov_preconditioner:
            return False
        projections = (cone for cone in self.region.cones if isinstance(cone, Oracle))
        if any(cone.indices.size > RESTART for cone in projections):
            return False
        return self._solver._newton_system is not None or self.region.size <= SMALL
