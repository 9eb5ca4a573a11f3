"""The barrier phase of the adaptive method, for a backend that can answer after one barrier step.

F is linearised again after every step. That lasts while the residual and the gap keep falling
geometrically. It is a shortcut: the strict method takes over if it fails.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import norm

from ..reduction.iterate import Iterate
from .base import INEXACT_SIGMA_HAT, LARGEST_STEP_SIZE, NEWTON_STEP_SIZE, Context, Pass
from .shortcuts import CLEAR_GAIN, overshoots, watchdog, work_error

# The phase ends when this many steps have cut neither the merit nor the residual by this factor.
PATIENCE, PROGRESS = 12, 0.7
# The residual alone can keep it going for at most so many.
LONGEST_WAIT = 100
# It also ends once so many steps have overshot or run uphill, as they do where F levels off.
MISSTEPS = 3
# A refused crossover counts as this share of a step.
REFUSAL = 0.25
# A step may undo the progress of this many steps before it is shortened.
MEMORY = 4
BACKTRACKS = 30
# λ stays below this over the mean gap, until steps show that it may be more. That keeps a step out
# of the flat directions of a nonlinear F. An affine F is exempt.
PROXIMAL_BARRIER = 3e3
# Steps show that if their linear model errs by less than this share of their work.
GOOD_MODEL = 0.1
# A crossover must be this much better than the barrier point that it leaves.
CROSSOVER_GAIN = 1e-2


def barrier_phase(context: Context) -> Generator[Pass, None, Iterate]:
    """Take barrier steps while they pay, and return the complementary point to go on from."""
    phase = _Phase(context)
    while phase.goes_on:
        step_size = phase.step_size()
        accuracy = CROSSOVER_GAIN * min(_merit(phase.current), phase.crossover_record)
        at = phase.current
        answer = context.solve(at, at.point, step_size, INEXACT_SIGMA_HAT, accuracy, early=True)
        if answer is None:
            break
        if not answer.shorten:
            yield from phase.cross_over(answer, step_size)
        elif phase.take(answer, step_size):
            yield Pass(phase.current, at.point, step_size, "barrier")
        else:
            break
    resumed = phase.resumed()
    yield Pass(resumed, resumed.point, phase.step_size(), "restart", setback=True)
    return resumed


class _Phase:
    """``current`` is the iterate, and ``crossover_record`` the least residual without a gap."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.current = self._vouched = context.start
        self.crossover_record = context.start.residual
        self._waited = 0.0
        self._missteps = self._since_merit = 0
        self._inside: Iterate | None = None
        self._recent: deque[float] = deque(maxlen=MEMORY)
        self._merit_record = self._residual_record = math.inf
        self._step_size, self._proximal_barrier = NEWTON_STEP_SIZE, PROXIMAL_BARRIER
        self._has_watchdog = not context.affine

    @property
    def goes_on(self) -> bool:
        """Whether it is still making progress, on an operator that suits it."""
        is_patient = self._waited < PATIENCE and self._missteps < MISSTEPS
        return is_patient and self._since_merit < LONGEST_WAIT and self.crossover_record > 0

    def step_size(self) -> float:
        """λ for the next step."""
        if self._context.affine or not self.current.gap:
            return self._step_size
        mean_gap = self.current.gap / self.current.point.size
        return min(self._step_size, self._proximal_barrier / mean_gap)

    def take(self, answer: Answer, step_size: float) -> bool:
        """Take as much of a barrier step as is safe, and say whether any of it was."""
        trial, fraction = self._shortened(answer)
        if trial is None:
            return False
        self._waited += 1
        self._recent.append(_merit(trial))
        self._since_merit += 1
        if _merit(trial) < PROGRESS * self._merit_record:
            self._merit_record, self._waited, self._since_merit = _merit(trial), 0, 0
        if trial.residual < PROGRESS * self._residual_record:
            self._residual_record, self._waited = trial.residual, 0
        if step_size < self._step_size:
            self._adapt_proximal_barrier(trial, step_size, fraction)
        self._step_size = _next_step_size(self._step_size, self.current, trial, fraction)
        self.current = self._inside = trial
        return True

    def cross_over(self, answer: Answer, step_size: float) -> Iterator[Pass]:
        """Take a complementary point if it halves the least residual of such points."""
        context, at = self._context, self.current
        trial = context.visit(answer)
        has_halved = trial is not None and trial.residual <= self.crossover_record / 2
        if trial and has_halved and not overshoots(context, at, trial):
            self._move_to(trial)
            yield Pass(trial, at.point, step_size, "finish")
            return
        self._waited += REFUSAL
        # A copy tells the backend that its answer was not taken.
        self.current = self._inside or Iterate(at.point.copy(), at.value, at.normal)
        yield Pass(self.current, at.point, step_size, "finish")
        if trial and self._has_watchdog and not self._inside:
            self._has_watchdog = False
            yield from watchdog(context, trial, "finish")

    def resumed(self) -> Iterate:
        """The best point. After a misstep it must be clearly better than the last Newton point."""
        context, best = self._context, self._context.best
        if not self._missteps or best.merit <= CLEAR_GAIN * self._vouched.merit:
            for normal in (best.normal, 0 * best.normal):
                if pair := context.nearest(best.point, normal):
                    return pair
        return self._vouched

    def _move_to(self, pair: Iterate) -> None:
        self._step_size = _next_step_size(self._step_size, self.current, pair, 1.0)
        self.current = self._vouched = pair
        self.crossover_record, self._waited = pair.residual, 0

    def _shortened(self, answer: Answer) -> tuple[Iterate | None, float]:
        """The longest part of a barrier step that is safe, and its fraction of the whole."""
        fraction, shorten = 1.0, answer.shorten
        assert shorten is not None
        first_limit = 1e3 * (1 + norm(self._context.start.value)) + answer.gap
        limit = max(self._recent, default=first_limit)
        context, at, has_overshot = self._context, self.current, False
        for _ in range(BACKTRACKS):
            if (trial := context.visit(answer)) and self._is_tolerable(trial, limit):
                if not (at.gap and overshoots(context, at, trial)):
                    if has_overshot or _runs_uphill(context, at, trial):
                        self._missteps += 1
                    return trial, fraction
                has_overshot = True
            fraction /= 2 if fraction > 0.1 else 8
            answer = shorten(fraction)
        return None, 0.0

    def _is_tolerable(self, trial: Iterate, limit: float) -> bool:
        """A fall in the residual will do, since the gap may have to grow before it can close."""
        has_fallen = trial.residual < self.current.residual
        return self._context.affine or has_fallen or _merit(trial) <= limit

    def _adapt_proximal_barrier(self, trial: Iterate, step_size: float, fraction: float) -> None:
        if fraction < 1:
            self._proximal_barrier = max(self._proximal_barrier / 10, PROXIMAL_BARRIER)
            return
        is_in_the_way = norm(trial.point - self.current.point) / step_size > trial.residual / 2
        if is_in_the_way and abs(work_error(self._context, self.current, trial)) < GOOD_MODEL:
            self._proximal_barrier *= 10


def _runs_uphill(context: Context, at: Iterate, trial: Iterate) -> bool:
    """Whether a step of a nonlinear problem doubles the gap by moving against the residual."""
    if context.affine or not at.gap:
        return False
    return trial.gap > 2 * at.gap and float(at.force @ (trial.point - at.point)) > 0


def _merit(at: Iterate) -> float:
    """A measure that a Newton step reduces at first order, in both of its terms."""
    return at.residual + at.gap / math.sqrt(at.point.size)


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
