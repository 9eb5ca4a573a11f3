"""Solving a system again, arranged another way, until all that the user wrote is true."""

import contextlib
import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import OutOfTime
from vimodel_backends.linalg.matrices import Mask, Vector
from vimodel_backends.region import Region

from ..diagnosis.residuals import quantified
from ..driver.outcome import Outcome
from ..driver.request import Request
from ..driver.session import Session
from ..errors import ModelError
from ..options import Options
from ..polish.terms import CANCELLED, DIGITS, ROUNDINGS
from ..result import Result, Status
from .breaches import Breach, breaches, misfits
from .dependence import leaves_room
from .pairing import NAMED, refusal_of
from .system import System

# A system is arranged anew at most so often.
TURNS = 3
# With an answer in hand, the search for a better one gets so many more solves than that took.
SPARE_SOLVES = 100
ENDS = Status.TIME_LIMIT, Status.INTERRUPTED


class Solution(NamedTuple):
    """``result.x`` has every unknown. ``caveats`` are false there, but were waived."""

    result: Result
    caveats: list[Breach]


class Attempts:
    """The runs on one system, which share the limits of ``options`` from the time ``started``."""

    def __init__(self, options: Options, started: float) -> None:
        self._options, self._request = options, Request(options, started)

    def solve(self, system: System) -> Solution:
        """An answer at which no declared bound overrules a condition, if one is found."""
        solution = self._least_overruled(system)
        if solution.result.status not in (Status.SOLVED, *ENDS) and self._options.max_iter:
            with contextlib.suppress(OutOfTime):
                jump = _jump_near(system, solution.result.x)
                solution.result.message += jump or _slips_at_the_start(system)
        self._request.conclude(solution.result)
        return solution

    def _least_overruled(self, system: System) -> Solution:
        first = answer = self._settle(system, math.inf)
        most = self._request.budget.solves + SPARE_SOLVES
        for _ in range(TURNS):
            system = copy.copy(system)
            overruled = {id(breach.component) for breach in answer.caveats}
            if not (answer.result.success and system.widen(overruled)):
                break
            self._request.log.say("A bound overrules a condition: looking for another answer.")
            answer = self._settle(system, most)
            if answer.result.status is Status.INTERRUPTED:
                return Solution(answer.result, [])
            if answer.result.success and len(answer.caveats) < len(first.caveats):
                first = answer
        return first

    def _settle(self, system: System, most: float) -> Solution:
        """Solve until the equations hold, and so does all that is left out."""
        tol, trouble = self._options.tol, ""
        for _ in range(TURNS + 1):
            if trouble:
                self._request.log.say("Not all that was written holds: pairing it another way.")
            outcome = self._run(system, min(most, 2 * SPARE_SOLVES) if trouble else most)
            if trouble and outcome.result.status not in (Status.SOLVED, *ENDS):
                break
            if (held := self._held_equations(system, outcome)).any():
                outcome = self._unbounded(system, held) or outcome
                held = self._held_equations(system, outcome)
            result, x, error = outcome.result, outcome.result.x, outcome.result.error()
            if not result.success:
                return Solution(result, [])
            if held.any():
                entry = int(np.argmax(held))
                trouble = trouble or (
                    f"The equation {system.functions[entry].component.name} is off by "
                    f"{abs(outcome.marginals[entry]):.1e} with {system.name(entry)} at a bound. "
                    "Widen the bound, or state the two as a pair of inequalities."
                )
                system.signs = np.where(held, -system.signs, system.signs)
            elif false := list(breaches(system, system.required(), x, error, tol)):
                trouble = trouble or (
                    f"Where the other conditions hold, {listed(false)}. An extra equation or a "
                    "plain inequality decides nothing, and must hold of itself. Pair it with a "
                    "variable in complements(), or remove it."
                )
                if not system.rearrange(x, {id(breach.component) for breach in false}):
                    break
            elif not system.is_within_declared_bounds(x):
                break
            else:
                _check_objectives(system, x, outcome.marginals)
                return Solution(result, list(breaches(system, system.waived(), x, error, tol)))
        result.status, result.message = Status.STALLED, trouble
        return Solution(result, [])

    def _unbounded(self, system: System, held: Mask) -> Outcome | None:
        """The answer without the bounds that hold equations, if it keeps them all the same."""
        free, region = copy.copy(system), system.region
        free.region = Region(*np.where(held, [[-np.inf], [np.inf]], [region.lower, region.upper]))
        self._request.log.say("A bound holds a variable whose equation is off: trying without it.")
        outcome = self._run(free, SPARE_SOLVES)
        result, inside = outcome.result, region.clip(outcome.result.x)
        allowed = self._options.tol or ROUNDINGS * result.error()
        if result.success and (np.abs(inside - result.x) <= allowed).all():
            result.x = inside
            return outcome
        return outcome if result.status is Status.INTERRUPTED else None

    def _run(self, system: System, most: float) -> Outcome:
        with self._request.budget.capped(most):
            own = slice(system.start.size)  # the unknowns of kinks come after
            outcome = Session().run(system.model(), self._request, lambda x: x[own].copy())
        return outcome._replace(marginals=outcome.marginals[own])

    def _held_equations(self, system: System, outcome: Outcome) -> Mask:
        """A bound may hold a variable whose equation is not zero. That solves another problem."""
        pushes = np.abs(outcome.marginals) * [item.is_equation for item in system.functions]
        if not (outcome.result.success and pushes.any()):
            return np.zeros(pushes.size, bool)
        lifted, point = outcome.lifted, outcome.pair.point
        slopes = lifted.magnitudes(lifted.jacobian(point, lambda: None))
        doubt = np.minimum(outcome.error, CANCELLED * np.abs(point))
        return pushes > (self._options.tol or ROUNDINGS * (slopes @ doubt)[: pushes.size])


def _jump_near(system: System, x: Vector) -> str:
    """A sentence on the branch whose test is nearest to turning at x, among those that jump."""
    if not system.branches:
        return ""
    tests = system.tape_of([row for _, _, row in system.branches])
    branches = system.tape_of([row + side for _, _, row in system.branches for side in (1, 2)])
    value, slopes = tests.value(x), system.slopes(tests, x)
    terms = abs(slopes) @ np.abs(x) + np.abs(value)
    for place in np.argsort(np.abs(value) / np.where(terms > 0, terms, 1.0))[:NAMED].tolist():
        normal = slopes[[place]].toarray().ravel()
        if not normal.any():
            continue
        at_switch = x - value[place] * normal / (normal @ normal)
        upper, lower = branches.value(at_switch)[2 * place : 2 * place + 2]
        if abs(upper - lower) > DIGITS * (abs(upper) + abs(lower)):
            owner, test, _ = system.branches[place]
            return (
                f" In {owner.name}, Expr_if jumps by {abs(upper - lower):.3g} where {test} turns. "
                "There may be no answer on either side of that jump."
            )
    return ""


def _slips_at_the_start(system: System) -> str:
    """A start that meets most conditions is a benchmark. A slip shows there, but not at the end."""
    stated = system.stated()
    off = misfits(system, stated, system.start)
    if not (system.start.any() and 0 < 2 * len(off) <= len(stated)):
        return ""
    return f" At the start, most conditions held, so look first at those off: {quantified(off)}."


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
