"""The curve on which a lifted problem holds on one face, as a parameter moves.

A state lists the lifted point and then the parameter, in the user's units. But an entry for which F
has a pole at the lower bound is given by the logarithm of its distance from there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import (
    EPS,
    Indices,
    Mask,
    Matrix,
    Vector,
    largest,
    magnitudes,
    probe,
    row_maxima,
    scaled,
    times,
    transposed,
)
from vimodel_backends.region import Region

from ..polish.terms import DIGITS, ROUNDINGS
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.equilibration import power_of_two, scaling_at
from ..reduction.scaling.factors import Scaling
from .shifted_face import ShiftedFace
from .study import Study

# A corrector takes at most so many steps, and a solve so many refinements.
STEPS, REFINEMENTS = 12, 8
# A corrector keeps its factors for as long as each step is at most this share of the last.
FAST = 0.1


class Family(Protocol):
    """Lifted problems of one size, over one box."""

    def at(self, value: float) -> Lifted:
        """That for a value of the parameter. It serves until the next call."""

    def slope(self, lifted: Lifted, point: Vector) -> Vector:
        """The derivative of the present one's operator by the parameter."""


@dataclass(frozen=True, eq=False)
class Spot:
    """A state with the operator's value there, and its slopes by the point and the parameter."""

    state: Vector
    value: Vector
    jacobian: Matrix
    slope: Vector
    magnitudes: Matrix

    @property
    def parameter(self) -> float:
        return float(self.state[-1])

    @cached_property
    def terms(self) -> Vector:
        """The size of what each row sums."""
        own = times(self.magnitudes, np.abs(self.state[:-1])) + np.abs(self.value)
        return own + np.abs(self.slope * self.parameter)

    def change(self, move: Vector) -> Vector:
        """That of the operator, to first order."""
        return times(self.jacobian, move[:-1]) + self.slope * move[-1]


class Bordered:
    """Solves with a spot's Jacobian on a face, bordered by its slope and by one further row.

    It is block elimination with shifted factors, so the Jacobian itself may be singular.
    """

    def __init__(self, spot: Spot, face: ShiftedFace) -> None:
        self._spot, self._face = spot, face
        self.along = np.append(face.solve(-spot.slope), 1.0)

    def step(self, force: Vector, row: Vector) -> Vector:
        """The move that removes a force but for the shift's share, and is orthogonal to a row."""
        move = np.append(self._face.solve(-force), 0.0)
        move -= self.along * (row @ move) / (row @ self.along)
        if not np.isfinite(move).all():
            raise SubproblemError("the bordered matrix is singular")
        return move

    def tangent(self, sizes: Vector) -> Vector:
        """It has length 1 in these sizes. The parameter rises along it, or would with the shift."""
        tangent, last = self.along / largest(self.along / sizes), np.inf
        row = tangent / sizes**2
        for _ in range(REFINEMENTS):
            part = self.step(self._spot.change(tangent), row)
            tangent, length = tangent + part, largest(part / sizes)
            if not DIGITS < length < last / 2:
                break
            last = length
        return tangent / largest(tangent / sizes)


