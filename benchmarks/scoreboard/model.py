"""A model with what is known about it, and the verdict on a run of it."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import vimodel as vi

from .case import Score, Verdict

# Subproblem solves for a small model. Most need a tenth of this.
MAX_ITER = 300


@dataclass(frozen=True)
class Run:
    status: str
    point: np.ndarray
    solves: int
    factorisations: int

    @classmethod
    def of(cls, result: vi.Result, point: np.ndarray) -> "Run":
        return cls(str(result.status), point, result.subproblem_solves, result.stats.factorisations)


Solve = Callable[[int], Run]
Check = Callable[[np.ndarray], bool]


@dataclass(frozen=True)
class Model:
    """``solve`` takes ``max_iter``, and ``is_answer`` checks its point without vimodel.

    ``monotone`` is set if the model is known to be so as stated, which makes ``not_monotone``
    untrue. A model with no answer lists the statuses that say so rightly in ``endings``.
    """

    solve: Solve
    is_answer: Check
    monotone: bool = False
    endings: tuple[str, ...] = ()

    def verdict(self, run: Run) -> Verdict:
        if run.status in self.endings:
            return Verdict.RIGHT
        if run.status == "solved":
            return Verdict.RIGHT if self.is_answer(run.point) else Verdict.FALSE
        denies_an_answer = run.status in ("infeasible", "no_solution")
        denies_monotonicity = run.status == "not_monotone" and self.monotone
        return Verdict.FALSE if denies_an_answer or denies_monotonicity else Verdict.FAILED


def score(build: Callable[..., Model], *arguments: object, max_iter: int = MAX_ITER) -> Score:
    """Build a model, solve it and judge the run."""
    model = build(*arguments)
    run = model.solve(max_iter)
    return Score(run.status, model.verdict(run), run.solves, run.factorisations)


def by_functions(F: Callable, start: np.ndarray, over: object = None, **keywords: object) -> Solve:
    """Solve with ``vi.solve``."""

    def solve(max_iter: int) -> Run:
        result = vi.solve(F, start, over, max_iter=max_iter, **keywords)
        return Run.of(result, result.x)

    return solve


def by_problem(problem: vi.Problem, *outputs: cp.Expression | cp.Constraint) -> Solve:
    """Solve a CVXPY model. The point holds the outputs' values or dual values, row by row."""

    def solve(max_iter: int) -> Run:
        result = problem.solve(max_iter=max_iter)
        values = [
            output.dual_value if isinstance(output, cp.Constraint) else output.value
            for output in outputs
        ]
        return Run.of(result, np.concatenate([np.ravel(value) for value in values]))

    return solve


def by_pyomo(model: object, *variables: object) -> Solve:
    """Solve a Pyomo model. Its results count solves, but no factorisations."""
    import pyomo.environ as pyo

    import vimodel.pyomo  # noqa: F401

    def solve(max_iter: int) -> Run:
        solver = pyo.SolverFactory("vimodel").solve(model, options={"max_iter": max_iter}).solver
        status = str(solver.message).partition(":")[0]
        point = [entry.value for variable in variables for entry in variable.values()]
        return Run(status, np.array(point, float), solver.iterations, 0)

    return solve
