"""A solve as three functions of arrays with leading axes: the answer, its pull and its push.

An answer's ``state`` is a vector from which its derivative can be rebuilt. So nothing is kept for a
backward pass but an array, which the framework frees, batches and compiles like any other.
"""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from ..diagnosis.messages import Verdict
from ..driver.outcome import Outcome
from ..errors import ONE_SIDED_ADVICE, ConvergenceWarning, ModelError
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.factors import Scaling
from ..result import Result, Status

Shape = tuple[int, ...]
Arrays = list[Vector]
SECOND_ORDER = "vimodel gives only first derivatives of an answer. Difference two of them instead."
CHANGED = (
    "The function has changed since this answer was found, so its derivative is lost. "
    "Pass what changes as an argument, or keep it in a cp.Parameter."
)
GIVES_NAN = "The answer is NaN."
# A state holds the gap, the gain and the residual, and then four vectors.
HEADER = 3
# In place of a gap: the member was solved together with others, or was not solved.
TOGETHER, FAILED = -1.0, -2.0
# A function that is not deterministic may multiply its residual by this without having changed.
NOISE = 100.0


class Core(Protocol):
    """What a framework needs for one call. ``Batched`` describes each member."""

    given: list[Shape]
    moved: list[Shape]
    found: list[Shape]
    state: Shape

    def solve(self, *values: Vector) -> Arrays: ...

    def pull(self, *arrays: Vector) -> Arrays: ...

    def push(self, *arrays: Vector) -> Arrays: ...


# Fills in the results of some members, from their arguments, and names each of the others in turn.
Lagging = Callable[[Arrays, Arrays], Iterable[int]]


class Batched(ABC):
    """``given`` are the shapes of what a solve reads, ``moved`` of what has slopes, and ``found``
    of what it returns. Every argument has the same leading axes before its own.
    """

    given: list[Shape]
    moved: list[Shape]
    found: list[Shape]
    # Whether F is read from Python code that may differ by the time of a backward pass.
    may_change = False
    # Whether a member that fails gives NaN, and not an error.
    gives_nan = False

    def __init__(self, capacity: int) -> None:
        """``capacity`` is the most that the lifted problem can have of unknowns."""
        self.state: Shape = (HEADER + 4 * capacity,)
        self._lock, self._doubts = threading.RLock(), list[str]()

    def solve(self, *values: Vector) -> Arrays:
        """The answers, and last their states."""
        results = [*self.found, self.state]
        return self._each(self._solve, values, self.given, results, self._solve_together)

    def pull(self, *arrays: Vector) -> Arrays:
        """From the values, the states and gradients by the answers, to those by what moves."""
        return self._along(self._pull, arrays, self.found, self.moved, self._pull_together)

    def push(self, *arrays: Vector) -> Arrays:
        """From the values, the states and changes of what moves, to those of the answers."""
        return self._along(self._push, arrays, self.moved, self.found, self._push_together)

    @abstractmethod
    def _solve(self, values: Arrays) -> Arrays: ...

    @abstractmethod
    def _pull(self, arrays: Arrays) -> Arrays: ...

    @abstractmethod
    def _push(self, arrays: Arrays) -> Arrays: ...

    def _solve_together(self, members: Arrays, found: Arrays) -> Iterable[int]:
        return range(len(members[0]))

    def _pull_together(self, members: Arrays, found: Arrays) -> Iterable[int]:
        return range(len(members[0]))

    def _push_together(self, members: Arrays, found: Arrays) -> Iterable[int]:
        return range(len(members[0]))

    def _packed(self, outcome: Outcome) -> Vector:
        """A state, which is NaN if the answer does not fit."""
        state, pair, scaling = np.full(self.state, np.nan), outcome.pair, outcome.scaling
        if HEADER + 4 * pair.point.size <= state.size:
            residual = np.inf
            if self.may_change:
                residual = replace(pair, value=outcome.lifted.value(pair.point)).residual
            state[:HEADER] = pair.gap, scaling.gain if scaling else 0.0, residual
            parts = pair.point, pair.normal, outcome.error, scaling.units if scaling else pair.point
            state[HEADER:].reshape(4, -1)[:, : pair.point.size] = parts
        return state

    def _along(
        self,
        call: Callable[[Arrays], Arrays],
        arrays: tuple[Vector, ...],
        directions: list[Shape],
        results: list[Shape],
        lagging: Lagging,
    ) -> Arrays:
        """A direction that is not finite gives NaN, in its own member alone."""

        def derivative(own: Arrays) -> Arrays:
            if own[len(self.given)][0] == FAILED:
                return [np.zeros(shape) for shape in results]
            if all(np.isfinite(direction).all() for direction in own[-len(directions) :]):
                return call(own)
            return [np.full(shape, np.nan) for shape in results]

        shapes = [*self.given, self.state, *directions]
        return self._each(derivative, arrays, shapes, results, lagging)

    def _each(
        self,
        call: Callable[[Arrays], Arrays],
        arrays: tuple[Vector, ...],
        shapes: list[Shape],
        results: list[Shape],
        lagging: Lagging | None = None,
    ) -> Arrays:
        """Makes the call for each member that lags, or else for all."""
        lead = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]
        count, doubted = math.prod(lead), {}
        members = [
            array.reshape(count, *shape) for array, shape in zip(arrays, shapes, strict=True)
        ]
        found = [np.empty((count, *shape)) for shape in results]
        with self._lock, np.errstate(all="ignore"):
            for member in lagging(members, found) if lagging else range(count):
                self._doubts = []
                try:
                    parts = call([array[member, ...] for array in members])
                except ModelError as error:
                    raise ModelError(f"{_member(member, lead)}{error}") from error
                for whole, part, shape in zip(found, parts, results, strict=True):
                    whole[member] = np.reshape(part, shape)
                if self._doubts:
                    doubted[member] = " ".join(self._doubts).replace(ONE_SIDED_ADVICE, "")
        _warn(doubted, lead)
        return [whole.reshape(lead + shape) for whole, shape in zip(found, results, strict=True)]


