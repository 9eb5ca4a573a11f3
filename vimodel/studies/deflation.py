"""Newton's method that is kept from known answers (Farrell, Croci and Surowiec, 2019)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Vector, is_matrix_free, largest
from vimodel_backends.region import Region

from ..polish.terms import DIGITS
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.equilibration import with_even_rows
from .shifted_face import ShiftedFace

STEPS, HALVINGS = 40, 8
# A step changes no entry by more than so many times its size.
LONGEST = 2.0
# Starts lie at these spreads around an answer, in turn. They are those of logarithms.
SPREADS = (1.0, 0.3, 2.0, 3.0)
# This share of their entries lies on a bound, in every other start.
ON_BOUNDS = 0.3


class Deflation(NamedTuple):
    """F is multiplied by 1 + (radius / distance)^power for each known answer."""

    power: float
    radius: float

    def factor(self, point: Vector, step: Vector, known: list[Vector], units: Vector) -> float:
        """That on Newton's step. Distances are relative to each answer's entries."""
        rate = 0.0
        for answer in known:
            own = slice(answer.size)
            sizes = self.radius * (np.abs(answer) + units[own] / 10) * answer.size**0.5
            offset = (point[own] - answer) / sizes
            squared, outwards = offset @ offset, offset @ (step[own] / sizes)
            rate += float(self.power * outwards / squared / (1 + squared ** (self.power / 2)))
        return 1 / (1 + rate) if rate != -1 else 1.0


# One divides a root out, as from a polynomial. The others only keep Newton's method away from it.
DEFLATIONS = (Deflation(1, 30.0), Deflation(2, 1.0), Deflation(2, 0.3))


def units_among(units: Vector, known: list[Vector]) -> Vector:
    """Those of a start, which may be far too small, raised to the size of the known answers."""
    return units * max([1.0, *(largest(answer / units[: answer.size]) for answer in known)])


def deflated_newton(
    evaluator: Evaluator, start: Vector, known: list[Vector], deflation: Deflation = DEFLATIONS[0]
) -> Vector | None:
    """A near answer over a box, other than those whose leading entries are ``known``.

    The steps are projected, and have no line search: wandering is what finds further answers.
    """
    pair, scaling = evaluator.pair(start, start), None
    for _ in range(STEPS):
        jacobian = None if pair is None else evaluator.jacobian(pair.point)
        if pair is None or jacobian is None or is_matrix_free(jacobian):
            return None
        scaling = scaling or with_even_rows(evaluator, pair)
        region, units = evaluator.lifted.region, units_among(scaling.units, known)
        sizes = np.abs(pair.point) + units
        held = (pair.normal != 0) | (region.lower == region.upper)
        try:
            step = ShiftedFace(evaluator.work, scaling, jacobian, held).solve(-pair.value)
        except SubproblemError:
            return None
        if largest(step / (np.abs(pair.point) + DIGITS * sizes)) <= DIGITS**0.75:
            return pair.point + step
        step *= deflation.factor(pair.point, step, known, units)
        pair = _finite_pair(evaluator, pair, step / max(largest(step / sizes) / LONGEST, 1.0))
    return None


def _finite_pair(evaluator: Evaluator, start: Iterate, step: Vector) -> Iterate | None:
    """An entry goes only most of the way to a bound, if F has a pole there."""
    point, end = start.point, evaluator.lifted.region.clip(start.point + step)
    ends = [end, np.where(end == point + step, end, point + 0.9 * (end - point))]
    ends += [point + (ends[1] - point) / 2**k for k in range(1, HALVINGS)]
    return next(filter(None, (evaluator.pair(own, own) for own in ends)), None)


def seeded_starts(region: Region, centres: list[Vector], units: Vector) -> Iterator[Vector]:
    """Points of a box, without end, each around one of the centres. That list may grow."""
    rng, (lower, upper) = np.random.default_rng(0), (region.lower, region.upper)
    has_floor, has_ceiling = lower > -np.inf, upper < np.inf
    while True:
        for turn, spread in enumerate(SPREADS * 2):
            centre = centres[rng.integers(len(centres))]
            noise = spread * (rng.normal(size=units.size) + rng.normal()) / 2**0.5
            bound = np.where(has_floor, lower, upper)
            room = np.where(centre != bound, centre - bound, np.where(has_floor, units, -units))
            free = centre + np.maximum(np.abs(centre), units) * np.sinh(noise)
            point = np.where(has_floor | has_ceiling, bound + room * np.exp(noise), free)
            is_spread_evenly = has_floor & has_ceiling & ((turn >= len(SPREADS)) | (point > upper))
            point = np.where(
                is_spread_evenly, lower + (upper - lower) * rng.random(units.size), point
            )
            is_on_top = has_ceiling & (~has_floor | (rng.random(units.size) < 0.5))
            is_bound = (has_floor | has_ceiling) & (rng.random(units.size) < ON_BOUNDS * (turn % 2))
            yield np.where(is_bound, np.where(is_on_top, upper, lower), point)
