"""A path of certified answers, with its folds and kinks."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Mask, Vector, largest
from vimodel_backends.region import Region

from ..driver.outcome import Outcome
from ..path import Marks
from ..polish.terms import DIGITS
from ..reduction.model import Model
from .continuation import BEND, FEWEST_STEPS, Continuation, End, Ended, Event, Passed
from .corners import Face
from .curve import Curve, Family
from .study import OutOfSteps, Study

# Kinks are stepped over once so many in a row lie so close that, at their pace, the whole path
# would hold more than so many numbers.
CROWD, MOST_NUMBERS = 4, 1e6
# A solve that steps over kinks takes at most so many subproblems.
BRIEF = 60


class Tracer:
    """``keep`` takes each answer while the family is at its value. ``solve`` runs the method.

    ``crowded`` has the ranges of the parameter in which kinks were stepped over.
    """

    def __init__(
        self,
        study: Study,
        family: Family,
        shaped: Callable[[Vector], Vector],
        keep: Callable[[Outcome], None],
        solve: Callable[[Model, float], Outcome],
    ) -> None:
        self._study, self._family, self._shaped = study, family, shaped
        self._keep, self._solve = keep, solve
        self.values: list[float] = []
        self.marks = {event: Marks([], []) for event in Event}
        self.crowded: list[list[float]] = []
        self.end: End | None = None
        self.uncertified = 0
        self._recent_kinks: deque[float] = deque(maxlen=CROWD)

    def follow(self, first: Outcome, start: float, stop: float, edges: tuple[float, float]) -> None:
        """From an answer at the start, until the path ends or meets ``max_iter``."""
        self._take(first, start)
        self._stop, self._range = stop, abs(stop - start)
        try:
            if start == stop:
                raise Ended(End.STOP)
            self._curve = curve = Curve(self._family, self._study, first.pair.point, start)
            state = curve.state(first.pair.point, start)
            path = Continuation(curve, state, self._face(state), stop, edges)
            for _ in range(self._study.options.max_iter):
                if self._is_crowded(path):
                    self._stride(path)
                for passed in path.advance():
                    self._pass(passed)
        except Ended as ended:
            self.end = ended.end
        except SubproblemError:
            self.end = End.DEAD_END
        else:
            raise OutOfSteps

    def _pass(self, passed: Passed) -> None:
        value, study = float(passed.state[-1]), self._study
        evaluator = study.evaluator(self._family.at(value))
        point = self._curve.point(passed.state)
        outcome = study.certified(evaluator, point, self._shaped, self._curve.scaling)
        if not (outcome or Event.FOLD in passed.events):
            outcome = self._solved_near(value, point, 0 * point)
        if outcome:
            self._take(outcome, value)
        else:
            self.uncertified += Event.FOLD not in passed.events
        for event in passed.events:
            values, places = self.marks[event]
            study.say(f"A {event.name.lower()} at {value:.10g}")
            if not values or abs(values[-1] - value) > DIGITS * self._range or event is Event.FOLD:
                values.append(value)
                places.append(len(self.values) - 1)
        if Event.KINK in passed.events:
            self._recent_kinks.append(value)

    def _take(self, outcome: Outcome, value: float) -> None:
        self._keep(outcome)
        self.values.append(value)
        share = 1 - abs(self._stop - value) / self._range if len(self.values) > 1 else 0.0
        self._study.bar.show(share, f"{len(self.values)} points, at {value:.6g}")
        self._study.say(f"Point {len(self.values) - 1} at {value:.10g}")

    def _is_crowded(self, path: Continuation) -> bool:
        if len(self._recent_kinks) < CROWD or not (pace := np.diff(self._recent_kinks)).all():
            return False
        heads_for_stop = (pace * (self._stop - path.spot.parameter) > 0).all()
        numbers = self._range / np.abs(pace).mean() * path.spot.state.size
        return bool(heads_for_stop and numbers > MOST_NUMBERS)

    def _stride(self, path: Continuation) -> None:
        """Solves at later values of the parameter, for as long as they lie on a gentle curve."""
        state, face = path.spot.state, path.face
        slope = path.tangent / path.tangent[-1]
        length = (self._stop - state[-1]) / FEWEST_STEPS**1.5
        self._recent_kinks.clear()
        self.crowded.append([state[-1], state[-1]])
        while state[-1] != self._stop:
            most = min(abs(length), self._range / FEWEST_STEPS**0.5)
            value = float(np.clip(self._stop, state[-1] - most, state[-1] + most))
            predicted, before = (
                self._curve.point(state + (value - state[-1]) * slope),
                self._curve.point(state),
            )
            step = predicted - before
            outcome = self._solved_near(value, predicted, step, face.held)
            if not (outcome := outcome or self._solved_near(value, predicted, step)):
                break
            self._take(outcome, value)
            found = self._curve.state(outcome.pair.point, value)
            changes = np.count_nonzero(self._face(found).side != face.side)
            slope, length = (found - state) / (value - state[-1]), 4 * length
            state, face, self.crowded[-1][1] = found, self._face(found), value
            if changes < CROWD:
                break
        if state[-1] == self._stop:
            raise Ended(End.STOP)
        if state is path.spot.state:
            self.crowded.pop()
        else:
            path.place(state, face, np.append(0 * state[:-1], np.sign(length) * most))

    def _solved_near(
        self, value: float, point: Vector, step: Vector, held: Mask | None = None
    ) -> Outcome | None:
        """The method's answer from a point, if it is no further off than a step was long.

        What is ``held`` stays on its bounds meanwhile, since F may be monotone in the rest alone.
        """
        lifted = self._family.at(value)
        model = replace(lifted.model, start=lifted.region.clip(point)[: lifted.primal])
        if held is not None:
            box = np.where(
                held[: lifted.primal], model.start, [model.region.lower, model.region.upper]
            )
            model = replace(model, region=Region(*box))
        found = self._solve(model, BRIEF)
        if not found.result.success or found.lifted.size != point.size:
            return None
        own, evaluator = lifted.is_declared, self._study.evaluator(lifted)
        if largest((found.pair.point - point)[own]) > largest(step[own]) + BEND * largest(
            point[own]
        ):
            return None
        return (
            found
            if held is None
            else self._study.certified(evaluator, found.pair.point, self._shaped)
        )

    def _face(self, state: Vector) -> Face:
        region, point = self._curve.region, state[:-1]
        return Face(1.0 * (point <= region.lower) - (point >= region.upper), region)
