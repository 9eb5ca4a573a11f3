"""Noticing that a sweep has jumped from one branch of answers to another."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Vector, largest

from ...checking.monotone.verdict import proved_monotonicity
from ...diagnosis.remarks import ONE_OF_MANY
from ...driver.session import Session
from ...errors import ModelError
from ...options import Options
from ...polish.terms import DIGITS, FEWEST_DIGITS
from ..checking.subject import subject_of
from ..compiling.compiled import entries_of
from .aside import Studied
from .attempts import BRIEF, Attempt, best_attempt
from .derivatives import Derivatives

# A step is examined if its pace is so many times that of the one before.
FASTER = 1.5
# With no second answer to show for it, a jump is so many times what either derivative predicts.
FAR = 4.0
# It must stay so while its step is halved so often, since a steep curve does not.
HALVINGS = 10


class Scenario(NamedTuple):
    """A solve, with the values of the swept parameters."""

    attempt: Attempt
    values: list[Vector]

    @property
    def x(self) -> Vector:
        """The user's own entries."""
        return self.attempt.outcome.pair.point[: self.attempt.compiled.declared]


class JumpWatch:
    """Takes the solved scenarios of a sweep in turn. ``warning`` describes the first jump."""

    def __init__(self, problem: Studied, swept: list[Any], options: Options) -> None:
        self._problem, self._swept, self._options = problem, swept, options
        self._last: Scenario | None = None
        self._last_step: tuple[Vector, Vector] | None = None
        self._is_watching, self._may_be_monotone, self.warning = options.method.adapts, True, ""

    def take(self, position: int, attempt: Attempt | None) -> None:
        """The parameters still have this scenario's values. None stands for one that failed."""
        if not (self._is_watching and attempt):
            self._last = self._last_step = None
            return
        old, new = self._last, Scenario(attempt, list(map(entries_of, self._swept)))
        self._last = new
        with np.errstate(all="ignore"), contextlib.suppress(ModelError, SubproblemError):
            if old and self._is_sudden(old, new) and self._has_jumped(old, new):
                self._is_watching, self.warning = False, _described(position, old, new)

    def _is_sudden(self, old: Scenario, new: Scenario) -> bool:
        """Whether the step is the first, or is far from where the one before pointed."""
        cause, move = np.concatenate(new.values) - np.concatenate(old.values), new.x - old.x
        last, self._last_step = self._last_step, (cause, move)
        sizes = _sizes(old, new)
        if largest(move / sizes) <= FEWEST_DIGITS**2:
            return False
        if last is None or not last[0].any():
            return True
        share = cause @ last[0] / (last[0] @ last[0])
        if largest(cause - share * last[0]) > FEWEST_DIGITS * largest(cause):
            return False  # scenarios that lie along no line are not expected to be near
        return largest(move / sizes) > FASTER * largest(share * last[1] / sizes)

    def _has_jumped(self, old: Scenario, new: Scenario) -> bool:
        if self._is_monotone(new) or any(
            ONE_OF_MANY in own.attempt.result.message for own in (old, new)
        ):
            return False
        return self._has_gap(old, new, HALVINGS)

    def _has_gap(self, old: Scenario, new: Scenario, halvings: int) -> bool:
        """Whether a second answer shows it, or the step stays too long as it is halved."""
        move, sizes = new.x - old.x, _sizes(old, new)
        length = largest(move / sizes)
        cause = [after - before for after, before in zip(new.values, old.values, strict=True)]
        predicted = self._response(old, cause)
        if largest((move - predicted) / sizes) <= length / FAR:
            return False
        back = self._solved_from(new, old.values)
        is_alone = back.attempt.result.success and ONE_OF_MANY not in back.attempt.result.message
        if is_alone and largest((back.x - old.x) / sizes) > length / FAR:
            return True
        slopes = max(largest(own / sizes) for own in (predicted, self._response(new, cause)))
        is_far = not new.attempt.outcome.lifted.affine and length > FAR * slopes > 0
        if not (is_far and halvings):
            return is_far
        halfway = [before + change / 2 for before, change in zip(old.values, cause, strict=True)]
        middle = self._solved_from(old, halfway)
        if not middle.attempt.result.success:
            return True
        is_early = largest((middle.x - old.x) / sizes) > largest((new.x - middle.x) / sizes)
        longer = (old, middle) if is_early else (middle, new)
        return self._has_gap(*longer, halvings - 1)

    def _solved_from(self, start: Scenario, values: list[Vector]) -> Scenario:
        options = replace(self._options, max_iter=BRIEF, verbose=False, callback=None)
        compiled, point = start.attempt.compiled, start.attempt.outcome.pair.point
        with self._at(values):
            return Scenario(best_attempt(compiled, Session(), options, point), values)

    def _is_monotone(self, scenario: Scenario) -> bool:
        """A model that is proved so is no longer watched, unless its slopes read a parameter."""
        if not self._may_be_monotone:
            return False
        compiled = scenario.attempt.compiled
        subject = subject_of(compiled, None, self._problem._is_zero_sum())
        self._may_be_monotone = not subject.model.nonconvex and bool(proved_monotonicity(subject))
        self._is_watching = not (self._may_be_monotone and compiled.field.tape.has_own_slopes)
        return self._may_be_monotone

    def _response(self, scenario: Scenario, cause: list[Vector]) -> Vector:
        deltas = list(zip(self._swept, cause, strict=True))
        with self._at(scenario.values):
            scenario.attempt.compiled.load()
            return Derivatives(scenario.attempt).pushed(deltas)[: scenario.x.size]

    def _at(self, entries: list[Vector]) -> contextlib.AbstractContextManager[None]:
        pairs = zip(self._swept, entries, strict=True)
        values = {id(parameter): value.reshape(parameter.shape) for parameter, value in pairs}
        return internals.as_if_all(lambda parameter: values.get(id(parameter)))


def _sizes(old: Scenario, new: Scenario) -> Vector:
    sizes = np.abs(old.x) + np.abs(new.x)
    return sizes + DIGITS**0.5 * (largest(sizes) or 1.0)


def _described(position: int, old: Scenario, new: Scenario) -> str:
    entry = int(np.argmax(np.abs(new.x - old.x) / _sizes(old, new)))
    return (
        f"In scenario {position}, {new.attempt.compiled.name(entry)} jumps from {old.x[entry]:.4g} "
        f"to {new.x[entry]:.4g}, far from where its derivative pointed. The model may have several "
        "equilibria, with a fold in between. Follow one with problem.trace(parameter, stop)."
    )
