"""Pseudo-arclength continuation (Keller, 1977) through folds and changes of the active set.

Each entry is measured by how far it has varied, as a plot would show it, so units do not matter.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import EPS, Vector, largest

from ..polish.terms import DIGITS, FEWEST_DIGITS, ROUNDINGS
from .corners import STILL, Face, falling, way_on
from .curve import Curve, Spot

# The parameter crosses its range in at least so many steps.
FEWEST_STEPS = 16
# A corrector may move an entry by this share of its step, or of a quarter of its size.
BEND = 0.1
# A step moves no entry by more than this share of its size.
LONGEST = 0.5
# A step is halved at most so often, and a fold is sought in so many tries.
HALVINGS, SECANTS = 30, 20
# A path is given up once the parameter has gone so many times its range.
FAR = 1e8
# Or once it has stood still for so many steps, while the answer went half as far again.
STILL_STEPS = 4


# A spot, and a tangent there that points onwards.
Heading = tuple[Spot, Vector]


class Event(Enum):
    """What is special about a point."""

    FOLD = auto()
    KINK = auto()


class End(Enum):
    """Why a path ends, in words that follow the parameter's last value."""

    STOP = "It has reached stop."
    LOOP = "It has come back to its start: the answers form a closed loop."
    EDGE = "The parameter can go no further."
    INFINITY = "It is a path to infinity."
    DUALS = "Only dual values grow without bound here, so the model may be infeasible beyond."
    TURNED_AWAY = "It has turned back before stop, and was given up far beyond its start."
    DEAD_END = "No answers were found beyond this point."


class Ended(Exception):
    """The path is over."""

    def __init__(self, end: End) -> None:
        self.end = end


class Passed(NamedTuple):
    """A state on the path."""

    state: Vector
    events: tuple[Event, ...] = ()


class _Target(NamedTuple):
    """A step ends after this ``length``, where one ``entry`` of the state has a ``value``."""

    length: float
    entry: int | None = None
    value: float = 0.0


