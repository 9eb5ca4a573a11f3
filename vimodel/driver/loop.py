"""The one loop: take a method's passes, and stop at an answer, at a limit, or without progress."""

import math
from collections import deque
from collections.abc import Iterator

from vimodel_backends.linalg.matrices import Vector, norm

from ..diagnosis.operator_faults import Decrease, decreasing_pair
from ..diagnosis.trail import Trail
from ..methods.base import Pass
from ..reduction.iterate import Iterate
from ..verdict.screening import Screen
from .answers import Answers
from .budget import End
from .context import BackendContext
from .log import View
from .progress import Progress
from .request import Request

# A run towards a solution at infinity ends here, while the squares of its numbers are still finite.
FARTHEST = 1e100
# So many iterates are kept.
RECENT = 5


class Search:
    """One method at work on one scaled problem. After a ``SLOW`` end it can go on.

    ``decrease`` is evidence that F is not monotone. ``reach`` is the largest scale that each
    unknown has had in the run, in this scaling.
    """

    def __init__(
        self,
        context: BackendContext,
        passes: Iterator[Pass],
        request: Request,
        view: View,
        answers: Answers,
        reach: Vector,
    ) -> None:
        self.context, self._passes = context, passes
        self._request, self._view, self._answers = request, view, answers
        self.screen = Screen(context, context.start, reach, context.may_factorise)
        self.recent: deque[Iterate] = deque(maxlen=RECENT)
        self.current = context.start
        self.decrease: Decrease | None = None
        self._progress = Progress()
        self._logged_solves = 0

    @property
    def trail(self) -> Trail:
        """Where it has been, for the diagnosis."""
        return Trail(self.context, self.context.start, self.context.best, list(self.recent))

    @property
    def idle_solves(self) -> int:
        """The solves since the residual last halved."""
        return self.context.solves - self._progress.halved_at

    def advance(self) -> End:
        """Take passes until there is a reason to stop."""
        if not self.recent and (end := self.examine_start()):
            return end
        for step in self._passes:
            self._record(step)
            end = self._examine(step.iterate, step.tentative) or self._request.budget.exhausted()
            if end := end or self._lack_of_progress(step):
                return end
        return End.STALLED

    def examine_start(self) -> End | None:
        """Look at the first point, which may be an answer already."""
        start, log = self.context.start, self._request.log
        if not log.history:
            log.record(self.context, Pass(start, start.point, math.nan, "start"), self._view)
        return self._examine(start) or self._request.budget.exhausted()

    def _record(self, step: Pass) -> None:
        """A method that adapts has a row for each solve, and any other for each pass."""
        has_solved = self.context.solves > self._logged_solves
        self._logged_solves = self.context.solves
        if has_solved or not self._request.options.method.adapts:
            self._request.log.record(self.context, step, self._view)

    def _examine(self, at: Iterate, tentative: bool = False) -> End | None:
        context, recent = self.context, self.recent
        if recent and at is recent[-1]:
            return None
        if recent and not self.decrease:
            self.decrease = decreasing_pair(context, [(recent[-1], at)])
        recent.append(at)
        if not tentative:
            self.current = at
            if at.merit <= context.best.merit:  # under a constant force, the later is further on
                context.best = at
        self._answers.examine(context, self.screen, at)
        if self._answers.is_final:
            return End.ANSWERED
        has_diverged = norm(context.unscaled_x(at)) > FARTHEST
        return End.STALLED if has_diverged or self._answers.is_hopeless else None

    def _lack_of_progress(self, step: Pass) -> End | None:
        context, progress = self.context, self._progress
        if progress.has_halved(context.best.merit, context.solves):
            context.evaluator.trouble = None
        is_stagnant = (
            len(self.recent) == RECENT and self.recent[-1].merit > self.recent[0].merit / 2
        )
        if self._answers.best and is_stagnant:  # these steps no longer improve a rough answer
            return End.STALLED
        if not self._request.options.method.adapts:
            return None
        return progress.setback(step, context.solves, is_monotone=not self.decrease)
