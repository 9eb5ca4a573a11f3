"""The opening of the adaptive method, for a backend that gives early answers.

The homotopy restarts after every barrier step, and F is linearised again each time. That lasts
while the residual and the gap keep falling geometrically. Then the strict method takes over from
the best point, which keeps the guarantee.
"""

import math
from collections import deque
from collections.abc import Generator

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import norm

from ..iterate import Iterate
from .base import INEXACT_SIGMA_HAT, LARGEST_STEP_SIZE, Oracle, Pass

# In equilibrated units this λ makes the step Newton's, yet keeps dependent rows harmless.
NEWTON_STEP_SIZE = 1e9
# The sprint ends when this many steps have cut neither the merit nor the residual by this factor.
PATIENCE, PROGRESS = 12, 0.7
# A step may undo the progress of this many steps before it is shortened.
MEMORY = 4
BACKTRACKS = 30
# While the barrier is high, λ stays below this over the mean gap. That keeps the step out of the
# flat directions of a nonlinear F. An ill-conditioned affine F needs those, so it is exempt.
PROXIMAL_BARRIER = 3e3
# A finished answer must be this much better than the barrier point that it leaves.
FINISH_GAIN = 1e-2


def sprint(oracle: Oracle) -> Generator[Pass, None, Iterate]:
    """Take early answers while they pay, and return the best exact pair."""
    current, step_size = oracle.start, NEWTON_STEP_SIZE
    inside: Iterate | None = None
    recent: deque[float] = deque(maxlen=MEMORY)
    records, pair_record, waited = [math.inf, math.inf], oracle.start.residual, 0.0
    while waited < PATIENCE and pair_record > 0:
        accuracy = FINISH_GAIN * min(_merit(current), pair_record)
        anchor, used = current.point, step_size
        if current.gap and not oracle.affine:
            used = min(step_size, PROXIMAL_BARRIER * anchor.size / current.gap)
        answer = oracle.solve(current, anchor, used, INEXACT_SIGMA_HAT, accuracy, early=True)
        if answer is None:
            break
        if answer.shorten:
            waited += 1
            limit = max(recent) if recent else 1e3 * (1 + norm(oracle.start.value)) + answer.gap
            trial, fraction = _shortened(
                oracle, answer, current, math.inf if oracle.affine else limit
            )
            if trial is None:
                break
            recent.append(_merit(trial))
            for kind, measure in enumerate((recent[-1], trial.residual)):
                if measure < PROGRESS * records[kind]:
                    records[kind], waited = measure, 0
            step_size = _next_step_size(step_size, current, trial, fraction)
            current = inside = trial
        elif (trial := oracle.visit(answer)) and trial.residual <= pair_record / 2:
            step_size = _next_step_size(step_size, current, trial, 1.0)
            current, pair_record, waited = trial, trial.residual, 0
        else:
            waited += 0.25
            # A copy, so that the backend sees that its last answer was not taken.
            current = inside or Iterate(anchor.copy(), current.value, current.normal)
        yield Pass(current, anchor, used, "barrier" if answer.shorten else "finish")
    best = oracle.best
    for normal in (best.normal, 0 * best.normal):
        if pair := oracle.nearest(best.point, normal):
            break
    pair = pair or oracle.start
    yield Pass(pair, pair.point, step_size, "restart", setback=True)
    return pair


def _merit(at: Iterate) -> float:
    """A measure that a Newton step reduces at first order, in both of its terms."""
    return at.residual + at.gap / math.sqrt(at.point.size)


def _shortened(
    oracle: Oracle, answer: Answer, start: Iterate, limit: float
) -> tuple[Iterate | None, float]:
    """The longest part of an early answer at which F is finite and the merit within ``limit``.

    A fall in the residual is enough too, since the gap may have to grow before it can close.
    """
    fraction, shorten = 1.0, answer.shorten
    assert shorten is not None
    for _ in range(BACKTRACKS):
        trial = oracle.visit(answer)
        if trial and (_merit(trial) <= limit or trial.residual < start.residual):
            return trial, fraction
        fraction /= 2 if fraction > 0.1 else 8
        answer = shorten(fraction)
    return None, 0.0


def _next_step_size(step_size: float, old: Iterate, new: Iterate, fraction: float) -> float:
    """Lower λ after a step that had to be cut hard, and raise it when it limits the progress."""
    distance = norm(new.point - old.point)
    if fraction < 0.1 and old.residual and distance:
        return min(step_size, max(100 * distance / old.residual, step_size * 1e-4))
    if step_size < NEWTON_STEP_SIZE and fraction == 1:
        return min(10 * step_size, NEWTON_STEP_SIZE)
    if distance / step_size > max(0.1 * new.residual, 1e-3 * _merit(new if new.gap else old)):
        return min(10 * step_size, LARGEST_STEP_SIZE)
    return step_size
