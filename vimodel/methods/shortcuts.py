"""What keeps a step that the theory does not vouch for from throwing the iterate far away."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.linalg.matrices import EPS, times

from ..reduction.iterate import Iterate
from .base import INEXACT_SIGMA_HAT, NEWTON_STEP_SIZE, Context, Pass

# A step whose linear model errs by less than this share of the step's work needs no further test.
ACCURATE = 1e-5
# F has levelled off if this share of the model's error arises in the first half of a step. That is
# a quarter for a parabola, and a half for an inexact Jacobian.
LEVELLED = 0.6
# A watchdog allows so many Newton steps. The first must cut the residual by this factor, as must
# one in every few after it. Newton's method does that for any power of x, but not for exp x.
WATCHDOG_STEPS, CONTRACTION, WATCHDOG_PATIENCE = 20, 1 / 3, 4
# The point at which a shortcut gives up is kept only if it has cut the residual by this factor.
CLEAR_GAIN = 1e-3


def work_error(context: Context, at: Iterate, trial: Iterate) -> float:
    """The work of the linearisation error along a step, over that of the forces that drove it.

    No change of units alters it.
    """
    step = trial.point - at.point
    return float(context.linearisation_error(at, trial) @ step) / _work(at, trial)


def overshoots(context: Context, at: Iterate, trial: Iterate) -> bool:
    """Whether F turns against a step within its first half, and then levels off.

    The step then ends further from the answer on its line than it began, which the residual does
    not show.
    """
    if context.affine or not work_error(context, at, trial) > ACCURATE:
        return False
    step = trial.point - at.point
    if (middle := context.value(at.point + step / 2)) is None:
        return True
    halfway = float((middle - at.value - times(context.jacobian(at.point), step / 2)) @ step)
    whole = float(context.linearisation_error(at, trial) @ step)
    predicted = max(-float(at.force @ step), 0.0) + at.gap
    return halfway > predicted / 2 and halfway > LEVELLED * whole


def watchdog(context: Context, trial: Iterate, kind: str) -> Iterator[Pass]:
    """Newton's steps from a point that was refused, for as long as they converge.

    A step that raises the residual often only trades it for one that the next step removes
    (Chamberlain, Powell, Lemaréchal and Pedersen, 1982). They count only if they reach an answer.
    """
    first = record = trial.residual
    patience, waited = 1, 0
    for _ in range(WATCHDOG_STEPS):
        if waited >= patience or not record:
            return
        # The proximal term fades with the residual, as Levenberg and Marquardt's does.
        step_size = NEWTON_STEP_SIZE * first / max(record, EPS * first)
        anchor, accuracy = trial.point, CLEAR_GAIN * trial.residual
        answer = context.solve(trial, anchor, step_size, INEXACT_SIGMA_HAT, accuracy, context.early)
        after = context.visit(answer) if answer and not answer.shorten else None
        trial, waited = after or trial, waited + 1
        yield Pass(trial, anchor, step_size, kind, tentative=True)
        if trial.residual <= CONTRACTION * record:
            record, patience, waited = trial.residual, WATCHDOG_PATIENCE, 0
        if after is None:
            return


def _work(at: Iterate, trial: Iterate) -> float:
    return float(np.abs(trial.point - at.point) @ np.abs(at.force)) + at.gap or np.inf
