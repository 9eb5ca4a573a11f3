"""The CVXPY backend: each subproblem goes to a convex solver, then to an exact finish."""

import importlib.util
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from .contract import Answer, Backend, Solver, Structure, Subproblem
from .errors import ModelError, SubproblemError
from .finish import check_cone_blocks, finish
from .linalg.matrices import LowRank, Matrix, Vector, largest
from .linalg.system import NewtonSystem
from .work import Work, check_dense

if TYPE_CHECKING:
    from .gap_program import GapProgram

CONES = frozenset({"box", "second-order", "PSD", "exponential", "power"})
FINISH_STEPS = 12
MAGNIFICATION = 1e-2
# Each solver's tolerance options, its usual and its tightened tolerance, and its time limit.
CONTROLS = {
    "CLARABEL": (("tol_gap_abs", "tol_gap_rel", "tol_feas"), (1e-8, 1e-12), "time_limit"),
    "ECOS": (("abstol", "reltol", "feastol"), (1e-8, 1e-11), None),
    "OSQP": (("eps_abs", "eps_rel"), (1e-6, 1e-9), "time_limit"),
    "SCS": (("eps_abs", "eps_rel"), (1e-6, 1e-9), "time_limit_secs"),
}
NO_ECOS = (
    "ECOS is not installed. Install vimodel's extra 'ecos', or run pip install ecos, which needs a "
    "C compiler on this platform"
)


@dataclass(frozen=True, eq=False)
class Cvxpy(Backend):
    """Minimises the subproblem's complementarity gap with one of CVXPY's solvers.

    ``solver`` is a CVXPY solver name; the default is Clarabel. ``options`` go to its ``solve``.
    An answer that misses the σ̂ rule is solved again with tighter tolerances, and is reported as
    inaccurate if it still does.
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
        return _kinds(self.solver.upper()) if self.solver else CONES

    def refusal(self, structure: Structure) -> str | None:
        return NO_ECOS if self.name == "ecos" and not has_ecos() else super().refusal(structure)

    def start(self, structure: Structure, work: Work) -> Solver:
        check_cone_blocks(structure.region, work)
        return _ConvexSolver(self, structure, work)


def has_ecos() -> bool:
    """Whether ECOS is installed. It is the one built-in solver that may be missing."""
    try:
        return importlib.util.find_spec("ecos") is not None
    except (ImportError, ValueError):
        return False


def _kinds(solver: str) -> frozenset[str]:
    """The sets whose gap program CVXPY can hand to this solver."""
    known = {"CLARABEL": CONES, "SCS": CONES, "ECOS": CONES - {"PSD", "power"}, "OSQP": {"box"}}
    if solver in known:
        return frozenset(known[solver])
    import cvxpy as cp

    from .cvxpy_internals import solver_cones

    if solver not in cp.installed_solvers():
        raise ModelError(f"CVXPY has no solver {solver!r}. It has {cp.installed_solvers()}.")
    names = {"SOC": "second-order", "PSD": "PSD", "SvecPSD": "PSD"}
    names |= {"ExpCone": "exponential", "PowCone3D": "power"}
    cones, quadratic = solver_cones(solver)
    kinds = {names[cone] for cone in cones & names.keys()}
    if not quadratic and "second-order" not in kinds:
        raise ModelError(f"{solver} cannot minimise a quadratic, which a subproblem needs.")
    return frozenset(kinds | {"box"})


class _ConvexSolver(Solver):
    def __init__(self, settings: Cvxpy, structure: Structure, work: Work) -> None:
        self._structure, self._work, self._options = structure, work, settings.options
        self._solver = (settings.solver or "CLARABEL").upper()
        self._system = NewtonSystem(work)
        self._program: GapProgram | None = None

    def solve(self, subproblem: Subproblem) -> Answer:
        program = self._compiled(subproblem.jacobian)
        value = subproblem.operator(subproblem.point)
        size = max(largest(subproblem.point), largest(value)) or 1.0
        # The second attempt also magnifies a short step, as far as the other data allows.
        magnified = max(largest(value + subproblem.normal), MAGNIFICATION * size)
        answer, outcome = None, ""
        for unit, options in zip((size, magnified), self._attempts(), strict=True):
            program.load(subproblem, unit)
            outcome = self._run(program, options)
            if solution := program.solution(unit):
                answer = self._finished(subproblem, subproblem.point + solution[0], solution[1])
                if answer.accurate:
                    break
        if answer is None:
            raise SubproblemError(f"{self._solver} gave no point ({outcome})")
        return answer

    def _finished(self, subproblem: Subproblem, point: Vector, normal: Vector) -> Answer:
        """The finish from the solver's answer or, once that is the less accurate, from its last.

        Where the solution is not unique, a solver can also stray further than the proximal term
        allows, because that term is below its tolerances.
        """
        region = self._structure.region
        finish_from = partial(
            finish, subproblem, region, self._system, steps=FINISH_STEPS, patient=True
        )
        answer = finish_from(point + normal)
        if answer.accurate:
            return answer
        last = subproblem.error(subproblem.point, subproblem.normal)
        if subproblem.error(*region.pair(point, normal)) < last:
            return answer
        again = finish_from(subproblem.point + subproblem.normal)
        return min(answer, again, key=lambda found: subproblem.error(found.point, found.normal))

    def _compiled(self, jacobian: Matrix) -> "GapProgram":
        from .gap_program import LARGEST_PARAMETER, GapProgram

        if self._program is None or not self._program.serves(jacobian):
            region = self._structure.region
            if isinstance(jacobian, LowRank):
                entries = (jacobian.left != 0).sum(axis=0) @ (jacobian.right != 0).sum(axis=1)
                advice = "Give the model's long sums variables of their own"
                check_dense(entries, self._work.dense_limit, "The cvxpy backend", advice)
            parametric = not self._structure.affine and region.size <= LARGEST_PARAMETER
            self._program = GapProgram(region, jacobian, parametric)
        return self._program

    def _attempts(self) -> list[dict[str, Any]]:
        names, tolerances, _ = CONTROLS.get(self._solver, ((), (0.0, 0.0), None))
        return [dict.fromkeys(names, tolerance) | dict(self._options) for tolerance in tolerances]

    def _run(self, program: "GapProgram", options: dict[str, Any]) -> str:
        import cvxpy as cp

        from . import cvxpy_internals

        seconds = self._work.seconds_left()
        clock = CONTROLS.get(self._solver, ((), (), None))[2]
        if clock and seconds < math.inf:
            options = {clock: seconds} | options
        if self._solver == "CLARABEL":  # its last point is still a good guess when it stalls
            options = {"accept_unknown": True} | options
        problem = program.problem
        try:
            cvxpy_internals.solve(problem, self._solver, options)
        except cp.SolverError as error:
            return str(error)
        self._work.inner_iterations += int(problem.solver_stats.num_iters or 0)
        return str(problem.status)
