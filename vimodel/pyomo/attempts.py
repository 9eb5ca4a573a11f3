"""Solving a system again, arranged another way, until all that the user wrote is true."""

import copy
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from ..driver.session import Outcome, Session
from ..errors import ModelError
from ..options import Options
from ..result import Result, Status, join_runs
from ..verdict.diagnosis import limit
from ..verdict.terms import ROUNDINGS
from .checking import Breach, breaches
from .dependence import leaves_room
from .pairing import NAMED, refusal_of
from .system import System

# A system is arranged anew at most so often.
TURNS = 3
# With an answer in hand, the search for a better one gets so many more solves than that took.
SPARE_SOLVES = 100
LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
ENDS = *LIMITS, Status.INTERRUPTED


class Answer(NamedTuple):
    """``result.x`` has every unknown. ``caveats`` are false there, but were waived."""

    result: Result
    caveats: list[Breach]


class Attempts:
    """The solves of one system, which share the limits of ``options`` from the time ``started``."""

    def __init__(self, options: Options, started: float) -> None:
        self._options, self._started = options, started
        self._earlier: Result | None = None

    def solve(self, system: System) -> Answer:
        """An answer at which no declared bound overrules a condition, if one is found."""
        first = answer = self._settle(system, self._options.max_iter)
        most = first.result.subproblem_solves + SPARE_SOLVES
        for _ in range(TURNS):
            system = copy.copy(system)
            if not (
                answer.result.success and system.widen({id(b.component) for b in answer.caveats})
            ):
                break
            answer = self._settle(system, most)
            if answer.result.status is Status.INTERRUPTED:
                return Answer(answer.result, [])
            if answer.result.success and len(answer.caveats) < len(first.caveats):
                first = answer
        assert self._earlier is not None
        first.result.subproblem_solves = self._earlier.subproblem_solves
        return first

    def _settle(self, system: System, most: int) -> Answer:
        """Solve until the equations hold, and so does all that is left out."""
        tol, trouble = self._options.tol, ""
        for _ in range(TURNS + 1):
            outcome = self._run(system, most)
            if trouble and outcome.result.status not in (Status.SOLVED, *ENDS):
                break
            result, x, error = outcome.result, outcome.result.x, outcome.error
            if not result.success:
                return Answer(result, [])
            if (held := self._held_equations(system, outcome)).any():
                entry = int(np.argmax(held))
                trouble = (
                    f"The equation {system.functions[entry].component.name} is off by "
                    f"{abs(outcome.marginals[entry]):.1e} with {system.name(entry)} at a bound. "
                    "Widen the bound, or state the two as a pair of inequalities."
                )
                system.signs = np.where(held, -system.signs, system.signs)
            elif false := list(breaches(system, system.required(), x, error, tol)):
                trouble = (
                    f"The other conditions determine every variable, and there {listed(false)}. "
                    "An extra equation or a plain inequality must hold of itself. Pair it with a "
                    "variable of its own in complements(), or remove it."
                )
                if not system.rearrange(x, {id(breach.component) for breach in false}):
                    break
            elif not system.is_within_declared_bounds(x):
                trouble = "The answer is outside the declared bounds."
                break
            else:
                _check_objectives(system, x, outcome.marginals)
                return Answer(result, list(breaches(system, system.waived(), x, error, tol)))
        result.status, result.message = Status.STALLED, trouble
        return Answer(result, [])

    def _run(self, system: System, most: int) -> Outcome:
        options, earlier = self._options, self._earlier
        model, solves = system.model(), earlier.subproblem_solves if earlier else 0
        left = options.after(solves, time.perf_counter() - self._started, most)
        outcome = Session().solve(model, left, np.copy)
        self._earlier = result = outcome.result
        if earlier:
            join_runs(earlier, result, into=result)
        if result.status in LIMITS:
            result.message = limit(result.status, options).message
        return outcome

    def _held_equations(self, system: System, outcome: Outcome) -> Vector:
        """A bound may hold a variable whose equation is not zero. That solves another problem."""
        pushes = np.abs(outcome.marginals) * [item.is_equation for item in system.functions]
        if not pushes.any():
            return pushes
        lifted = outcome.lifted
        slopes = lifted.magnitudes(lifted.jacobian(outcome.pair.point, lambda: None))
        return pushes > (self._options.tol or ROUNDINGS * (slopes @ outcome.error))


def _check_objectives(system: System, x: Vector, marginals: Vector) -> None:
    """A square system can still be singular, as one without a numeraire is."""
    for objective, row in system.objectives:
        gradient = system.slopes(system.tape_of([row]), x).toarray().ravel()
        if gradient.any() and leaves_room(system.face(x, marginals != 0), gradient):
            raise ModelError(refusal_of(objective))


def listed(false: Iterable[Breach]) -> str:
    """The first few of some breaches, as a phrase."""
    items = [str(breach) for breach in false]
    more = f", and {len(items) - NAMED} more are false" * (len(items) > NAMED)
    return ", ".join(items[:NAMED]) + more
