"""Solving a flat model, once or again with new data."""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.errors import OutOfTime
from vimodel_backends.interior import Interior
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.work import Work

from ..errors import ModelError
from ..iterate import Iterate
from ..options import Options
from ..printing import print_summary
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.model import Model, distance_from
from ..reduction.scaling import Scaling
from ..result import Iteration, Result, Stats, Status
from ..verdict.diagnosis import Verdict, digits, solved
from .answers import Answers
from .dispatch import describe
from .monitor import Monitor
from .presolving import presolved_start, reductions
from .run import Run
from .stage import SMALL
from .warm import WarmStart

# The budget of a diagnosis: in early answers, or else in whole subproblems.
EARLY_ANSWERS, WHOLE_SUBPROBLEMS = 150, 12


class Outcome(NamedTuple):
    """A result, its lifted pair, the multipliers of the model's constraints, and x's marginals.

    ``scaling`` is that in which an answer was found, if the method equilibrates. ``cache`` is
    the backends'. ``error`` is that of each entry of the pair's point, or NaN.
    """

    result: Result
    pair: Iterate
    multipliers: Vector
    marginals: Vector
    lifted: Lifted
    scaling: Scaling | None
    cache: dict[str, Any]
    error: Vector


class Session:
    """Between solves it keeps the lifting, units and cache, the first start and the last answer."""

    def __init__(self, diagnose: bool = True) -> None:
        self._diagnose = diagnose
        self._work = Work()
        self._lifted: Lifted | None = None
        self._last: WarmStart | None = None
        self._first = self._strayed = np.zeros(0)

    def explain(self, model: Model, options: Options) -> str:
        """The sizes, the lifting, and the choice of backend."""
        lifted = Lifted(model)
        with np.errstate(all="ignore"):
            jacobian = lifted.jacobian(lifted.region.project(lifted.start()), lambda: None)
            small = reductions(lifted, options)
        return describe(lifted, jacobian, options) + (
            f"\nPresolve removes {small}" if small else ""
        )

    def solve(self, model: Model, options: Options, shaped: Callable[[Vector], Vector]) -> Outcome:
        """Solve from the model's start. ``shaped`` turns a flat x into ``result.x``."""
        started, model.errors.last, work = time.perf_counter(), None, self._work
        work.renew(started + options.time_limit, options.dense_limit, options.verbose)
        self._lifted = lifted = Lifted(model, self._lifted)
        last, self._last = self._last if self._last and self._last.fits(lifted) else None, None
        evaluator, monitor = Evaluator(lifted, Stats(), work), Monitor(options, started, shaped)
        # Overflow is expected far from the answer, and is handled where it shows.
        with np.errstate(all="ignore"):
            short = last and options.are_plain() and not lifted.conflict
            if last and short and (held := last.refined(evaluator)):
                verdict, pair, self._last, backend = solved(held), held.pair, last, last.backend
                monitor.history.append(Iteration(0, pair.residual, 0.0, math.nan, "start", 0.0))
            else:
                run, verdict, pair = self._run(evaluator, monitor, options, last)
                held, backend, lifted = monitor.answers.held, run.backend.name, run.evaluator.lifted
        stats, success = evaluator.stats, verdict.status is Status.SOLVED
        stats.factorisations, stats.inner_iterations = work.factorisations, work.inner_iterations
        stats.total_seconds = time.perf_counter() - started
        x, error = shaped(pair.point[: lifted.primal]), np.full(lifted.size, np.nan)
        message = verdict.message + ("" if success else model.errors.quoted())
        result = Result(x, verdict.status, message, pair.residual, backend, monitor.solves, stats)
        result.history, result.ergodic = monitor.history, monitor.ergodic
        result._path = monitor.path
        if success and held and held.error is not None:
            error, result._digits = held.error, digits(held.share)
            result._error = np.abs(shaped(error[: lifted.primal]))
        if options.verbose:
            print_summary(result)
        model.errors.last = None  # its traceback would keep the run alive
        multipliers = lifted.multipliers(pair.point, pair.normal)
        scaling = self._last.scaling if self._last and options.method.adapts else None
        if scaling and not lifted.affine:  # only a refinement shows whether they still tell slopes
            scaling = refined.faces.scaling if (refined := monitor.answers.refinement) else None
        marginals = lifted.marginals(pair, success)
        return Outcome(result, pair, multipliers, marginals, lifted, scaling, work.cache, error)

    def _run(
        self, evaluator: Evaluator, monitor: Monitor, options: Options, last: WarmStart | None
    ) -> tuple[Run, Verdict, Iterate]:
        """Presolve, run the method, and keep what the next solve can use."""
        work, lifted = self._work, evaluator.lifted
        auxiliary = partial(_solve_auxiliary, options, work) if self._diagnose else None
        run, start = Run(evaluator, options, work, monitor, auxiliary), last.pair if last else None
        if np.array_equal(lifted.start()[: lifted.primal], self._strayed):  # it is far along a ray
            start = Iterate(self._first, 0 * self._first, 0 * self._first)
        wanted = self._diagnose and (not last or last.presolved)
        if small := reductions(lifted, options) if wanted else None:
            work.log(f"Presolve has removed {small}. What is left:")
            start = presolved_start(small, evaluator, monitor, options, work, start) or start
        verdict, pair = run.execute(start, last.scaling if last else None)
        given = run.evaluator.lifted.start()
        cold = self._first = self._first if self._first.size == given.size else given
        if verdict.status is Status.STALLED and options.method.adapts and (cold != given).any():
            work.log("That start may be a poor one. From the start of the first solve:")
            monitor.answers = Answers(options.tol)
            with contextlib.suppress(ModelError):  # F may no longer be finite there
                again = Run(evaluator, options, work, monitor, None)
                second, end = again.execute(Iterate(cold, 0 * cold, 0 * cold))
                if second.status in (Status.SOLVED, Status.INTERRUPTED):
                    run, verdict, pair = again, second, end
        if verdict.status is Status.NO_SOLUTION:
            self._strayed = pair.point[: lifted.primal].copy()
        elif verdict.status is Status.SOLVED:
            factors = monitor.answers.refinement if options.are_plain() else None
            self._last = WarmStart(pair, run.stage.scaling, run.backend.name, factors, bool(small))
        elif lifted.model.irregular and verdict.status in (Status.STALLED, Status.NOT_MONOTONE):
            verdict = _linear_contradiction(lifted.model, options, work) or verdict
        return run, verdict, pair


