"""Everything that happens between two passes: the log, the limits and the test for an answer."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from vimodel_backends.linalg.matrices import Vector, norm

from ..iterate import Iterate
from ..methods.base import Pass
from ..methods.ergodic import Ergodic, averaged
from ..options import Options
from ..result import Iteration, Progress, Status
from ..verdict.membership import FALSE_PROJECTION
from ..verdict.operator_faults import decreasing_pair
from .answers import Answers
from .candidates import is_promising
from .report import print_iteration
from .stage import Stage

# So many solves without halving the residual are a setback, and so many more a stall.
SETBACK_SOLVES, STALL_SOLVES = 20, 200
# Where F is not monotone, a residual may fall for ever. So many solves are then a setback too.
NOT_MONOTONE_SOLVES = 40.0
# The iterates of problems up to this size are kept, for plots.
PATH_SIZE = 2
# Left to go beyond these, a run towards a solution at infinity would end where F rounds to zero.
UNDERFLOW, FARTHEST = 1e-200, 1e100
# A run that is adrift ends once it has gone this much further.
ADRIFT = 10.0
# A residual that has fallen this far and is still no answer was measured in the wrong units.
OUTGROWN = 1e-14


class Monitor:
    """Follows one run through all of its stages. ``decrease`` is evidence against monotonicity."""

    def __init__(
        self, options: Options, started: float, shaped: Callable[[Vector], Vector]
    ) -> None:
        self._options, self._started, self._shaped = options, started, shaped
        self.history: list[Iteration] = []
        self.path: list[Vector] = []
        self.recent: deque[Iterate] = deque(maxlen=6)
        self.ergodic: Ergodic | None = None
        self.answers = Answers(options.tol)
        self.solves = 0
        self.decrease: tuple[Vector, str] | None = None
        self._patient_until = NOT_MONOTONE_SOLVES
        self._adrift_at = math.inf

    def begin(self, stage: Stage) -> Status | None:
        """Look at the first point of a stage."""
        self._earlier_solves = self._halved_at = self._setback_at = self.solves
        self._record, self._reference = math.inf, stage.start.merit
        self.recent.clear()
        stage.goal = (self._options.tol or 0.0) * stage.scaling.weights.min() / 2
        if not self.history:
            self._log(stage, Pass(stage.start, stage.start.point, math.nan, "start"))
            self.answers.first_residual = self.history[0].residual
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
            if adaptive and self.solves - self._halved_at >= STALL_SOLVES:
                break
            if step.iterate.gap:  # early answers come with a safeguard of their own
                self._setback_at = self.solves
            waited = self.solves - max(self._halved_at, self._setback_at)
            outgrown = not stage.affine and stage.best.merit < OUTGROWN * self._reference
            if overdue := self.decrease is not None and self.solves >= self._patient_until:
                self._patient_until = math.inf
            if step.setback or (adaptive and (outgrown or overdue or waited >= SETBACK_SOLVES)):
                self._setback_at, self._reference = self.solves, stage.best.merit
                return Status.SOLVED if self.answers.held else None
        return Status.STALLED

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Lets other stages be followed, and then the present one again."""
        recent, solves, fault = self.recent.copy(), self.solves, self.answers.fault
        counts = self._earlier_solves, self._halved_at, self._setback_at
        marks = self._record, self._reference, self._adrift_at
        try:
            yield
        finally:
            self.recent, self.answers.fault, spent = recent, fault, self.solves - solves
            self._earlier_solves, self._halved_at, self._setback_at = (n + spent for n in counts)
            self._record, self._reference, self._adrift_at = marks

    def _examine(self, stage: Stage, at: Iterate) -> Status | None:
        if self.recent and at is self.recent[-1]:
            return None
        if self.recent and not self.decrease:
            rounding = stage.lifted.model.operator.rounding
            self.decrease = decreasing_pair([(self.recent[-1], at)], rounding)
        self.recent.append(at)
        stuck = at.merit > stage.best.merit / 2 and not at.gap and at is not stage.start
        if at.merit < stage.best.merit:
            stage.best = at
        own = stage.unscaled(at)
        size = norm(own.point[: stage.lifted.primal])
        astray = 0 < own.residual < UNDERFLOW or size > FARTHEST
        worthwhile = astray or is_promising(stage, at, self._options.tol)
        found = self.answers.examine(stage, at, stuck, self.solves) if worthwhile else None
        if found and found.adrift:  # still further out, rounding would hide the residual
            astray = astray or size > ADRIFT * self._adrift_at
            self._adrift_at = min(self._adrift_at, size)
        if self.answers.is_final(self.solves):
            return Status.SOLVED
        return Status.STALLED if astray or self.answers.fault == FALSE_PROJECTION else None

    def _limit(self) -> Status | None:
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
        return isinstance(stop, bool | np.bool_) and bool(stop)
