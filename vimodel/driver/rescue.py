"""The order in which Newton steps, proximal perturbation and new starts are tried."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vimodel_backends.linalg.matrices import Vector, largest

from ..iterate import Iterate
from ..methods import rescue
from ..methods.base import Oracle, Pass
from ..reduction.evaluation import OVERFLOWING, Evaluator
from ..reduction.scaling import Scaling
from ..reduction.units import units_at, with_even_rows
from ..result import Status
from .descent import descent
from .monitor import Monitor
from .opening import face_newton
from .stage import Stage

Steps = Callable[[Oracle], Iterator[Pass]]

# A rescue takes about so many solves at most, and one leg of it so many.
SOLVES, LEG = 800, 20
# The user's start gets so many legs of perturbation, each in new units. Every other start gets one.
FIRST_LEGS = 5
# New starts lie around the user's, at these distances in turn, in the units of the first stage.
SPREADS = (0.3, 1.0, 0.1, 3.0)


class Rescue:
    """``stage_at`` joins the run's backend to some units and a start, which is given unscaled."""

    def __init__(
        self,
        evaluator: Evaluator,
        monitor: Monitor,
        stage_at: Callable[[Scaling, Iterate, bool], Stage],
    ) -> None:
        self._evaluator, self._monitor, self._stage_at = evaluator, monitor, stage_at
        self._limit: Status | None = None

    def open(self, first: Stage) -> Status | None:
        """Take the steps that go before the method's own. Return any limit that they reached."""
        with self._monitor.aside():
            stage = self._stage_at(first.scaling, first.unscaled(first.start), first.warm)
            seeks_minima = stage.lifted.model.choosers
            steps = descent(stage) if seeks_minima else itertools.islice(face_newton(stage), LEG)
            self._follow(stage, steps)
        return self._limit

    def run(self, first: Stage, last: Stage) -> Status | None:
        """Go on until the monitor holds an answer, the effort is spent, or a limit is reached."""
        monitor = self._monitor
        most = monitor.solves + SOLVES
        with monitor.aside():
            for number, point in enumerate(itertools.islice(_starts(first, last), SOLVES // LEG)):
                if self._is_over() or monitor.solves >= most:
                    break
                self._leg(rescue.damped_newton, point, retry=number > 0)
                for _ in range(FIRST_LEGS if number == 0 else number % 2):
                    point = self._leg(rescue.proximal_perturbation, point)
                    self._leg(rescue.damped_newton, point)
        return self._limit

    def _is_over(self) -> bool:
        return bool(self._limit or self._monitor.answers.held)

    def _leg(self, steps: Steps, point: Vector, retry: bool = False) -> Vector:
        """Take steps from a point, in units that suit it, and return where they end."""
        evaluator, monitor = self._evaluator, self._monitor
        value = None if self._is_over() else evaluator.value(point)
        if value is None or largest(value) > OVERFLOWING or evaluator.jacobian(point) is None:
            return point
        start, newton = Iterate(point, value, np.zeros_like(point)), steps is rescue.damped_newton
        scaling = with_even_rows(evaluator, start) if newton else units_at(evaluator, start, True)
        stage = self._stage_at(scaling, start, False)
        passes = (
            replace(step, kind=rescue.RETRY) if retry and not number else step
            for number, step in enumerate(itertools.islice(steps(stage), LEG))
        )
        self._follow(stage, passes)
        return monitor.recent[-1].point * scaling.units

    def _follow(self, stage: Stage, passes: Iterator[Pass]) -> None:
        status = self._monitor.begin(stage)
        while status is None:
            status = self._monitor.follow(stage, passes)
        if status not in (Status.STALLED, Status.SOLVED):
            self._limit = status


def _starts(first: Stage, last: Stage) -> Iterator[Vector]:
    """The user's start, a tenth of it, the best point so far, then seeded points nearby."""
    units, start, region = first.scaling.units, first.start.point, first.region
    yield start * units
    if not np.array_equal(smaller := region.project(start / 10), start):
        yield smaller * units
    yield last.region.project(last.best.point) * last.scaling.units
    rng = np.random.default_rng(0)
    for spread in itertools.cycle(SPREADS):
        factors, shifts = spread * rng.normal(size=(2, start.size))
        moved = start * np.exp(factors) + shifts * (rng.random() < 0.5 or start == 0)
        # A point outside is mirrored, since F often has a pole on the boundary.
        yield region.project(2 * region.project(moved) - moved) * units * first.lifted.in_x