def _linear_contradiction(model: Model, options: Options, work: Work) -> Verdict | None:
    """Of a set that moves or is not convex, only the fixed linear part can be proved empty."""
    linear = Model(
        distance_from(model.start), model.start, model.region, model.rows, name=model.name
    )
    with contextlib.suppress(OutOfTime):
        limits = Options(time_limit=work.seconds_left(), dense_limit=options.dense_limit)
        result = Session().solve(linear, limits, np.copy).result
        if result.status in (Status.INFEASIBLE, Status.INTERRUPTED):
            return Verdict(result.status, result.message)
    return None


def _solve_auxiliary(options: Options, work: Work, model: Model, tol: float | None) -> Iterate:
    """Solve a problem that the diagnosis poses. It never gives the user's answer."""
    backend = options.backend if model.region.size > SMALL else None
    if backend and backend.refusal(Structure(model.region)):
        backend = None
    budget = WHOLE_SUBPROBLEMS if backend and not isinstance(backend, Interior) else EARLY_ANSWERS
    limits = Options(
        backend,
        tol=tol,
        max_iter=budget,
        time_limit=work.seconds_left(),
        dense_limit=options.dense_limit,
    )
    try:
        result, pair, *_ = Session(diagnose=False).solve(model, limits, np.copy)
    except ModelError:  # it is too large, or not finite at its start, and so proves nothing
        return Iterate(model.start, 0 * model.start, 0 * model.start)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return pair
