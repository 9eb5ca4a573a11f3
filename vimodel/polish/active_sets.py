"""Newton steps from one active set to the next, for one problem over a box or for a stack of them.

This is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002). It need not
converge, so a member gives up as soon as it stops gaining, and is then left to the method.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, probe
from vimodel_backends.linalg.stacks import Flags, each_times

from .terms import FEWEST_DIGITS

# A member takes at most so many steps, and so many in a row may fail to gain.
STEPS, IDLE_STEPS = 20, 2
# On a path it may take so many more for each unknown.
PIVOTS_EACH = 2
# After a Newton step of this share of the point, the error is about rounding.
LAST_STEP = 1e-7
# The bounds of a guess that has yet to be put in its box.
NO_BOX = np.zeros(0)


class Stack(Protocol):
    """Problems of one size. Their vectors have the members' axis first, if there are several."""

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is the same object at every point."""

    def value(self, point: Vector) -> Vector:
        """F, finite or not."""

    def jacobian(self, point: Vector) -> Matrix:
        """F′."""

    def magnitudes(self, jacobian: Matrix) -> Matrix:
        """|F′|."""


class FaceSolver(Protocol):
    """Solves the Newton system of each member's face, as ``linalg.stacks`` does."""

    def factor(self, jacobian: Matrix, held: Mask, among: Flags = None, /) -> None: ...

    def select(self, among: Flags, /) -> None: ...

    def solve(self, rhs: Vector, /) -> Vector: ...


class Guess(NamedTuple):
    """A point of a box, with the entries that are ``held``.

    ``side`` is 1 for those on their lower bound, and −1 on their upper one. It is 0 for a free
    entry, and for one whose bounds are equal.
    """

    point: Vector
    held: Mask
    side: Vector
    lower: Vector
    upper: Vector

    def of_members(self, members: Any) -> "Guess":
        """That of some members of a stack. It has yet to be put in their box."""
        point, held, side = self.point[members], self.held[members], self.side[members]
        return Guess(point, held, side, NO_BOX, NO_BOX)

    def where(self, members: Flags, other: "Guess") -> "Guess":
        """This guess for some members, and the other for the rest."""
        pairs = zip(self[:3], other[:3], strict=True)
        point, held, side = (np.where(members[..., None], *pair) for pair in pairs)
        return Guess(point, held, side, self.lower, self.upper)

    @staticmethod
    def pressed(point: Vector, force: Vector, lower: Vector, upper: Vector) -> "Guess":
        """The point, with each entry that has a force moved to the bound that this presses on."""
        bound, is_fixed = np.where(force > 0, lower, upper), lower == upper
        held = ((force != 0) & np.isfinite(bound)) | is_fixed
        point = np.where(held, bound, np.minimum(np.maximum(point, lower), upper))
        return Guess(point, held, np.where(held & ~is_fixed, np.sign(force), 0.0), lower, upper)


class Reached(NamedTuple):
    """Where the steps have ended, with F there and the Jacobian that the solver has factorised.

    A member ``has_strayed`` if it gave up where F falls.
    """

    guess: Guess
    value: Vector
    jacobian: Matrix
    has_settled: Flags
    has_strayed: Flags = np.False_


