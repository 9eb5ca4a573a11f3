"""Hands near answers to ``accept``, and keeps the best that it has accepted."""

from dataclasses import replace

from ..reduction.iterate import Iterate
from ..verdict.accept import accept, polished
from ..verdict.certificate import Certificate
from ..verdict.membership import FALSE_PROJECTION
from ..verdict.screening import NEAR, Screen
from .context import BackendContext


class Answers:
    """``best`` is the best answer so far, and ``fault`` the last lasting objection to a point."""

    def __init__(self, tol: float | None) -> None:
        self._tol = tol
        self.best: Certificate | None = None
        self.fault = ""

    @property
    def is_final(self) -> bool:
        """Whether more solves will not improve the best answer."""
        return self.best is not None and self.best.final

    @property
    def is_hopeless(self) -> bool:
        """Whether no point can be accepted."""
        return self.fault == FALSE_PROJECTION

    def examine(self, context: BackendContext, screen: Screen, at: Iterate) -> None:
        """Judge an iterate, if it is near enough to an answer."""
        candidates = screen.candidates(at, self._tol)
        context.goal = screen.goal
        for point in candidates:
            self._judge(context, point)

    def examine_best(self, context: BackendContext, screen: Screen) -> None:
        """Judge the best iterate of a search that has stalled, after more patient polishing."""
        for point in screen.last_candidates(context.best, self._tol):
            if point.gap or self._tol is not None:
                self._judge(context, point)
            if self._tol is None and not self.is_final:
                self._judge(context, polished(context.evaluator, point, context.linear_algebra()))

    def _judge(self, context: BackendContext, point: Iterate | None) -> None:
        if point and not self.is_final:
            self.keep(accept(context.evaluator, point, context.linear_algebra(), self._tol))

    def settle(self) -> None:
        """Be content with a rough answer, if there is one."""
        if self.best:
            self.best = replace(self.best, final=True)

    def keep(self, found: Certificate) -> None:
        """Take in a verdict. A rough answer is final once its error stops shrinking."""
        self.fault = found.fault or self.fault
        if not found.passes:
            return
        if self.best and not found.final:
            has_stopped = found.relative_error > max(self.best.relative_error / 2, NEAR)
            better = min(found, self.best, key=_roughness)
            found = replace(better, final=has_stopped)
        self.best = found


def _roughness(answer: Certificate) -> tuple[bool, float]:
    return answer.unbounded.size > 0, answer.relative_error
