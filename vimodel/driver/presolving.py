"""A start for a run, from the answer of its presolved problem."""

import contextlib

import numpy as np

from vimodel_backends.errors import OutOfTime
from vimodel_backends.work import Work

from ..errors import ModelError
from ..iterate import Iterate
from ..options import Options
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.presolve import Presolved, presolved
from ..result import PATH_SIZE, Status
from .monitor import Monitor
from .run import Run

USEFUL = Status.SOLVED, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED


def reductions(lifted: Lifted, options: Options) -> Presolved | None:
    """There are none if a callback or a plot follows the steps, or the method is the paper's."""
    watched = options.callback or lifted.primal <= PATH_SIZE
    projects = lifted.model.projected and options.backend and "projection" in options.backend.kinds
    return presolved(lifted) if options.method.adapts and not (watched or projects) else None


def presolved_start(
    small: Presolved,
    evaluator: Evaluator,
    monitor: Monitor,
    options: Options,
    work: Work,
    warm: Iterate | None,
) -> Iterate | None:
    """Any failure is left for the run on the whole problem to find, and to name the parts of."""
    with contextlib.suppress(ModelError, OutOfTime):
        z = multipliers = np.zeros(0)
        if reduced := small.reduce():
            if warm:
                point = small.forward(reduced, warm.point)
                warm = Iterate(point, 0 * point, 0 * point)
            with monitor.branch() as inner:
                verdict, pair = Run(evaluator.fresh(reduced), options, work, inner, None).execute(
                    warm
                )
            monitor.interrupted = verdict.status is Status.INTERRUPTED
            if verdict.status not in USEFUL or (inner.gave_up and not inner.answers.held):
                return None
            z = pair.point[: reduced.primal]
            multipliers = reduced.multipliers(pair.point, pair.normal)
        point = small.back(z, multipliers)
        return Iterate(point, 0 * point, 0 * point)
    return None
