"""Evidence against a user's Jacobian and against monotonicity."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, largest, norm, probe, times
from vimodel_backends.linalg.negative import CURVATURE_NOISE, negative_curvature

from ..polish.terms import ROUNDINGS
from ..reduction.iterate import Iterate
from ..reduction.scaling.problem import ScaledProblem
from .trail import Trail

# A Jacobian is wrong if it misses differences at two step sizes by this share.
MISMATCH = 1e-2
# Two points closer than this, relatively, may differ by noise in F alone.
SHORTEST_PAIR = 1e-4


class Decrease(NamedTuple):
    """A direction in the user's units along which F decreases, and what shows that."""

    direction: Vector
    proof: str


def wrong_jacobian_row(problem: ScaledProblem, at: Iterate) -> int | None:
    """The row in which the Jacobian most disagrees with differences of F, if it does."""
    if problem.affine:
        return None
    # Away from the bounds, where a right Jacobian may be infinite.
    size, units = largest(at.point) or 1.0, problem.scaling.units
    inside = problem.evaluator.beside(at.point * units, 0.01 * size * units) / units
    at = problem.nearest(inside, np.zeros_like(inside)) or at
    if (jacobian := problem.jacobian(at.point)) is None:
        return None
    direction = (np.abs(at.point) + 0.1 * size) * probe(at.point.size)
    for sign in (1, -1):
        slopes = []
        for step in (steps := SHORTEST_PAIR / 10.0 ** np.arange(3)):
            point = problem.region.project(at.point + sign * step * direction)
            if (value := problem.value(point)) is not None:
                slopes.append(((value - at.value) / step, jacobian @ (point - at.point) / step))
        for (coarse, _), (measured, claimed) in itertools.pairwise(slopes):
            # Differences are evidence only where two step sizes agree: not at a pole, nor in noise.
            is_steady = np.abs(measured - coarse) <= np.abs(measured) / 2
            miss = np.abs(measured - claimed) * is_steady
            size = max(largest(measured), largest(claimed))
            if largest(miss) > max(MISMATCH * size, 100 * largest(measured - coarse)):
                visible = largest(miss) * steps[-1] > 1e3 * EPS * largest(at.value)
                return int(np.argmax(miss)) if visible else None
    return None


def decreasing_direction(problem: ScaledProblem, points: Iterable[Iterate]) -> Decrease | None:
    """A direction in the user's x along which F decreases, and what shows it: two points, or F′."""
    points = list(points)
    pairs = list(itertools.combinations(points, 2))
    movable = np.flatnonzero((problem.region.lower < problem.region.upper)[: problem.lifted.primal])
    for at in points[:2] if movable.size else []:
        jacobian = problem.jacobian(at.point)
        direction = None if jacobian is None else negative_curvature(jacobian, movable)
        if direction is None:
            continue
        if problem.affine:
            return Decrease(
                direction * problem.scaling.units,
                "its Jacobian J has a direction d with d'Jd < 0",
            )
        step = 10 * SHORTEST_PAIR * (norm(at.point) or 1.0) * direction
        for shift in (step, -step):
            if other := problem.nearest(problem.region.project(at.point + shift), 0 * step):
                pairs.append((at, other))
    return decreasing_pair(problem, pairs)


def decrease_as_written(trail: Trail, direction: Vector) -> Decrease | None:
    """Evidence against the user's own operator, where the kinks' unknowns show a direction."""
    problem, is_own = trail.problem, ~trail.problem.lifted.is_kink
    points = [trail.best.point, trail.start.point, *(at.point for at in trail.recent)]
    way = direction / problem.scaling.units * is_own
    if way.any():
        way *= (norm(trail.best.point) or 1.0) / norm(way)
        points += [trail.best.point + step * way for step in (1e-2, -1e-2, 1.0, -1.0)]
    units = problem.scaling.units
    bare = (Iterate.bare(problem.region.project(point) * units) for point in points)
    pairs = [problem.scaled(pair) for pair in map(problem.evaluator.as_written, bare) if pair]
    own = [Iterate(pair.point * is_own, pair.value, pair.normal) for pair in pairs]
    return decreasing_pair(problem, itertools.combinations(own, 2))


def decreasing_pair(
    problem: ScaledProblem, pairs: Iterable[tuple[Iterate, Iterate]]
) -> Decrease | None:
    """The same evidence from values of F that are known already."""
    rounding = ROUNDINGS * problem.lifted.model.operator.rounding
    for first, second in pairs:
        step, change = second.point - first.point, second.value - first.value
        fall = -float(step @ change) / (length := norm(step) or 1.0)
        if fall <= CURVATURE_NOISE * norm(change) or length <= SHORTEST_PAIR * norm(first.point):
            continue
        # Terms that cancel leave their rounding, and so does a semidefinite matrix.
        sizes = (np.abs(first.point) + np.abs(second.point)) * probe(step.size)
        terms = norm(first.value) + norm(times(problem.last_jacobian, sizes))
        noise = rounding * terms + CURVATURE_NOISE * SHORTEST_PAIR * norm(first.value)
        if fall > noise and fall > rounding * max(_gross(problem, at) for at in (first, second)):
            return Decrease(
                step * problem.scaling.units,
                "two of its points x and y have <F(x) - F(y), x - y> < 0",
            )
    return None


def _gross(problem: ScaledProblem, at: Iterate) -> float:
    """The size of what F sums, which its slopes may not show. Its value at the origin is a hint."""
    lifted, weights = problem.lifted, problem.scaling.weights
    constants = problem.evaluator.raw_value(lifted.region.project(np.zeros(lifted.size)))
    constants = np.where(np.isfinite(constants), constants, 0.0)
    return norm(lifted.summed(at.point * problem.scaling.units) * weights) + norm(
        constants * weights
    )


def beyond_rounding(problem: ScaledProblem, way: Vector) -> bool:
    """Whether F′ along a direction is more than the rounding of its entries as the user gave them.

    A change of units can blow the rounding in a semidefinite matrix up to full size.
    """
    jacobian = problem.evaluator.last_jacobian
    if not problem.affine:
        return True
    size = largest(times(jacobian, probe(way.size) * problem.lifted.in_x)[: problem.lifted.primal])
    return -float(way @ times(jacobian, way)) > ROUNDINGS * EPS * size * float(way @ way)
