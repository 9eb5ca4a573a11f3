"""Everything that happens between two passes: the log, the limits and the test for an answer."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator

from vimodel_backends.linalg.matrices import Vector, norm

from ..iterate import Iterate
from ..methods.base import Pass
from ..methods.ergodic import Ergodic, averaged
from ..options import Options, asks_to_stop
from ..printing import print_iteration
from ..result import PATH_SIZE, Iteration, Progress, Status
from ..verdict.membership import FALSE_PROJECTION
from ..verdict.operator_faults import decreasing_pair
from .answers import Answers
from .stage import Stage

# So many solves without halving the residual are a setback, and so many more a stall. Where F is
# not monotone a residual may fall for ever, so twice the first are then a setback in any case.
SETBACK_SOLVES, STALL_SOLVES = 20, 200
# A run towards a solution at infinity ends here, while the squares of its numbers are still finite.
FARTHEST = 1e100


class Monitor:
    """Follows one run through all of its stages. ``decrease`` is evidence against monotonicity."""

    def __init__(
        self, options: Options, started: float, shaped: Callable[[Vector], Vector]
    ) -> None:
        self._options, self._started, self._shaped = options, started, shaped
        self.history: list[Iteration] = []
        self.path: list[Vector] = []
        self.recent: deque[Iterate] = deque(maxlen=5)
        self.ergodic: Ergodic | None = None
        self.answers = Answers(options.tol)
        self.solves = 0
        self.interrupted = self.gave_up = self._is_branch = False
        self.decrease: tuple[Vector, str] | None = None
        self._patient_until = 2.0 * SETBACK_SOLVES

    def begin(self, stage: Stage) -> Status | None:
        """Look at the first point of a stage."""
        self._earlier_solves = self._halved_at = self._setback_at = self.solves
        self._record = math.inf
        self.answers.begin()
        self.recent.clear()
        stage.goal = (self._options.tol or 0.0) * stage.scaling.weights.min() / 2
        if not self.history:
            self._log(stage, Pass(stage.start, stage.start.point, math.nan, "start"))
        return self._examine(stage, stage.start) or self._limit()

    def follow(self, stage: Stage, passes: Iterator[Pass]) -> Status | None:
        """Take passes until the run has a status or, returning None, meets a setback."""
        adaptive = self._options.method.adapts
        for step in passes:
            solved_one = self._earlier_solves + stage.solves > self.solves
            self.solves = self._earlier_solves + stage.solves
            if step.kind == "large" and not adaptive:
                self.ergodic = averaged(self.ergodic, step)
            stop = (solved_one or not adaptive) and self._log(stage, step)
            status = self._examine(stage, step.iterate)
            if status := status or (Status.INTERRUPTED if stop else self._limit()):
                return status
            if stage.best.merit <= self._record / 2:
                self._record, self._halved_at = stage.best.merit, self.solves
                stage.evaluator.trouble = None
            if self.answers.held and self.recent[-1].merit > self.recent[0].merit / 2:
                return Status.SOLVED  # a rough answer, which these steps no longer improve
            if adaptive and self.solves - self._halved_at >= STALL_SOLVES:
                break
            if step.iterate.gap:  # early answers come with a safeguard of their own
                self._setback_at = self.solves
            waited = self.solves - max(self._halved_at, self._setback_at)
            if overdue := self.decrease is not None and self.solves >= self._patient_until:
                self._patient_until = math.inf
            if step.setback or (adaptive and (overdue or waited >= SETBACK_SOLVES)):
                self._setback_at, self.gave_up = self.solves, self._is_branch
                if self.answers.held:
                    return Status.SOLVED
                return Status.ITERATION_LIMIT if self.gave_up else None
        return Status.STALLED

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Lets other stages be followed, and then the present one again."""
        recent, solves, fault = self.recent.copy(), self.solves, self.answers.fault
        counts = self._earlier_solves, self._halved_at, self._setback_at
        record, decrease, patient = self._record, self.decrease, self._patient_until
        try:
            yield
        finally:
            self.answers.begin()
            self.recent, self.answers.fault, spent = recent, fault, self.solves - solves
            self._earlier_solves, self._halved_at, self._setback_at = (n + spent for n in counts)
            self._record, self.decrease, self._patient_until = record, decrease, patient + spent

    @contextlib.contextmanager
    def branch(self) -> Iterator["Monitor"]:
        """That of a run on another problem, with this log and limits. It ends at a setback."""
        inner = Monitor(self._options, self._started, self._shaped)
        inner.history, inner._is_branch = self.history, True
        try:
            yield inner
        finally:
            self.solves = inner.solves
            self._patient_until += inner.solves

    def _examine(self, stage: Stage, at: Iterate) -> Status | None:
        if self.recent and at is self.recent[-1]:
            return None
        if self.recent and not self.decrease:
            self.decrease = decreasing_pair(stage, [(self.recent[-1], at)])
        self.recent.append(at)
        if at.merit <= stage.best.merit:  # under a constant force, the later is further on
            stage.best = at
        self.answers.examine(stage, at)
        if self.answers.is_final:
            return Status.SOLVED
        x = (at.point * stage.scaling.units)[: stage.lifted.primal]
        hopeless = norm(x) > FARTHEST or self.answers.fault == FALSE_PROJECTION
        return Status.STALLED if hopeless else None

    def _limit(self) -> Status | None:
        if self.interrupted:
            return Status.INTERRUPTED
        if self.solves >= self._options.max_iter:
            return Status.ITERATION_LIMIT
        if time.perf_counter() - self._started >= self._options.time_limit:
            return Status.TIME_LIMIT
        return None

    def _log(self, stage: Stage, step: Pass) -> bool:
        """Record a pass, and say whether the callback asks to stop."""
        at, scaling, primal = step.iterate, stage.scaling, stage.lifted.primal
        residual, seconds = norm(at.force / scaling.weights), time.perf_counter() - self._started
        row = self.solves, residual, at.gap / scaling.gain, step.step_size, step.kind, seconds
        self.history.append(Iteration(*row))
        if primal <= PATH_SIZE:
            self.path.append((at.point * scaling.units)[:primal])
        if self._options.verbose:
            print_iteration(self.history[-1])
        if self._options.callback is None or step.kind == "start":
            return False
        own = stage.unscaled(at)
        vectors = self._shaped(own.point[:primal]), own.point, own.normal
        stop = self._options.callback(Progress(*row, *vectors, step.anchor * scaling.units))
        return asks_to_stop(stop)
