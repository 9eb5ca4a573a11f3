"""The runs behind one solve of a CVXPY model: directly lifted and, if that is slow, with cones."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.convex import Cvxpy
from vimodel_backends.linalg.matrices import EPS, Vector, largest, norm, probe
from vimodel_backends.work import Work

from ...driver.outcome import Outcome
from ...driver.request import Request
from ...driver.session import Session
from ...errors import ModelError
from ...methods import globalisation
from ...options import Options
from ...polish.terms import FEWEST_DIGITS, ROUNDINGS
from ...reduction.evaluation import Evaluator
from ...reduction.model import Choosers
from ...reduction.own_curvature import negative_curvatures
from ...reduction.scaling.equilibration import scaling_at
from ...reduction.scaling.problem import ScaledProblem
from ...result import Result, Stats, Status
from ..compiling.compiled import Compiled, compile_declaration

# Statuses that a missing derivative can cause.
UNDECIDED = (Status.STALLED, Status.NOT_MONOTONE, Status.ITERATION_LIMIT)
# Those of a further run that take the place of an answer.
SETTLED = (Status.SOLVED, Status.INTERRUPTED)
# Nearly every run that needs no cones is over after so many solves.
BRIEF = 100
# A saddle is left at most so often, by this share of the point.
ESCAPES, ASIDE = 2, 0.2


class Attempt(NamedTuple):
    """One run: what was solved, and what came of it."""

    compiled: Compiled
    outcome: Outcome

    @property
    def result(self) -> Result:
        """The run's result."""
        return self.outcome.result


def best_attempt(
    compiled: Compiled, session: Session, options: Options, start: Vector | None = None
) -> Attempt:
    """All the runs of one solve, which share its limits and its log."""
    request = Request(options)
    if compiled.has_edge and options.method.adapts:
        best = _in_either_form(compiled, session, request, start)
    else:
        best = _attempt(compiled, session, request, start)
    if compiled.declaration.nlp and options.method.adapts:
        best = _off_saddles(best, request)
    request.conclude(best.result)
    return best


def _off_saddles(best: Attempt, request: Request) -> Attempt:
    """A run that ends at a saddle is followed by one from further down."""
    for _ in range(ESCAPES):
        if not (best.result.success and (found := way_down(best))):
            break
        request.log.say("A player is at a saddle point: solving again from further down.")
        again = _attempt(best.compiled, Session(), request, found[1], 2 * BRIEF)
        if again.result.status in SETTLED:
            best = again
    return best


def way_down(
    attempt: Attempt, choosers: Choosers | None = None, hold_touched: bool = False
) -> tuple[int, Vector] | None:
    """A player with negative curvature at an answer, and a point along it for that player.

    The options are those of ``negative_curvatures``.
    """
    lifted, pair = attempt.outcome.lifted, attempt.outcome.pair
    attempt.compiled.load()
    with np.errstate(all="ignore"):
        evaluator = Evaluator(lifted, Stats(), Work())
        if evaluator.jacobian(pair.point) is None:
            return None
        scaling = scaling_at(evaluator, pair, local=False)
        at = ScaledProblem(evaluator, scaling, pair.point).scaled(pair)
        found = negative_curvatures(lifted, scaling, at, False, choosers, hold_touched)
        for player, entries, _, direction in found:
            ways = np.zeros((2, lifted.size))
            ways[:, entries] = np.outer([1, -1], direction())
            ways *= ASIDE * max(largest(at.point[entries]), 1.0)
            ends = [lifted.region.clip((at.point + way) * scaling.units) for way in ways]
            return player, max(ends, key=lambda end: norm((end - pair.point) / scaling.units))
    return None


def _in_either_form(
    compiled: Compiled, session: Session, request: Request, start: Vector | None
) -> Attempt:
    """Where atoms have edges, a slow run gives way to one with cones, and is then taken up."""
    first = last = _attempt(compiled, session, request, start, BRIEF)
    if first.result.status not in UNDECIDED or request.budget.exhausted():
        return first
    was_globalising = any(row.kind in globalisation.KINDS for row in request.log.history)
    best = _with_cones(compiled, request) or first
    if best.result.success:  # a cone can hide the error of its smallest entry, and an atom cannot
        request.log.say("Confirming that answer with the atoms as they were written.")
        start = compiled.start_at(best.outcome.pair.point)
        last = _attempt(compiled, Session(), request, start, BRIEF)
        if last.result.status in SETTLED or _is_smooth_at(first, best.outcome):
            best = last
    if best is last and last.result.status is Status.ITERATION_LIMIT:
        request.log.say("Going on with the atoms as they were written.")
        # Globalisation needs the user's own start.
        resumed = None if was_globalising else last.outcome.pair.point
        best = _attempt(compiled, Session(), request, resumed)
    return best


def _with_cones(compiled: Compiled, request: Request) -> Attempt | None:
    """A run with cones in place of the atoms that have edges, if it comes to a verdict."""
    options = request.options
    request.log.say("An atom may have no derivative at the answer: trying cones in its place.")
    try:
        kinds = (options.backend or Cvxpy()).kinds
        conic = compile_declaration(compiled.declaration, options.dense_limit, kinds)
        attempt = _attempt(conic, Session(), request, None, 2 * BRIEF)
    except ModelError:  # the backend may take no such cones
        return None
    return None if attempt.result.status in (*UNDECIDED, Status.TIME_LIMIT) else attempt


def _is_smooth_at(direct: Attempt, conic: Outcome) -> bool:
    """Whether the atoms keep their slopes all around an answer, and so could have confirmed it."""
    lifted, slopes = direct.outcome.lifted, []
    zeros = EPS * largest(conic.pair.point) * (conic.pair.point == 0)
    blur = ROUNDINGS * (conic.error + zeros) * probe(zeros.size)
    if not np.isfinite(blur).all():
        return False
    with np.errstate(all="ignore"):
        for point in (conic.pair.point + blur, conic.pair.point - 2 * blur):
            z = np.append(direct.compiled.start_at(point), np.zeros(lifted.size - lifted.primal))
            slopes.append(lifted.jacobian(z, lambda: None) @ probe(z.size))
        return bool((np.abs(slopes[0] - slopes[1]) <= FEWEST_DIGITS * np.abs(slopes[0])).all())


def _attempt(
    compiled: Compiled,
    session: Session,
    request: Request,
    start: Vector | None,
    solves: float = math.inf,
) -> Attempt:
    model = compiled.model()
    if start is not None:
        model = replace(model, start=start[: model.start.size])
    with request.budget.capped(solves):
        return Attempt(compiled, session.run(model, request, compiled.shaped))
