"""How a run begins: on the start's own active set, or at a first barrier point."""

import numpy as np

from ..contract import Subproblem
from ..linalg.matrices import Mask, Vector, largest
from ..region import Region
from .path import SPREAD, CentralPath, PathPoint

# The proximal weight on free unknowns in the least-squares start.
FREE_WEIGHT = 1e-6
# In equilibrated units. A start too near the boundary costs more steps than one too far from it.
SMALLEST_MARGIN = 0.1
# Cones need more, and matrices most: from a start smaller than the answer, every step is short.
CONE_ROOM, MATRIX_ROOM = 3.0, 100.0
# A force this large would set the scale of the whole start, which then takes long to come back.
IDLE = 1e4
# In equilibrated units, a start touches a bound or a constraint that is this near, or that is
# within the second share of the force towards it.
TOUCHING, PRESSING = 1e-2, 0.05


def own_face(region: Region, subproblem: Subproblem, primal: int) -> Vector:
    """A point whose projection has the active set that the start suggests.

    Multipliers start at zero, so with them F does not show the forces, and distances must decide.
    """
    point, value = subproblem.point, subproblem.value
    outside = point - value
    if primal < region.size:
        x, own = point[:primal], slice(primal)
        down, up = (np.maximum(TOUCHING, sign * PRESSING * value[own]) for sign in (1, -1))
        low, high = x - region.lower[own] <= down, region.upper[own] - x <= up
        outside[own] = x - 2 * (down * low - up * high)
        outside[primal:] = np.where(np.abs(value[primal:]) <= TOUCHING, 0.0, outside[primal:])
    inside = outside == region.clip(outside)
    for cone in region.cones:
        inside[cone.indices], outside[cone.indices] = False, (point - value)[cone.indices]
    return np.where(inside, point, outside)


def least_squares_start(path: CentralPath, subproblem: Subproblem) -> PathPoint:
    """Mehrotra's start: solve with springs in place of the barriers, then move well inside."""
    curvature = path.flat_curvature()
    curvature.diagonal[path.bounds.indices] += 1.0
    for cone in path.cones:
        curvature.diagonal[cone.indices] += 1.0
    value = subproblem.operator(subproblem.point)
    idle = _idle(path.region, subproblem.point, value)
    curvature.diagonal[idle], value = np.inf, value * ~idle
    shift = max(1 / subproblem.step_size, FREE_WEIGHT)
    path.system.factor(subproblem.jacobian, shift, curvature)
    step = -path.system.solve(value, 1e-4 * largest(value), 0.1 * largest(value))
    point = subproblem.point + step
    value = subproblem.operator(point)
    outside = largest(point - path.region.project(point))
    constrained = np.flatnonzero(curvature.diagonal == 1.0)
    size = largest(step[constrained])
    margin = max(outside, 0.1 * size, SMALLEST_MARGIN)
    room = MATRIX_ROOM if "PSD" in path.region.kinds else CONE_ROOM if path.cones else 1.0
    return pushed_inside(path, point, value, room * margin, room * max(0.3 * size, SMALLEST_MARGIN))


def pushed_inside(
    path: CentralPath, point: Vector, value: Vector, margin: float, force: float
) -> PathPoint:
    """The point moved ``margin`` inside the region, with duals ``force`` above ``value``."""
    region = path.region
    room, product = np.minimum(margin, (region.upper - region.lower) / 2), margin * force
    idle = _idle(region, point, value)
    room[idle] = np.minimum(room[idle], product / np.abs(value[idle]))
    inside = np.minimum(np.maximum(point, region.lower + room), region.upper - room)
    slack = np.maximum(path.bounds.slack(inside), room[path.bounds.indices])
    dual = np.maximum(path.bounds.gather(value), 0.0) + force
    # A distant bound would otherwise dominate the gap, and a tight box would vanish from it.
    slacks, duals = [slack], [np.clip(slack * dual, product / SPREAD, product * SPREAD) / slack]
    for cone in path.cones:
        slacks.append(cone.project(cone.gather(point)) + margin * cone.identity())
        pushed = cone.gather(value)  # its part in the dual cone, by Moreau's identity
        duals.append(pushed + cone.project(-pushed) + force * cone.identity())
        inside[cone.indices] = slacks[-1]
    return PathPoint(inside, slacks, duals)


def _idle(region: Region, point: Vector, value: Vector) -> Mask:
    """The unknowns that a huge force holds at a bound, such as the price of a very slack budget."""
    return np.abs(region.best_normal(point, value, 0 * value)) > IDLE
