"""The runs behind one solve of a CVXPY model: directly lifted and, if that is slow, with cones."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.convex import Cvxpy
from vimodel_backends.linalg.matrices import EPS, Vector, largest, norm, probe
from vimodel_backends.work import Work

from ...driver.session import Outcome, Session
from ...errors import ModelError
from ...methods import rescue
from ...options import Options
from ...reduction.evaluation import Evaluator
from ...reduction.own_curvature import bends
from ...reduction.scaled import ScaledProblem
from ...reduction.units import units_at
from ...result import Result, Stats, Status, join_runs
from ...verdict.diagnosis import limit
from ...verdict.terms import FEWEST_DIGITS, ROUNDINGS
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
    """With ``nlp``, a run that ends at a saddle is followed by one from further down."""
    best = _in_either_form(compiled, session, options, start)
    for _ in range(ESCAPES * (compiled.declaration.nlp and options.method.adapts)):
        if not (best.result.success and (found := way_down(best))):
            break
        left = _after(best.result, options, 2 * BRIEF)
        again = _attempt(best.compiled, Session(), left, found[1])
        best = _joined(best, again, again.result.status in SETTLED)
    return best


def way_down(attempt: Attempt) -> tuple[int, Vector] | None:
    """A player who has no local minimum at an answer, and a better point for that player."""
    lifted, pair = attempt.outcome.lifted, attempt.outcome.pair
    attempt.compiled.load()
    with np.errstate(all="ignore"):
        evaluator = Evaluator(lifted, Stats(), Work())
        if evaluator.jacobian(pair.point) is None:
            return None
        scaling = units_at(evaluator, pair, local=False)
        at = ScaledProblem(evaluator, scaling, pair.point).scaled(pair)
        for player, entries, _, direction in bends(lifted, scaling, at):
            ways = np.zeros((2, lifted.size))
            ways[:, entries] = np.outer([1, -1], direction())
            ways *= ASIDE * max(largest(at.point[entries]), 1.0)
            ends = [lifted.region.clip((at.point + way) * scaling.units) for way in ways]
            return player, max(ends, key=lambda end: norm((end - pair.point) / scaling.units))
    return None


def _in_either_form(
    compiled: Compiled, session: Session, options: Options, start: Vector | None
) -> Attempt:
    """Where atoms have edges, a slow run gives way to one with cones, and is then taken up."""
    if not (compiled.has_edge and options.method.adapts):
        return _attempt(compiled, session, options, start)
    best = first = _attempt(compiled, session, options.after(0, 0.0, BRIEF), start)
    cut_short = best.result.status is Status.ITERATION_LIMIT
    if best.result.status not in UNDECIDED or best.result.subproblem_solves >= options.max_iter:
        return best
    rescuing = any(row.kind in rescue.KINDS for row in best.result.history)
    with contextlib.suppress(ModelError):  # the backend may take no such cones
        kinds = (options.backend or Cvxpy()).kinds
        conic = compile_declaration(compiled.declaration, options.dense_limit, kinds)
        second = _attempt(conic, Session(), _after(best.result, options, 2 * BRIEF))
        best = _joined(best, second, second.result.status not in (*UNDECIDED, Status.TIME_LIMIT))
    if best.result.success:  # a cone can hide the error of its smallest entry, and an atom cannot
        start = compiled.start_at(best.outcome.pair.point)
        last = _attempt(compiled, Session(), _after(best.result, options, BRIEF), start)
        counts = last.result.status in SETTLED or _is_smooth_at(first, best.outcome)
        best = _joined(best, last, counts)
        cut_short = last.result.status is Status.ITERATION_LIMIT
    if best.compiled is compiled and cut_short:
        resumed = None if rescuing else best.outcome.pair.point  # a rescue needs the user's start
        best = _joined(
            best, _attempt(compiled, Session(), _after(best.result, options), resumed), True
        )
    if best.result.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
        best.result.message = limit(best.result.status, options).message
    return best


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
    compiled: Compiled, session: Session, options: Options, start: Vector | None = None
) -> Attempt:
    model = compiled.model()
    if start is not None:
        model = replace(model, start=start[: model.start.size])
    return Attempt(compiled, session.solve(model, options, compiled.shaped))


def _after(spent: Result, options: Options, most: float = math.inf) -> Options:
    return options.after(spent.subproblem_solves, spent.stats.total_seconds, most)


def _joined(first: Attempt, second: Attempt, second_counts: bool) -> Attempt:
    kept = second if second_counts else first
    join_runs(first.result, second.result, into=kept.result)
    return kept
