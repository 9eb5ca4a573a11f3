"""Newton's method that is kept from known answers (Farrell, Croci and Surowiec, 2019)."""

from collections.abc import Iterator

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
# Starts lie at these spreads around an answer, in turn. For what has a sign, they are logarithms.
SPREADS = (1.0, 0.3, 2.0, 3.0)
# This share of their entries lies on a bound, in every other start.
ON_BOUNDS = 0.3


def deflated_newton(evaluator: Evaluator, start: Vector, known: list[Vector]) -> Vector | None:
    """A near answer over a box, other than those whose leading entries are ``known``.

    The steps are projected, and have no line search: wandering is what finds further answers.
    """
    pair, scaling = evaluator.pair(start, start), None
    for _ in range(STEPS):
        jacobian = None if pair is None else evaluator.jacobian(pair.point)
        if pair is None or jacobian is None or is_matrix_free(jacobian):
            return None
        scaling = scaling or with_even_rows(evaluator, pair)
        region, sizes = evaluator.lifted.region, np.abs(pair.point) + scaling.units
        held = (pair.normal != 0) | (region.lower == region.upper)
        try:
            step = ShiftedFace(evaluator.work, scaling, jacobian, held).solve(-pair.value)
        except SubproblemError:
            return None
        if largest(step / (np.abs(pair.point) + DIGITS * sizes)) <= DIGITS**0.75:
            return pair.point + step
        step *= _deflation(pair.point, step, known, scaling.units)
        pair = _finite_pair(evaluator, pair, step / max(largest(step / sizes) / LONGEST, 1.0))
    return None


def _deflation(point: Vector, step: Vector, known: list[Vector], units: Vector) -> float:
    """The factor on Newton's step if F is multiplied by 1 + 1 / distance² for each known answer."""
    rate = 0.0
    for answer in known:
        own = slice(answer.size)
        sizes = np.abs(answer) + units[own] * (largest(answer / units[own]) or 1.0) / 10
        offset = (point[own] - answer) / sizes
        squared = offset @ offset / answer.size
        rate += 2 * offset @ (step[own] / sizes) / answer.size / (squared * (1 + squared))
    return 1 / (1 + rate)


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
            free = centre + np.maximum(np.abs(centre), units) * noise
            point = np.where(has_floor | has_ceiling, bound + room * np.exp(noise), free)
            is_spread_evenly = has_floor & has_ceiling & ((turn >= len(SPREADS)) | (point > upper))
            point = np.where(
                is_spread_evenly, lower + (upper - lower) * rng.random(units.size), point
            )
            is_on_top = has_ceiling & (~has_floor | (rng.random(units.size) < 0.5))
            is_bound = (has_floor | has_ceiling) & (rng.random(units.size) < ON_BOUNDS * (turn % 2))
            yield np.where(is_bound, np.where(is_on_top, upper, lower), point)