def _warn(doubted: dict[int, str], lead: Shape) -> None:
    """Once for the members that have failed, and once for all other doubts."""
    failed = {member: doubt for member, doubt in doubted.items() if doubt.startswith(GIVES_NAN)}
    others = {member: doubt for member, doubt in doubted.items() if member not in failed}
    for doubts, what in ((failed, "have failed"), (others, "have such doubts")):
        if doubts:
            more = f" {len(doubts) - 1} more of {math.prod(lead)} {what}." * (len(doubts) > 1)
            message = f"{_member(min(doubts), lead)}{doubts[min(doubts)]}{more}"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


def unpacked(state: Vector, lifted: Lifted, cache: dict[str, Any]) -> Outcome:
    """The outcome that a state was made from, as far as derivatives need it."""
    gap, gain, residual = state[:HEADER]
    point, normal, error, units = state[HEADER:].reshape(4, -1)[:, : lifted.size]
    pair = Iterate(point, lifted.value(point), normal, float(gap))
    if pair.residual > NOISE * residual:
        raise ModelError(CHANGED)
    result = Result(point, Status.SOLVED, "", pair.residual, "")
    scaling = Scaling(units, float(gain)) if gain else None
    multipliers = lifted.multipliers(point, normal)
    verdict = Verdict(result.status, result.message)
    return Outcome(result, pair, multipliers, -normal, lifted, scaling, cache, error, verdict)


def require_solved(result: Result) -> None:
    """A layer has no way to return a status."""
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not result.success:
        raise ModelError(f"The status is {result.status}: {result.message}")


def batch_shape(shapes: list[Shape], own: list[Shape], names: list[str]) -> Shape:
    """The leading axis of those arguments that have one more than their parameters."""
    if len(shapes) != len(own):
        raise ModelError(
            f"This layer takes {len(own)} values ({', '.join(names)}), not {len(shapes)}."
        )
    sizes = {}
    for shape, wanted, name in zip(shapes, own, names, strict=True):
        if shape != wanted and shape[1:] != wanted:
            raise ModelError(
                f"The value for {name} has shape {shape}. It must have shape {wanted}, or one more "
                "leading axis for a batch."
            )
        if shape != wanted:
            sizes[name] = shape[0]
    if len(set(sizes.values())) > 1:
        raise ModelError(f"The batches must be equally long, but have {sizes}.")
    return tuple(set(sizes.values()))


def _member(member: int, lead: Shape) -> str:
    index = np.unravel_index(member, lead)
    return f"Member {', '.join(map(str, index))} of the batch: " if index else ""