def follow(
    stack: Stack, solver: FaceSolver, guess: Guess, is_near: bool = True, on_path: bool = False
) -> Reached:
    """Steps from a guess until the face stays the same and Newton's method has converged on it.

    Where F is not monotone, steps can lead to a far answer that the method would not choose. So a
    member gives up where F falls, unless it started ``is_near`` an answer and is closing in.
    A step ``on_path`` ends at its first change of face, which is slower and cannot cycle.
    """
    point, held, side, lower, upper = guess
    value, pace = stack.value(point), None
    watches_falls = not (stack.affine and is_near)
    path = _Path(side * value) if on_path else None
    for _ in range(STEPS + (PIVOTS_EACH * point.shape[-1] if on_path else 0)):
        jacobian = stack.jacobian(point)
        solver.factor(jacobian, held, pace.is_working if pace else None)
        step, start, start_value = solver.solve(-value), point, value
        ahead = start + step
        point = np.minimum(np.maximum(ahead, lower), upper)
        value, changing = stack.value(point), point != ahead
        has_overshot = np.count_nonzero(changing)
        if has_overshot and not (stack.affine or np.isfinite(value).all()):
            at_pole = changing & ~np.isfinite(value).all(-1, keepdims=True)
            point = np.where(at_pole, _short_of(point, start, step), point)
            value, changing = stack.value(point), changing & ~at_pole
        pressure = side * (start_value + each_times(jacobian, step) if has_overshot else value)
        changing |= pressure < 0
        if not (pace or watches_falls or np.count_nonzero(changing)):
            return Reached(Guess(point, held, side, lower, upper), value, jacobian, np.True_)
        pace = pace or _Pace(stack.affine, is_near)
        falls = _falls(point - start, value - start_value) if watches_falls else np.False_
        new_side = np.sign(point - ahead)
        if path:
            point, changing, advances = path.cut(start, step, point, pressure, changing)
            value = stack.value(point)
        pace.record(changing, step, point, falls, advances if path else np.False_)
        if not np.count_nonzero(pace.is_working):
            break
        changing &= pace.is_working[..., None]
        held, side = held ^ changing, np.where(changing, new_side, side)
    assert pace is not None
    guess = Guess(point, held, side, lower, upper)
    return Reached(guess, value, jacobian, pace.has_settled, pace.has_strayed)


def _short_of(bound: Vector, start: Vector, step: Vector) -> Vector:
    """Newton's step in the logarithm of the distance from a bound, at which F has a pole."""
    return bound + (start - bound) * np.exp(step / (start - bound))


def _falls(move: Vector, change: Vector) -> Flags:
    works = move * change
    return works.sum(-1) < -FEWEST_DIGITS * np.abs(works).sum(-1)


class _Path:
    """The path along which the residual of an affine problem shrinks to zero (Ralph, 1994)."""

    def __init__(self, pressure: Vector) -> None:
        """Any positive pressures will do at the start. Uneven ones keep changes from meeting."""
        self._pressure = np.abs(pressure * probe(pressure.shape[-1]))

    def cut(
        self, start: Vector, step: Vector, end: Vector, pressure: Vector, changing: Mask
    ) -> tuple[Vector, Mask, Flags]:
        """Where a step meets its first change, that change, and whether the step had any length."""
        is_let_go = pressure < 0
        until_let_go = self._pressure / (self._pressure - pressure)
        shares = np.where(changing, np.where(is_let_go, until_let_go, (end - start) / step), 1.0)
        first = changing & (np.arange(step.shape[-1]) == shares.argmin(-1)[..., None])
        share = shares.min(-1, keepdims=True)
        self._pressure = (
            np.maximum(self._pressure + share * (pressure - self._pressure), 0) * ~first
        )
        return np.where(first, end, start + share * step), first, share[..., 0] > 0


class _Pace:
    """Which members are still at work. A step gains if it is the shortest or changes the least."""

    def __init__(self, affine: bool, is_near: bool) -> None:
        self._affine, self._is_near = affine, np.bool_(is_near)
        self.is_working: Flags = np.True_
        self.has_settled: Flags = np.False_
        self.has_strayed: Flags = np.False_
        self._fewest = self._shortest = np.inf
        self._idle = 0

    def record(
        self, changing: Mask, step: Vector, point: Vector, falls: Flags, advances: Flags
    ) -> None:
        """Take in a step to a point, and the entries that it would hold or let go."""
        changes, length = changing.sum(-1), np.abs(step).max(-1)
        has_converged = changes == 0
        is_trusted = ~falls | (self._is_near & (2 * length < self._shortest))
        if not self._affine:
            has_converged &= length <= LAST_STEP * np.abs(point).max(-1)
            is_trusted |= has_converged
        is_shortest = length < (1 - FEWEST_DIGITS) * self._shortest
        gains = advances | is_shortest | (changes < self._fewest)
        self._fewest = np.minimum(self._fewest, changes)
        self._shortest = np.minimum(self._shortest, length)
        self._idle = (self._idle + 1) * ~gains
        self.has_strayed = self.has_strayed | (self.is_working & ~is_trusted)
        is_sound = self.is_working & is_trusted & (length < np.inf)
        self.has_settled = self.has_settled | (is_sound & has_converged)
        self.is_working = is_sound & ~has_converged & (self._idle <= IDLE_STEPS)
