"""How accurately and for how long a convex solver runs, and what becomes of its answer."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..contract import Answer, Backend, Solver, Structure, Subproblem
from ..errors import ModelError, OutOfTime, SubproblemError
from ..finish import finish
from ..forks import has_lost_threads
from ..linalg.matrices import Vector, largest, norm
from ..linalg.system import NewtonSystem
from ..work import Work
from . import solvers

if TYPE_CHECKING:
    from .programs import Program

FINISH_STEPS = 12
# The second attempt magnifies a short step, by at most the inverse of this.
MAGNIFICATION = 1e-2
# A solver aims at this share of the error that is allowed. With no such allowance, it first aims
# this many times above its tightest tolerance.
AIM, USUAL = 1e-2, 1e3
# The finish often succeeds from what a first-order solver has after so many iterations.
FIRST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Cvxpy(Backend):
    """States each subproblem as a convex program, for one of CVXPY's solvers.

    ``solver`` is a CVXPY solver name; the default is Clarabel. ``options`` go to its ``solve``.
    An answer that is not accurate enough is solved again with tighter tolerances, and is reported
    as inaccurate if it still is not.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], backend=vi.backends.Cvxpy("SCS")).x.round(6)
    array([1., 1.])
    """

    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.solver.lower() if self.solver else "cvxpy"

    @property
    def priority(self) -> float:  # type: ignore[override]
        return 5.0 if self.solver else 20.0

    @property
    def kinds(self) -> frozenset[str]:  # type: ignore[override]
        return solvers.kinds((self.solver or "CLARABEL").upper())

    def refusal(self, structure: Structure) -> str | None:
        if self.name == "ecos" and not solvers.has_ecos():
            return solvers.NO_ECOS
        return super().refusal(structure)

    def start(self, structure: Structure, work: Work) -> Solver:
        return _ConvexSolver(self, structure, work)


class _ConvexSolver(Solver):
    _newton_system: NewtonSystem

    def __init__(self, settings: Cvxpy, structure: Structure, work: Work) -> None:
        self._structure, self._work, self._options = structure, work, dict(settings.options)
        self._solver = (settings.solver or "CLARABEL").upper()
        self._options |= self._options.pop("highs_options", {})  # CVXPY refuses a name in both
        if self._solver == "CLARABEL" and has_lost_threads("clarabel"):
            self._options["max_threads"] = 1
        self._controls = solvers.controls(self._solver)
        self._newton_system = NewtonSystem(work)
        self._memory: dict[str, Any] = {}
        self._seconds = 0.0

    def solve(self, subproblem: Subproblem) -> Answer:
        from .programs import pose

        value, controls = subproblem.operator(subproblem.point), self._controls
        size = max(largest(subproblem.point), largest(value)) or 1.0
        magnified = max(largest(value + subproblem.normal), MAGNIFICATION * size)
        tolerance, brief = USUAL * controls.tightest, {}
        # An interior-point solver gains little by stopping early, if that means one more solve.
        if subproblem.accuracy and (controls.steps or not self._structure.affine):
            wanted = AIM * subproblem.accuracy / (size * math.sqrt(value.size))
            tolerance = min(max(wanted, tolerance), controls.loosest)
            brief = {controls.steps: FIRST_STEPS} if controls.steps else {}
        tighter = max(tolerance / USUAL, controls.tightest)
        answers, outcome = [], ""
        for unit, aim, extra in ((size, tolerance, brief), (magnified, tighter, {})):
            options = controls.defaults | dict.fromkeys(controls.tolerances, aim) | extra
            program = pose(subproblem, self._structure, unit, self._work.dense_limit)
            step, outcome = self._run(program, options | self._options, unit)
            if step is not None:
                answers.append(self._finished(subproblem, subproblem.point + unit * step))
                if answers[-1].accurate:
                    return answers[-1]
        if not answers:
            raise SubproblemError(f"{self._solver} gave no point ({outcome})")
        return min(answers, key=lambda answer: subproblem.error(answer.point, answer.normal))

    def _finished(self, subproblem: Subproblem, point: Vector) -> Answer:
        """The finish from the solver's answer or, once that is the less accurate, from its last.

        Where the solution is not unique, a solver can also stray further than the proximal term
        allows, because that term is below its tolerances.
        """
        region, normal = self._structure.region, -subproblem.operator(point)
        finish_from = partial(finish, subproblem, region, self._newton_system, steps=FINISH_STEPS)
        answer = finish_from(point + normal, patient=True)
        if answer.accurate:
            return answer
        last = subproblem.error(subproblem.point, subproblem.normal)
        if subproblem.error(*region.pair(point, normal)) >= last:
            again = finish_from(subproblem.point + subproblem.normal, patient=True)
            answer = min(
                answer, again, key=lambda found: subproblem.error(found.point, found.normal)
            )
        if answer.accurate or not (region.cones and subproblem.accuracy):
            return answer
        return self._with_gap(subproblem, region.project(point))

    def _with_gap(self, subproblem: Subproblem, point: Vector) -> Answer:
        """The solver's own point. In degenerate cones no complementary one near it is as good."""
        region, value = self._structure.region, subproblem.operator(point)
        slack = np.where(value > 0, point - region.lower, region.upper - point)
        normal = np.where(np.isfinite(slack), -value, 0.0)
        gap = float(np.abs(normal) @ np.where(np.isfinite(slack), slack, 0.0))
        for cone in region.cones:
            normal[cone.indices] = -value[cone.indices] - cone.project(-value[cone.indices])
            gap += float(np.abs((normal * point)[cone.indices].sum(axis=1)).sum())
        error = norm(value + normal) + gap / (norm(point) or 1.0)
        return Answer(point, normal, subproblem.accepts(point, error), gap)

    def _run(
        self, program: "Program", options: dict[str, Any], unit: float
    ) -> tuple[Vector | None, str]:
        """The step, if the solver gave a finite one, and what the solver said."""
        import cvxpy as cp

        from .. import cvxpy_internals

        controls, problem = self._controls, program.problem

        def timed() -> dict[str, Any]:
            seconds = self._work.seconds_left()
            if not controls.clock and self._seconds > seconds:
                raise OutOfTime
            return (
                controls.timed(options, seconds)
                if controls.clock and seconds < math.inf
                else options
            )

        started = time.perf_counter()
        try:
            cvxpy_internals.solve(problem, self._solver, timed, self._memory, unit)
        except cp.SolverError as error:
            if names := [name for name in self._options if repr(name) in str(error)]:
                message = f"{self._solver} refuses the option {names[0]!r}: {error}"
                raise ModelError(message) from error
            return None, str(error)
        finally:
            self._seconds = time.perf_counter() - started
        self._work.inner_iterations += int(problem.solver_stats.num_iters or 0)
        self._work.seconds_left()
        unset = any(variable.value is None for variable in problem.variables())
        step = None if unset else program.step()
        return step if step is not None and np.isfinite(step).all() else None, str(problem.status)
