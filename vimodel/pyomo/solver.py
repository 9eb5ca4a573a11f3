"""The solver that Pyomo's users see: its options, its results, and the loading of values."""

import math
import re
import sys
import time
from collections.abc import Mapping
from importlib import metadata
from typing import Any, Self

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from vimodel_backends.errors import OutOfTime
from vimodel_backends.linalg.matrices import EPS

from ..diagnosis.messages import Verdict, limit
from ..errors import ModelError
from ..options import Options
from ..polish.terms import ROUNDINGS
from ..result import Status
from ..studies.study import Study
from .attempts import Attempts, listed
from .leading import Mpec
from .options import LOG, from_text, translated
from .pairing import HasChoice
from .system import translate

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
HARMLESS = {"keepfiles", "symbolic_solver_labels", "warmstart", "report_timing", "logfile"}
HARMLESS |= {"solnfile", "file_determinism", "io_options", "suffixes", "skip_trivial_constraints"}
Values = list[tuple[Any, float]]


class Solver:
    """``options`` are those of ``vi.solve`` or of PATH, and hold for every solve."""

    name = type = "vimodel"

    def __init__(self, options: Mapping[str, Any] | None = None, **ignored: Any) -> None:
        self.options = Bunch(**(options or {}))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", metadata.version("vimodel"))[:3]))

    def executable(self) -> str:
        """The Python that runs the solves: there is no other program."""
        return sys.executable

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """Does nothing, for the same reason."""

    def config_block(self, init: bool = False) -> Any:
        """The settings of the command ``pyomo solve``."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Add to ``options``, from a mapping or from text like ``"convtol=1e-8 outlev=0"``."""
        given = from_text(options) if isinstance(options, str) else options
        self.options.update({name: value for name, value in given.items() if value is not None})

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
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        **others: Any,
    ) -> Any:
        """Solve from the variables' current values, and return Pyomo's ``SolverResults``."""
        started = time.perf_counter()
        for name in sorted(others.keys() - HARMLESS):
            raise ModelError(f"Unknown keyword {name!r}. Pass vimodel's own options in options=.")
        limits = {"time_limit": timelimit} if timelimit else {}  # to Pyomo, 0 is no limit
        layers = [self.options, options or {}, from_text(options_string), limits]
        results, values = _solve(model, translated(layers, tee), started)
        solved = results.solver.status == SolverStatus.ok
        if not load_solutions:
            _attach(results, values, solved)
            return results
        _load(model, values, solved)
        if not solved:
            LOG.warning("vimodel: %s", results.solver.message)
        return results


def _solve(model: Any, options: Options, started: float) -> tuple[Any, Values]:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    values: Values = []
    try:
        with np.errstate(all="ignore"):
            system = translate(model, options.dense_limit, started + options.time_limit)
            result, caveats = Attempts(options, started).solve(system)
            values = system.values(result.x)
        status, message, solver.iterations = result.status, result.message, result.subproblem_solves
        if options.max_iter == 0:
            if status is Status.SOLVED and not _are_current(values):
                status, caveats = Status.ITERATION_LIMIT, []
            if status is Status.ITERATION_LIMIT:
                remarks = result.message.partition(limit(status, options).message)[2]
                message = f"No iterations were asked for, and the start is not an answer.{remarks}"
            values = _without_changes(values, status is Status.SOLVED)
        problem.number_of_variables = problem.number_of_constraints = len(system.variables)
        problem.number_of_objectives = len(system.objectives)
    except HasChoice as refusal:
        verdict, values = _optimised(model, Study("vimodel", options, started), results, refusal)
        status, message, caveats = verdict.status, verdict.message, []
    except OutOfTime:
        status, caveats, solver.iterations = Status.TIME_LIMIT, [], 0
        message = limit(status, options).message
    if caveats:
        warning = (
            f"A fixed variable or a declared bound overrules its condition: {listed(caveats)}."
        )
        LOG.warning("vimodel: %s", warning)
        message += f" {warning}"
    problem.name, solver.name = model.name, Solver.name
    solver.time = solver.wallclock_time = time.perf_counter() - started
    solver.status = SolverStatus.ok if status is Status.SOLVED else SolverStatus.warning
    solver.termination_condition = TERMINATIONS[status]
    solver.message = solver.termination_message = f"{status}: {message}"
    return results, values


def _optimised(
    model: Any, study: Study, results: Any, refusal: HasChoice
) -> tuple[Verdict, Values]:
    """For an objective above complementarity conditions. Without any, the refusal stands."""
    try:
        with np.errstate(all="ignore"), PauseGC():
            if not (mpec := Mpec(model, study)).pairs:
                raise refusal
            verdict, values = mpec.solve()
    except OutOfTime:
        return limit(Status.TIME_LIMIT, study.options), []
    problem, results.solver.iterations = results.problem, mpec.steps
    problem.number_of_variables, problem.number_of_objectives = len(mpec.variables), 1
    problem.number_of_constraints = mpec.constraints
    return verdict, values


def _are_current(values: Values) -> bool:
    """Whether the variables hold these values already. A start is clipped, and may be polished."""
    return all(
        variable.value is None or math.isclose(variable.value, value, rel_tol=ROUNDINGS * EPS)
        for variable, value in values
    )


def _without_changes(values: Values, solved: bool) -> Values:
    """The variables' own values. Only an answer gives one to a variable that has none."""
    return [
        (variable, value if variable.value is None else variable.value)
        for variable, value in values
        if solved or variable.value is not None
    ]


def _solution(solved: bool) -> Any:
    solution = Solution()
    solution.status = SolutionStatus.optimal if solved else SolutionStatus.other
    return solution


def _load(model: Any, values: Values, solved: bool) -> None:
    """Set the values, leave all other variables stale, and note the solve for ``store_to``.

    Imported suffixes are emptied, since what they hold belongs to another solver's answer.
    """
    for suffix in model.component_objects(Suffix, active=True):
        if suffix.import_enabled():
            suffix.clear_all_values()
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if (solutions := getattr(model, "solutions", None)) is not None:
        solutions.clear(clear_symbol_maps=False)
        solutions.add_symbol_map(symbols := SymbolMap())
        solutions.add_solution(_solution(solved), id(symbols))


def _attach(results: Any, values: Values, solved: bool) -> None:
    """Store the values in the form that ``model.solutions.load_from`` reads."""
    solution, symbols = _solution(solved), SymbolMap()
    for variable, value in values:
        symbols.addSymbol(variable, name := variable.name)
        solution.variable[name] = {"Value": value}
    results.solution.insert(solution)
    results._smap = symbols
