"""Solving a flat model, once or again with new data."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.interior import Interior
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.work import Work

from ..errors import ModelError
from ..iterate import Iterate
from ..options import Options
from ..reduction.lifting import Lifted
from ..reduction.model import Model
from ..reduction.scaling import Scaling
from ..result import Result, Status
from ..verdict.diagnosis import digits
from .monitor import Monitor
from .report import describe, print_summary
from .run import Run, WarmStart
from .stage import SMALL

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
    """Between solves it keeps the lifting, the units, the backends' cache and the last answer."""

    def __init__(self, diagnose: bool = True) -> None:
        self._diagnose = diagnose
        self._cache: dict[str, Any] = {}
        self._lifted: Lifted | None = None
        self._last: WarmStart | None = None

    def explain(self, model: Model, options: Options) -> str:
        """The sizes, the lifting, and the choice of backend."""
        lifted = Lifted(model)
        with np.errstate(all="ignore"):
            jacobian = lifted.jacobian(lifted.region.project(lifted.start()), lambda: None)
        return describe(lifted, jacobian, options)

    def solve(self, model: Model, options: Options, shaped: Callable[[Vector], Vector]) -> Outcome:
        """Solve from the model's start. ``shaped`` turns a flat x into ``result.x``."""
        started, model.errors.last = time.perf_counter(), None
        deadline = started + options.time_limit
        work = Work(0, 0, deadline, options.dense_limit, self._cache, options.verbose)
        self._lifted = Lifted(model, self._lifted)
        last, self._last = self._last, None
        monitor = Monitor(options, started, shaped)
        auxiliary = partial(_solve_auxiliary, options, work) if self._diagnose else None
        run = Run(self._lifted, options, work, monitor, auxiliary)
        # Overflow is expected far from the answer, and is handled where it shows.
        with np.errstate(all="ignore"):
            verdict, pair = run.execute(last if last and last.fits(self._lifted) else None)
        if solved := verdict.status is Status.SOLVED:
            self._last = WarmStart(pair, run.stage.scaling)
        stats, lifted = run.evaluator.stats, run.evaluator.lifted
        stats.factorisations, stats.inner_iterations = work.factorisations, work.inner_iterations
        stats.total_seconds = time.perf_counter() - started
        held, error = monitor.answers.held, np.full(lifted.size, np.nan)
        result = Result(
            shaped(pair.point[: lifted.primal]),
            verdict.status,
            verdict.message + ("" if solved else model.errors.quoted()),
            pair.residual,
            run.backend.name,
            monitor.solves,
            stats,
            monitor.history,
            ergodic=monitor.ergodic,
            _path=monitor.path,
        )
        if held and held.error is not None and solved:
            error, result._digits = held.error, digits(held.share)
            result._error = np.abs(shaped(error[: lifted.primal]))
        if options.verbose:
            print_summary(result)
        model.errors.last = None  # its traceback would keep the run alive
        multipliers = lifted.multipliers(pair.point, pair.normal)
        scaling = run.stage.scaling if solved and options.method.adapts else None
        marginals = lifted.marginals(pair, solved)
        return Outcome(result, pair, multipliers, marginals, lifted, scaling, self._cache, error)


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