class Continuation:
    """From an answer, towards ``stop``. The parameter stays within its ``edges``.

    ``tangent`` is the next step that is to be tried.
    """

    def __init__(
        self, curve: Curve, state: Vector, face: Face, stop: float, edges: tuple[float, float]
    ) -> None:
        self._curve, self._stop, self._edges = curve, stop, edges
        self._start, self._range = state, abs(stop - state[-1])
        self._lowest = self._highest = state
        self._heading = self._first_heading = np.sign(stop - state[-1])
        self._standstill, self._fades = [state], False
        self.place(state, face, np.append(0 * state[:-1], (stop - state[-1]) / FEWEST_STEPS))

    def place(self, state: Vector, face: Face, step: Vector) -> None:
        """Go on from an answer, with the parameter moving as in a step."""
        self.spot = self._curve.spot(face.on_bounds(state))
        self._lowest, self._highest = (
            np.minimum(self._lowest, state),
            np.maximum(self._highest, state),
        )
        along = self._curve.bordered(self.spot, face.held).along * step[-1]
        is_vertical = largest(along[:-1] / self._natural_sizes()) > 1 / STILL
        sizes = self._sizes(step if is_vertical else along)
        if not (found := way_on(self._curve, self.spot, face, step, sizes, is_start=True)):
            raise Ended(End.DEAD_END)
        self.face, self.tangent = found[0], self._limited(found[1], sizes)

    def advance(self) -> Iterator[Passed]:
        """One step, which ends early at a fold or a kink. Then it raises if the path is over."""
        before, step = self.spot, self.tangent
        for halvings in range(HALVINGS + 1):
            if found := self._tried(step, is_last_try=halvings > HALVINGS // 2):
                break
            step = step / 2
        else:
            raise Ended(End.DEAD_END)
        spot, tangent, bend = found
        sizes = self._sizes(spot.state - before.state)
        has_folded = self._turns(tangent, sizes)
        if has_folded:
            self._heading = -self._heading
            spot, tangent = self._fold((before, step), (spot, tangent), sizes)
        self._fades = not has_folded and _fades(
            before.parameter, step[-1], spot.parameter, tangent[-1]
        )
        self.spot, self.tangent = spot, tangent
        self._lowest = np.minimum(self._lowest, spot.state)
        self._highest = np.maximum(self._highest, spot.state)
        end = self._end()
        events = () if end or has_folded else self._round_corner(sizes)
        yield Passed(spot.state, (Event.FOLD,) if has_folded else events or ())
        if end or events is None:
            raise Ended(end or End.DEAD_END)
        growth = (
            0.5 if has_folded else np.clip(0.7 / max(bend, DIGITS), 0.5, 1.0 if halvings else 2.0)
        )
        length = min(growth * largest(step / sizes), LONGEST)
        if self._curve.is_affine and bend < DIGITS**0.5:  # a straight line runs to its next kink
            length = self._room(sizes) or length
        self.tangent = self._limited(self.tangent, sizes, length)

    def _tried(self, step: Vector, is_last_try: bool) -> tuple[Spot, Vector, float] | None:
        """The end of a step, its tangent, and how much of the bend that is allowed it has."""
        start, sizes = self.spot.state, self._sizes(step)
        allowed = BEND * np.maximum(np.abs(step), sizes / 4) * (np.inf if is_last_try else 1.0)
        normal = step / sizes**2
        normal[:-1] /= max(
            np.sum((step / sizes)[:-1] ** 2) / (largest((step / sizes)[:-1]) or 1) ** 2, 1
        )

        def bend(state: Vector) -> float:
            length = normal @ (state - start) / (normal @ step)
            is_ahead = -DIGITS <= length <= 2
            return largest((state - start - length * step) / allowed) if is_ahead else np.inf

        try:
            spot = self._end_of(step, normal, sizes, lambda state: bend(state) < 4)
            tangent = self._curve.bordered(spot, self.face.held).tangent(sizes)
        except SubproblemError:
            return None
        tangent = tangent * (normal @ step) / (normal @ tangent)
        chord = spot.state - start
        length = normal @ chord / (normal @ step)
        turn = largest(length * (tangent - step) / allowed) / 2
        # What only seems to cross zero has jumped to another branch, close beside this one.
        has_crossed = (start * spot.state < 0) & (np.abs(chord) > DIGITS**0.75 * sizes)
        jump = largest((1 - length * step / chord)[has_crossed]) / (4 * BEND)
        most = max(bend(spot.state), turn, jump * (not is_last_try))
        hides_folds = _dips(length * step[-1], chord[-1], length * tangent[-1]) and not is_last_try
        hides_folds &= abs(chord[-1]) > STILL * sizes[-1]
        return (spot, tangent, most) if most <= 1 and not hides_folds else None

    def _end_of(
        self, step: Vector, normal: Vector, sizes: Vector, is_near: Callable[[Vector], bool]
    ) -> Spot:
        """The step's full length, or the first margin or special value of the parameter on it."""
        start, face = self.spot, self.face
        margins, move = face.margins(start.state, start.value), step
        is_touched = face.touched(start, sizes)
        target = self._first_target(
            np.where(is_touched, np.inf, margins), face.rates(start, step), step
        )
        for _ in range(SECANTS):
            state, held, row = start.state + target.length * move, face.held, normal
            if self._fades and move is step:
                state[-1] = start.parameter * np.exp(target.length * step[-1] / start.parameter)
            if target.entry is not None:
                state[target.entry], row = (
                    target.value,
                    1.0 * (np.arange(state.size) == target.entry),
                )
                held = held & (row[:-1] == 0)
            spot = self._curve.corrected(state, held, row, sizes, is_near)
            if target.entry is not None:
                spot.state[target.entry] = target.value
            move, now = spot.state - start.state, face.margins(spot.state, spot.value)
            is_crossed = (
                now < -DIGITS * face.scales(spot, sizes) - DIGITS**1.5 * spot.terms * face.held
            )
            if (is_crossed & is_touched).any():
                break
            changes = np.where(is_crossed, now - margins, 0.0)
            target = self._first_target(margins, changes, move)
            has_arrived = target.entry == move.size - 1 and spot.parameter == target.value
            if target.entry is None or has_arrived:
                return spot
        raise SubproblemError("the first change of face was not found")

    def _first_target(self, margins: Vector, changes: Vector, move: Vector) -> _Target:
        """Along a move from the present spot."""
        shares = np.where(changes < 0, margins / -changes, np.inf)
        side, entry = np.unravel_index(shares.argmin(), shares.shape)
        bound = (self.face.region.upper if side else self.face.region.lower)[entry]
        targets = [_Target(1.0), _Target(float(shares[side, entry]), int(entry), bound)]
        has_come_round = move[-1] * self._first_heading > 0
        for value in (self._stop, *self._edges, *[self._start[-1]] * bool(has_come_round)):
            is_out_of_reach = self._fades and value * self.spot.parameter <= 0
            if (share := (value - self.spot.parameter) / move[-1]) > 0 and not is_out_of_reach:
                targets.append(_Target(share * (1 - DIGITS), move.size - 1, value))  # wins a tie
        return min(targets, key=lambda target: target.length)

    def _round_corner(self, sizes: Vector) -> tuple[Event, ...] | None:
        """Take the face that leads on, if any does, and say what has happened."""
        if not self.face.touched(self.spot, sizes).any():
            return ()
        if not (found := way_on(self._curve, self.spot, self.face, self.tangent, sizes, False)):
            return None
        events = [Event.KINK] * (not np.array_equal(found[0].side, self.face.side))
        self.face, self.tangent = found
        self.spot.state[:] = self.face.on_bounds(self.spot.state)
        if self._turns(self.tangent, sizes):
            self._heading = -self._heading
            events.append(Event.FOLD)
        return tuple(events)

    def _fold(self, first: Heading, last: Heading, sizes: Vector) -> Heading:
        """Where the parameter's rate is zero, by the Illinois method along the chord."""
        normal, found = (last[0].state - first[0].state) / sizes**2, last
        (old, old_rate), (new, new_rate) = (
            (spot.state, way[-1] / (normal @ way)) for spot, way in (first, last)
        )
        for _ in range(SECANTS if old_rate * new_rate < 0 else 0):
            guess = new + (old - new) * new_rate / (new_rate - old_rate)
            try:
                spot = self._curve.corrected(guess, self.face.held, normal, sizes)
                way = self._curve.bordered(spot, self.face.held).tangent(sizes)
            except SubproblemError:
                break
            rate, found = way[-1] / (normal @ way), (spot, way * np.sign(normal @ way))
            left = abs(rate**2 * (normal @ (spot.state - new)) / (rate - new_rate))
            old, old_rate = (new, new_rate) if rate * new_rate < 0 else (old, old_rate / 2)
            new, new_rate = spot.state, rate
            if not left > DIGITS**1.25 * max(abs(spot.parameter), DIGITS**0.5 * sizes[-1]):
                break
        return found

    def _end(self) -> End | None:
        state, sizes = self.spot.state, self._sizes(0 * self.spot.state)
        if state[-1] == self._stop:
            return End.STOP
        if state[-1] == self._start[-1] and largest((state - self._start) / sizes) <= DIGITS**0.5:
            return End.LOOP if self._highest[-1] > self._lowest[-1] else None
        if state[-1] in self._edges and self._is_moving(self.tangent, sizes):
            return End.EDGE
        if abs(state[-1] - self._start[-1]) > FAR * self._range:
            return End.TURNED_AWAY
        if not self._has_left(state):
            return None
        return End.DUALS if self._has_settled(state) else End.INFINITY

    def _has_settled(self, state: Vector) -> bool:
        """Whether the user's own entries have stood still with the parameter."""
        own = np.append(self._curve.is_declared, False)
        moved = np.abs(state - self._standstill[0])[own]
        extent = np.maximum(np.abs(state), self._highest - self._lowest)[own]
        units = self._curve.units[own[:-1]]
        return largest(moved / units) <= FEWEST_DIGITS * largest(extent / units)

    def _has_left(self, state: Vector) -> bool:
        """Whether it goes on and on with the parameter at a standstill."""
        self._standstill.append(state)
        changes = np.abs(np.diff([own[-1] for own in self._standstill]))
        gains_pace = changes[-1] > changes[-2:].min() + DIGITS**1.5 * abs(state[-1])
        if changes.sum() > self._range / FAR or gains_pace:
            self._standstill = [state]
        if len(self._standstill) <= STILL_STEPS:
            return False
        return self._has_gone_on(state) and not self._room(self._sizes(0 * state))

    def _has_gone_on(self, state: Vector) -> bool:
        """Whether the answer, or one of its large entries, has grown by half in the standstill."""
        start, before, now = (
            own[:-1] / self._curve.units for own in (self._start, self._standstill[0], state)
        )
        is_large = np.abs(now) > BEND * largest(now)
        has_grown = np.abs(now) > 1.5 * np.abs(before)
        is_further = largest(now - start) > 1.5 * largest(before - start)
        return is_further or bool((is_large & has_grown).any())

    def _room(self, sizes: Vector) -> float | None:
        """The length, in these sizes, of a step along the tangent to just beyond a margin."""
        spot, way = self.spot, self.tangent / largest(self.tangent / sizes)
        is_ahead = falling(self.face, spot, way, sizes) & ~self.face.touched(spot, sizes)
        lengths = self.face.margins(spot.state, spot.value) / -self.face.rates(spot, way)
        least = np.min(lengths, initial=np.inf, where=is_ahead)
        return float((1 + BEND) * least) if least < FAR else None

    def _turns(self, tangent: Vector, sizes: Vector) -> bool:
        return self._is_moving(tangent, sizes) and tangent[-1] * self._heading < 0

    def _is_moving(self, tangent: Vector, sizes: Vector) -> bool:
        """Whether the parameter is."""
        return abs(tangent[-1]) / sizes[-1] > DIGITS**1.25 * largest(tangent / sizes)

    def _natural_sizes(self) -> Vector:
        units = self._curve.units
        return units * max(largest(self.spot.state[:-1] / units), 1.0)

    def _sizes(self, step: Vector) -> Vector:
        """How far each entry has varied, with a step. One that nears zero counts by its size."""
        state = self.spot.state
        varied = np.maximum(self._highest, state + step) - np.minimum(self._lowest, state + step)
        sizes = np.minimum(varied, np.maximum(np.abs(state) + np.abs(step), varied / 30))
        units, above_noise = self._curve.units, DIGITS**0.5 * np.abs(state[:-1])
        widest = largest(sizes[:-1] / units)
        has_varied = widest > ROUNDINGS * EPS
        # An entry that is zero has the rounding of the others, even if none of them varies.
        widest = max(widest if has_varied else 1.0, largest(above_noise / units))
        least = BEND**2 * units * widest + above_noise
        return np.append(np.maximum(sizes[:-1], least), max(varied[-1], self._range / FAR))

    def _limited(self, tangent: Vector, sizes: Vector, length: float = 1.0) -> Vector:
        """A step of this length in these sizes, unless that moves the parameter too far."""
        outside = max(abs(self.spot.parameter - self._start[-1]) - self._range, 0.0)
        most = self._range / FEWEST_STEPS + outside
        return tangent * min(length / largest(tangent / sizes), most / abs(tangent[-1]))


def _fades(before: float, first_rate: float, after: float, last_rate: float) -> bool:
    """Whether a value falls towards zero more nearly by a fixed share than by a fixed amount."""
    if not (before * first_rate < 0 < before * after and first_rate * last_rate > 0):
        return False
    slowing = np.log(last_rate / first_rate)
    return bool(abs(slowing - np.log(after / before)) < abs(slowing))


def _dips(first: float, chord: float, last: float) -> bool:
    """Whether the cubic with these slopes at its ends, of one sign, turns twice in between."""
    if first * last <= 0:
        return False
    shares = np.linspace(0, 1, 9)
    slopes = (
        first + shares * (last - first) + (6 * chord - 3 * (first + last)) * shares * (1 - shares)
    )
    return bool((slopes * first < 0).any())
