"""What a run comes to: its answer, or its best point with the cause of its failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.errors import OutOfTime, SubproblemError
from vimodel_backends.linalg.matrices import Vector

from ..diagnosis import messages, remarks
from ..diagnosis.causes import faulty_function
from ..diagnosis.messages import Verdict
from ..options import DEFAULT_MAX_ITER
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.factors import Scaling
from ..result import Result, Status
from ..verdict.certificate import Certificate
from . import dispatch
from .answers import Answers
from .budget import LIMITS, End
from .run import Run


class Outcome(NamedTuple):
    """A result, its lifted point, the multipliers of the model's constraints, and x's marginals.

    ``scaling`` is that in which the answer was checked. ``cache`` is the backends'. ``error`` is
    that of each entry of the lifted point, or NaN. ``verdict`` has the message without remarks.
    """

    result: Result
    pair: Iterate
    multipliers: Vector
    marginals: Vector
    lifted: Lifted
    scaling: Scaling | None
    cache: dict[str, Any]
    error: Vector
    verdict: Verdict


def outcome_of(run: Run) -> Outcome:
    """The outcome of a run whose plan has been followed."""
    lifted, answer = run.evaluator.lifted, run.answers.best
    verdict, pair = (messages.solved(lifted, answer), answer.pair) if answer else _failure(run)
    message = " ".join([verdict.message, *_remarks(run, pair)])
    x = run.view.shaped(pair.point[: lifted.primal])
    result = Result(x, verdict.status, message, pair.residual, _backend_name(run))
    outcome = _completed(result, pair, answer, run.evaluator, run.view.shaped, verdict)
    return outcome._replace(scaling=_scaling(run, answer)) if answer else outcome


def outcome_at(
    evaluator: Evaluator, answer: Certificate, shaped: Callable[[Vector], Vector], backend: str
) -> Outcome:
    """That of an answer which no run has found."""
    verdict, pair = messages.solved(evaluator.lifted, answer), answer.pair
    message = " ".join([verdict.message, *remarks.on_answer(evaluator, answer)])
    x = shaped(pair.point[: evaluator.lifted.primal])
    result = Result(x, verdict.status, message, pair.residual, backend)
    return _completed(result, pair, answer, evaluator, shaped, verdict)


def _completed(
    result: Result,
    pair: Iterate,
    answer: Certificate | None,
    evaluator: Evaluator,
    shaped: Callable[[Vector], Vector],
    verdict: Verdict,
) -> Outcome:
    lifted, error = evaluator.lifted, np.full(pair.point.size, np.nan)
    if answer and answer.error is not None:
        error = answer.error
        result._digits = messages.digits(answer.relative_error)
        result._error = np.abs(shaped(error[: lifted.primal]))
    multipliers = lifted.multipliers(pair.point, pair.normal)
    marginals = lifted.marginals(pair, result.success)
    cache = evaluator.work.cache
    return Outcome(result, pair, multipliers, marginals, lifted, None, cache, error, verdict)


def _remarks(run: Run, pair: Iterate) -> list[str]:
    """There are none on a problem of vimodel's own. Ctrl-C or a limit loses only the remarks."""
    if run.auxiliary is None:
        return []
    try:
        if run.answers.best:
            return remarks.on_answer(run.evaluator, run.answers.best)
        return remarks.on_failure(run.evaluator, pair)
    except (KeyboardInterrupt, OutOfTime, SubproblemError):
        return []


def _scaling(run: Run, answer: Certificate) -> Scaling | None:
    if not run.options.method.adapts or answer.error is None:
        return None
    if answer.newton:
        return answer.newton.faces.scaling
    if not run.evaluator.lifted.affine:
        return None
    if run.has_begun:
        return run.search.context.scaling
    return run.memory.face.scaling_of(run.evaluator) if run.memory.face else None


def _backend_name(run: Run) -> str:
    if run.served_by:
        return run.served_by
    if run.has_begun:
        return run.backend.name
    if run.answers.best:
        return run.memory.backend
    return dispatch.choose(Structure(run.evaluator.lifted.region), run.options.backend).name


def _failure(run: Run) -> tuple[Verdict, Iterate]:
    """The most specific cause that the evidence supports, and the best point."""
    try:
        try:
            verdict = run.failure or _cause(run)
        except OutOfTime:
            verdict = messages.limit(Status.TIME_LIMIT, run.options)
        last = run.best_point(may_evaluate=run.end is not End.INTERRUPTED)
    except KeyboardInterrupt:
        verdict = messages.limit(Status.INTERRUPTED, run.options)
        last = run.best_point(may_evaluate=False)
    message = verdict.message + run.evaluator.lifted.model.errors.quoted()
    candidates = [last, *run.earlier]
    if run.evaluator.lifted.model.kinks and verdict.status is not Status.INTERRUPTED:
        candidates = [run.evaluator.as_written(pair) or pair for pair in candidates]
    best = min(candidates, key=lambda pair: pair.residual)
    return Verdict(verdict.status, message), best


def _cause(run: Run) -> Verdict:
    if run.end in (End.TIME_LIMIT, End.INTERRUPTED, End.CAPPED) or (run.end and run.served_by):
        return messages.limit(LIMITS[run.end], run.options)
    trail = run.search.trail
    fault = faulty_function(trail, run.answers.fault)
    has_tried_enough = run.end is End.STALLED or run.options.max_iter >= DEFAULT_MAX_ITER
    if has_tried_enough and not fault and (verdict := run.diagnosis.cause(trail)):
        return verdict
    if run.end is End.ITERATION_LIMIT:
        advice = messages.limit(Status.ITERATION_LIMIT, run.options).message
        return Verdict(Status.ITERATION_LIMIT, f"{fault} {advice}".strip())
    fault = fault or _tight_tolerance(run) or run.answers.fault
    return Verdict(Status.STALLED, fault or run.diagnosis.stall(trail, run.search.context.failure))


def _tight_tolerance(run: Run) -> str:
    """The message for a ``tol`` that an answer by the default checks does not meet."""
    if run.options.tol is None:
        return ""
    answers = Answers(tol=None)
    answers.examine_best(run.search.context, run.search.screen)
    found = answers.best
    return messages.tight_tolerance(found, run.best_point(), run.options.tol) if found else ""
