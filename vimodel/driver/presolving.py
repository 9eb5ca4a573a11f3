"""The step of the plan that finds a start by solving the presolved problem."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from vimodel_backends.errors import OutOfTime
from vimodel_backends.linalg.matrices import Vector

from ..errors import ModelError
from ..options import Options
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.presolve.reduced import Presolved, presolved
from ..result import PATH_SIZE
from . import steps
from .budget import LIMITS, End
from .run import Run
from .start import Memory, Start


def reductions(lifted: Lifted, options: Options) -> Presolved | None:
    """There are none for the paper's method, for a problem that plots show, or for projections."""
    projects = lifted.model.projected and options.backend and "projection" in options.backend.kinds
    if not options.method.adapts or lifted.primal <= PATH_SIZE or projects:
        return None
    return presolved(lifted)


def may_presolve(run: Run) -> bool:
    return run.auxiliary is not None and run.memory.may_presolve


def presolve(run: Run) -> None:
    """Any failure is left for the whole problem, whose parts a message can name."""
    small = reductions(run.evaluator.lifted, run.options)
    run.memory.may_presolve = small is not None
    if small is None:
        return
    run.log.say(f"Presolve has removed {small}. What is left:")
    with contextlib.suppress(ModelError):
        reduced = small.reduce()
        point = _solution(run, small, reduced) if reduced else small.back(*np.zeros((2, 0)))
        if point is None:
            run.log.say("The presolved problem is slow: solving the whole one.")
        else:
            run.start = Start(Iterate.bare(point), warm=True, scaling=run.start.scaling)


def _solution(run: Run, small: Presolved, reduced: Lifted) -> Vector | None:
    """The whole problem's point for the smaller one's answer, or its best point at a limit."""
    view = replace(run.view, restored=partial(small.restored, reduced))
    inner = Run(run.evaluator.fresh(reduced), run.request, run.work, view, Memory(), None)
    if run.start.warm:
        inner.start = Start(Iterate.bare(small.forward(reduced, run.start.pair.point)), warm=True)
    if reduced.conflict:
        return None
    try:
        steps.prepare(inner)
        if not inner.is_over:
            steps.iterate(inner)
        if not inner.is_over and steps.has_stalled(inner):
            steps.polish_best_point(inner)
    except OutOfTime:
        inner.end = End.TIME_LIMIT
    except KeyboardInterrupt:
        inner.end, run.budget.interrupted = End.INTERRUPTED, True
    if inner.answers.best:
        pair = inner.answers.best.pair
    elif inner.end in LIMITS:
        pair = inner.best_point(may_evaluate=inner.end is not End.INTERRUPTED)
    else:
        return None
    return small.back(pair.point[: reduced.primal], reduced.multipliers(pair.point, pair.normal))
