"""The solver that Pyomo's users see: its options, its results, and the loading of values."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any, Self

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ..driver.session import Session
from ..errors import ModelError
from ..options import Options
from ..result import Result, Status, join_runs
from ..verdict.diagnosis import limit
from ..verdict.terms import ROUNDINGS
from .system import System, translate

TERMINATIONS = {
    Status.SOLVED: TerminationCondition.optimal,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.NO_SOLUTION: TerminationCondition.infeasible,
    Status.NOT_MONOTONE: TerminationCondition.other,
    Status.STALLED: TerminationCondition.other,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.userInterrupt,
}
# Keywords of Pyomo's solvers that concern files, or that always hold here.
HARMLESS = frozenset({"keepfiles", "symbolic_solver_labels", "warmstart", "report_timing"})
# An equation that only a bound keeps from holding is turned round, at most so often.
TURNS = 3


class Solver:
    """``options`` are those of ``vi.solve``, and hold for every solve."""

    name = "vimodel"

    def __init__(self, options: Mapping[str, Any] | None = None, **ignored: Any) -> None:
        self.options = Bunch(**(options or {}))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("vimodel").split(".")[:3])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        **others: Any,
    ) -> Any:
        """Solve from the variables' current values, and return Pyomo's ``SolverResults``."""
        started = time.perf_counter()
        for name in sorted(others.keys() - HARMLESS):
            raise ModelError(f"Unknown keyword {name!r}. Pass vimodel's own options in options=.")
        given = {"verbose": bool(tee), **self.options, **(options or {})}
        settings = Options.parse(given | ({} if timelimit is None else {"time_limit": timelimit}))
        with np.errstate(all="ignore"):
            system = translate(model, settings.dense_limit)
            result = _solve(system, settings, started + settings.time_limit)
        results = _results(model, system, result, time.perf_counter() - started)
        values = zip(system.variables, result.x.tolist(), strict=True)
        if not load_solutions:
            _attach(results, list(values), result.success)
            return results
        for variable, value in values:
            variable.set_value(value, skip_validation=True)
        if not result.success:
            logging.getLogger("pyomo.solvers").warning("vimodel: %s", results.solver.message)
        return results


def _solve(system: System, options: Options, deadline: float) -> Result:
    """A bound may hold a variable whose equation is not zero. That solves another problem."""
    equations = np.array([item.is_equation for item in system.functions])
    result: Result | None = None
    for _ in range(TURNS + 1):
        model, earlier = system.model(), result
        solves = options.max_iter - (earlier.subproblem_solves if earlier else 0)
        left = replace(options, max_iter=solves, time_limit=deadline - time.perf_counter())
        outcome = Session().solve(model, left, lambda flat: flat[: len(system.variables)].copy())
        result, marginals = outcome.result, outcome.marginals
        if earlier:
            join_runs(earlier, result, into=result)
        if result.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            result.message = limit(result.status, options).message
        if not (result.success and marginals[equations].any()):
            return result
        slopes = outcome.lifted.magnitudes(
            outcome.lifted.jacobian(outcome.pair.point, lambda: None)
        )
        allowed = options.tol or ROUNDINGS * (slopes @ outcome.error)
        broken = equations & (np.abs(marginals) > allowed)
        if not broken.any():
            return result
        system.signs[broken] *= -1
    assert result is not None
    entry = int(np.argmax(broken))
    result.status = Status.STALLED
    result.message = (
        f"The equation {system.functions[entry].component.name} is off by "
        f"{abs(marginals[entry]):.1e} with {system.name(entry)} at a bound. Widen the bound, or "
        "state the two as a pair of inequalities."
    )
    return result


def _results(model: Any, system: System, result: Result, seconds: float) -> Any:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name, problem.number_of_objectives = model.name, 0
    problem.number_of_variables = problem.number_of_constraints = len(system.variables)
    solver.name, solver.time, solver.wallclock_time = Solver.name, seconds, seconds
    solver.status = SolverStatus.ok if result.success else SolverStatus.warning
    solver.termination_condition = TERMINATIONS[result.status]
    solver.message = solver.termination_message = f"{result.status}: {result.message}"
    solver.iterations = result.subproblem_solves
    return results


def _attach(results: Any, values: list[tuple[Any, float]], solved: bool) -> None:
    """Store the values in the form that ``model.solutions.load_from`` reads."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if solved else SolutionStatus.other
    for variable, value in values:
        symbols.addSymbol(variable, name := variable.name)
        solution.variable[name] = {"Value": value}
    results.solution.insert(solution)
    results._smap = symbols
