"""The history of a user's solve, its callback, and what a verbose one prints."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from vimodel_backends.linalg.matrices import Vector, norm

from ..methods.base import Pass
from ..methods.ergodic import averaged
from ..options import Options, asks_to_stop
from ..reduction.iterate import Iterate
from ..reduction.scaling.problem import ScaledProblem
from ..result import PATH_SIZE, Ergodic, Iteration, Progress, Result
from .budget import Budget


@dataclass(frozen=True)
class View:
    """How a run's points are shown. ``shaped`` turns the ``size`` entries of x into ``result.x``.

    If the run is on a presolved problem, ``restored`` gives a point in the whole one.
    """

    size: int
    shaped: Callable[[Vector], Vector]
    restored: Callable[[Iterate], Iterate] = lambda at: at


class Log:
    """Nothing that it does changes a run, except that a callback may stop it."""

    def __init__(self, options: Options, budget: Budget) -> None:
        self._options, self._budget = options, budget
        self.history: list[Iteration] = []
        self.path: list[Vector] = []
        self.ergodic: Ergodic | None = None

    def say(self, words: str) -> None:
        """Tell a watching user what is tried next, and why."""
        if self._options.verbose:
            print(words, flush=True)

    def record(self, problem: ScaledProblem, step: Pass, view: View) -> None:
        """Add a row for a pass, and show it to whoever watches."""
        at, budget = problem.unscaled(step.iterate), self._budget
        residual = at.residual
        if at.gap:  # its normal is none yet, and may hide much of F
            residual = norm(at.value + problem.lifted.region.pair(at.point, -at.value)[1])
        evaluations = budget.stats.operator_evaluations
        row = self._row(residual, at.gap, step.step_size, step.kind, evaluations)
        if step.kind == "large" and not self._options.method.adapts:
            self.ergodic = averaged(self.ergodic, step)
        self._add(row, at.point, view, lambda: _progress(row, problem, step, view))

    def record_point(
        self,
        point: Vector,
        residual: float,
        evaluations: int,
        step_size: float,
        kind: str,
        view: View,
    ) -> None:
        """The same for a point of a generator, which has no normal and is its own anchor."""
        row = self._row(residual, 0.0, step_size, kind, evaluations)

        def progress() -> Progress:
            x, own = view.shaped(point), point.copy()
            return Progress(**vars(row), x=x, point=own, normal=0 * own, anchor=own)

        self._add(row, point, view, progress)

    def _row(
        self, residual: float, gap: float, step_size: float, kind: str, evaluations: int
    ) -> Iteration:
        solves, seconds = self._budget.solves, self._budget.seconds
        return Iteration(solves, residual, gap, step_size, kind, seconds, evaluations=evaluations)

    def _add(
        self, row: Iteration, point: Vector, view: View, progress: Callable[[], Progress]
    ) -> None:
        self.history.append(row)
        if view.size <= PATH_SIZE:
            self.path.append(point[: view.size].copy())
        if self._options.verbose:
            _print_row(row)
        if self._options.callback and row.kind != "start":
            self._budget.interrupted |= asks_to_stop(self._options.callback(progress()))

    def record_start(self, at: Iterate) -> None:
        """The only row of a solve that needed no pass."""
        evaluations = self._budget.stats.operator_evaluations
        self.history.append(self._row(at.residual, 0.0, math.nan, "start", evaluations))

    def summarise(self, result: Result) -> None:
        """The last lines of a verbose solve."""
        stats = result.stats
        self.say(f"Status: {result.status}. {result.message}")
        self.say(
            f"{result.subproblem_solves} subproblem solves, {stats.factorisations} factorisations, "
            f"{stats.operator_evaluations} evaluations, {stats.total_seconds:.3f} s"
        )


def _progress(row: Iteration, problem: ScaledProblem, step: Pass, view: View) -> Progress:
    at = view.restored(problem.unscaled(step.iterate))
    anchor = view.restored(Iterate.bare(step.anchor * problem.scaling.units)).point
    x = view.shaped(at.point[: view.size])
    return Progress(**vars(row), x=x, point=at.point, normal=at.normal, anchor=anchor)


def _print_row(row: Iteration) -> None:
    if row.kind == "start":
        print(f"{'iter':>5} {'residual':>10} {'gap':>10} {'lambda':>10}  {'step':<8} {'time':>8}")
    step_size = "" if math.isnan(row.step_size) else f"{row.step_size:.2e}"
    print(
        f"{row.iteration:5d} {row.residual:10.2e} {row.gap:10.2e} {step_size:>10}  "
        f"{row.kind:<8} {row.seconds:7.2f}s",
        flush=True,
    )
