"""The faces of a box along a path: how far each entry is from a change, and which way leads on."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Mask, Vector, largest, times
from vimodel_backends.region import Region

from ..polish.terms import DIGITS
from .curve import Curve, Spot

# At most so many faces are tried where several bounds are met at once.
TRIES = 200
# Rates below this share of their terms are noise.
STILL = 1e-7


@dataclass(frozen=True, eq=False)
class Face:
    """``side`` is 1 where the lower bound holds an entry, −1 for the upper one, and else 0."""

    side: Vector
    region: Region

    @property
    def held(self) -> Mask:
        return (self.side != 0) | (self.region.lower == self.region.upper)

    def margins(self, state: Vector, value: Vector) -> Vector:
        """Two rows, for the lower and the upper bounds: the room, or the pressure if it holds."""
        point, region = state[:-1], self.region
        rooms = np.where(self.held, np.inf, [point - region.lower, region.upper - point])
        return np.where(self._presses, self.side * value, rooms)

    def rates(self, spot: Spot, move: Vector) -> Vector:
        """The change of the margins along a move."""
        return np.where(self._presses, self.side * spot.change(move), [move[:-1], -move[:-1]])

    def scales(self, spot: Spot, sizes: Vector) -> Vector:
        """The size of each margin's terms, if the entries of the state have these sizes."""
        forces = times(spot.magnitudes, sizes[:-1] * ~self.held) + np.abs(spot.slope) * sizes[-1]
        return np.where(self._presses, forces, sizes[:-1])

    def touched(self, spot: Spot, sizes: Vector) -> Mask:
        """The margins that are zero."""
        own = np.where(self._presses, spot.terms, np.abs(spot.state[:-1]))
        near = DIGITS * self.scales(spot, sizes) + DIGITS**1.5 * own
        return self.margins(spot.state, spot.value) <= near

    def flipped(self, margins: Mask) -> "Face":
        """The face beyond some margins."""
        beyond = np.where(self.side == 0, 1.0 * margins[0] - margins[1], 0.0)
        return Face(np.where(margins.any(0), beyond, self.side), self.region)

    def on_bounds(self, state: Vector) -> Vector:
        """The state, with what is held exactly on its bounds."""
        bounds = np.where(self.side < 0, self.region.upper, self.region.lower)
        return np.append(np.where(self.held, bounds, state[:-1]), state[-1])

    @property
    def _presses(self) -> Mask:
        return np.array([self.side > 0, self.side < 0])


def way_on(
    curve: Curve, spot: Spot, face: Face, arrival: Vector, sizes: Vector, is_start: bool
) -> tuple[Face, Vector] | None:
    """A face at a corner, and its tangent, along which no margin that is zero falls.

    It is not the way back. At the start it moves the parameter as the ``arrival`` does.
    """
    touched = face.touched(spot, sizes)
    first = face if is_start else face.flipped(touched & falling(face, spot, arrival, sizes))
    pending, seen = deque([first]), {first.side.tobytes()}
    while pending and len(seen) <= TRIES:
        own = pending.popleft()
        try:
            tangent = curve.bordered(spot, own.held).tangent(sizes)
        except SubproblemError:
            continue
        onwards = np.copysign(1.0, arrival[-1]) * tangent
        for way in (onwards,) if is_start else (onwards, -onwards):
            shrinking = touched & falling(own, spot, way, sizes)
            is_back = largest((way + arrival / largest(arrival / sizes)) / sizes) < STILL**0.5
            if not (shrinking.any() or is_back):
                return own, way
            for other in _neighbours(own, shrinking):
                if other.side.tobytes() not in seen:
                    seen.add(other.side.tobytes())
                    pending.append(other)
    return None


def falling(face: Face, spot: Spot, way: Vector, sizes: Vector) -> Mask:
    """The margins that shrink along a way, by more than noise."""
    noise = STILL * (np.abs(way) + STILL * largest(way / sizes) * sizes)
    noise = face.scales(spot, noise) + STILL**1.5 * largest(way / sizes) * face.scales(spot, sizes)
    return face.rates(spot, way) < -noise


def _neighbours(face: Face, shrinking: Mask) -> list[Face]:
    """Beyond all the margins that fall, and beyond each of the first few alone."""
    numbers = np.arange(shrinking.size).reshape(shrinking.shape)
    singles = [numbers == place for place in np.flatnonzero(shrinking)[:3]]
    return [face.flipped(margins) for margins in [shrinking, *singles]]