class Curve:
    """A failure to evaluate or to converge raises ``SubproblemError``."""

    def __init__(self, family: Family, study: Study, first: Vector, value: float) -> None:
        """``first`` is a lifted point for this value of the parameter."""
        self._family, self._study, lifted = family, study, family.at(value)
        self._floors, self._logs = lifted.region.lower, _poles(study.evaluator(lifted), first)
        self.region = Region(
            np.where(self._logs, -np.inf, lifted.region.lower),
            self.state(lifted.region.upper, 0)[:-1],
        )
        self.scaling: Scaling | None = None
        self.is_affine, self.is_declared = lifted.has_constant_jacobian, lifted.is_declared
        self._by_rows = Scaling.identity(lifted.size)

    @property
    def units(self) -> Vector:
        """Those that equilibrate the last Jacobian."""
        return self._by_rows.units

    def state(self, point: Vector, value: float) -> Vector:
        """That of a lifted point."""
        return np.append(np.where(self._logs, np.log(point - self._floors), point), value)

    def point(self, state: Vector) -> Vector:
        """The lifted point of a state."""
        return np.where(self._logs, self._floors + np.exp(state[:-1]), state[:-1])

    def spot(self, state: Vector) -> Spot:
        """The slopes at a state."""
        evaluator, point = self._evaluator(state), self.point(state)
        value, lifted = evaluator.value(point), evaluator.lifted
        if value is None or (jacobian := evaluator.jacobian(point)) is None:
            raise SubproblemError(evaluator.trouble or "the point is not finite")
        if not (self.scaling and self.scaling.suits(jacobian)):
            # Pressures on bounds show how large a multiplier may grow. Other values are noise.
            is_on_bound = (point == lifted.region.lower) | (point == lifted.region.upper)
            self.scaling = scaling_at(evaluator, Iterate(point, value * is_on_bound, 0 * value))
        if self._logs.any():
            stretch = np.where(self._logs, point - self._floors, 1.0)
            jacobian = scaled(jacobian, np.ones(point.size), stretch)
        sizes = magnitudes(jacobian)
        units = self._units_beside_logs(sizes) if self._logs.any() else self.scaling.units
        rows = row_maxima(sizes, units)
        weights = np.where(rows > 0, 1 / power_of_two(rows), self.scaling.weights)
        # Equal weights on repeated equations could make the matrix nilpotent, which no shift mends.
        self._by_rows = Scaling(units, 1.0, weights * np.abs(probe(point.size)) / units)
        return Spot(state, value, jacobian, self._family.slope(lifted, point), sizes)

    def bordered(self, spot: Spot, held: Mask) -> Bordered:
        """The factors there."""
        face = ShiftedFace(self._study.work, self._by_rows, spot.jacobian, held)
        return Bordered(spot, face)

    def corrected(
        self,
        state: Vector,
        held: Mask,
        row: Vector,
        sizes: Vector,
        is_near: Callable[[Vector], bool] = lambda state: True,
    ) -> Spot:
        """Newton's method from a predicted state, by moves that are orthogonal to a row."""
        spot, last = self.spot(state), np.inf
        system, value = self.bordered(spot, held), spot.value
        for _ in range(STEPS):
            force = np.where(held, 0.0, value)
            is_noise = (np.abs(force) <= ROUNDINGS * EPS * spot.terms).all()
            move = system.step(force, row)
            state, length = state + move, largest(move / sizes)
            left = length * min(length / last, 1.0) if last < np.inf else length
            if is_noise or left <= DIGITS / ROUNDINGS:
                return self.spot(state)
            if not (length < last and is_near(state)):
                break
            if length > FAST * last:
                spot = self.spot(state)
                system, value = self.bordered(spot, held), spot.value
            elif (found := self._evaluator(state).value(self.point(state))) is None:
                break
            else:
                value = found
            last = length
        if length <= DIGITS**0.75:  # as near as the noise of F allows
            return self.spot(state)
        raise SubproblemError("Newton's method does not converge")

    def _units_beside_logs(self, magnitudes: Matrix) -> Vector:
        """A logarithm has no unit. Another entry's matches one of them in a row that they share."""
        assert self.scaling is not None
        rows = row_maxima(magnitudes, self._logs.astype(float))
        pulls = row_maxima(transposed(magnitudes), np.where(rows > 0, 1 / rows, 0.0))
        return np.where(self._logs, 1.0, np.where(pulls > 0, 1 / pulls, self.scaling.units))

    def _evaluator(self, state: Vector) -> Evaluator:
        return self._study.evaluator(self._family.at(float(state[-1])))


def _poles(evaluator: Evaluator, point: Vector) -> Mask:
    """The entries that alone, on their lower bounds, keep F from being finite."""
    lifted, lower = evaluator.lifted, evaluator.lifted.region.lower
    is_suspect = lifted.in_x & (lower > -np.inf) & (point > lower)

    def among(entries: Indices) -> list[int]:
        moved = point.copy()
        moved[entries] = lower[entries]
        if not entries.size or np.isfinite(evaluator.raw_value(moved)).all():
            return []
        halves = np.array_split(entries, 2)
        return entries.tolist() if entries.size == 1 else among(halves[0]) + among(halves[1])

    return np.isin(np.arange(point.size), among(np.flatnonzero(is_suspect)))
