"""Checked certificates that a set is empty or that a problem has no solution.

Each comes from a least-squares problem, which is itself a monotone variational inequality that
always has a solution. Its answer is then checked on its own, so an inexact one proves nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import (
    EPS,
    LowRank,
    Mask,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    multiplied_out,
    norm,
    scaled,
    stored_entries,
)
from vimodel_backends.region import Region

from ..driver.stage import Stage
from ..iterate import Iterate
from ..reduction.model import Differencing, Model, Rows

Solve = Callable[[Model, float | None], Iterate]

# A certificate must exclude every point within this many times the size of the problem's own.
# The second radius is enough if the certificate also cancels to the given share.
EXCLUDED_RADIUS, SMALLER_RADIUS, CANCELLED = 1e7, 1e4, 1e-10
# A violation below this share of the terms could be rounding.
SMALLEST_VIOLATION = 1e-9
# A ray of a nonlinear operator is followed this far, in the same measure.
RAY_LENGTHS = (1e6, 1e15, 1e30)
# Along a ray on which large terms cancel, F can be trusted up to this many times its slope.
ROUNDING_HORIZON = 1e12
# A low-rank term is multiplied out only if it has at most this many entries.
LARGEST_PRODUCT = 1e7


@dataclass(frozen=True)
class _Field:
    affine: bool
    value: Callable[[Vector], Vector]
    derivative: Callable[[Vector], Matrix]
    rounding: float = EPS

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        return self.derivative(x)


def farkas_certificate(stage: Stage, solve: Solve) -> Vector | None:
    """Weights on the constraints that prove them contradictory, or None.

    They solve "minimise the squared violation", which is the lifted problem with F = 0 and ξ
    added to the operator of each multiplier ξ.
    """
    lifted, units, weights = stage.lifted, stage.scaling.units, stage.scaling.weights
    if lifted.size == lifted.primal:
        return None
    dual = ~lifted.in_x

    def jacobian(point: Vector) -> Matrix:
        coupling = scaled(lifted.constraint_jacobian(point * units), weights, units)
        return coupling + sp.diags_array(1.0 * dual, format="csr")

    def value(point: Vector) -> Vector:
        return weights * lifted.constraint_value(point * units) + dual * point

    start = stage.start.point * ~dual
    if lifted.model.smooth:
        field = _Field(False, value, jacobian)
    else:
        constant = jacobian(start)
        field = _Field(True, value, lambda _: constant)
    found = _least_squares(solve, Model(field, start, stage.region, Rows.none(lifted.size)), dual)
    return farkas_weights(stage, found)


def farkas_weights(stage: Stage, at: Iterate) -> Vector | None:
    """The multipliers of a pair, after the normals of x, if they prove the set empty."""
    lifted, scaling = stage.lifted, stage.scaling
    dual = ~lifted.in_x
    value = scaling.weights * lifted.constraint_value(at.point * scaling.units)
    normal = at.normal if at.gap else stage.region.best_normal(at.point, value, at.normal)
    proved = _excludes(Iterate(at.point, value, normal, at.gap), dual)
    return np.where(dual, at.point, normal) if proved else None


def affine_ray(stage: Stage, at: Iterate, solve: Solve) -> Vector | None:
    """A direction d that stays in the set with ⟨F(u), d⟩ < 0 at every u in it, or None.

    F is the linearisation at ``at``. The ray comes from minimising the distance of F(u) to the
    dual of the recession cone.
    """
    jacobian, region, size = stage.jacobian(at.point), stage.region, stage.region.size
    if jacobian is None or is_matrix_free(jacobian):
        return None
    if any(isinstance(cone, Oracle) for cone in region.cones):
        return None
    if isinstance(jacobian, LowRank) and stored_entries(jacobian) ** 2 > LARGEST_PRODUCT:
        return None
    matrix = sp.csr_array(multiplied_out(jacobian))
    whole = sp.block_array([[None, -matrix.T], [matrix, sp.eye_array(size)]], format="csr")
    offset = np.append(np.zeros(size), at.value - matrix @ at.point)
    doubled = Region(
        np.append(region.lower, np.where(np.isfinite(region.lower), 0.0, -np.inf)),
        np.append(region.upper, np.where(np.isfinite(region.upper), 0.0, np.inf)),
        region.cones + tuple(cone.moved(cone.indices + size) for cone in region.cones),
    )
    field = _Field(True, lambda point: whole @ point + offset, lambda _: whole)
    ray = np.arange(2 * size) >= size
    found = _least_squares(
        solve, Model(field, np.zeros(2 * size), doubled, Rows.none(2 * size)), ray
    )
    if not _excludes(replace(found, value=found.value - ray * found.point), ray):
        return None
    # Small entries of a nonsingular matrix can mimic a ray; a true one cancels row by row.
    direction = found.point[ray]
    direction[np.abs(direction) <= 1e-9 * largest(direction)] = 0.0
    terms, slope = abs(matrix.T) @ np.abs(direction), -(matrix.T @ direction)
    leftover = slope + region.best_normal(found.point[~ray], slope, found.normal[~ray])
    return direction if (np.abs(leftover) <= 1e-6 * region.level(terms)).all() else None


def _least_squares(solve: Solve, model: Model, misfit: Mask) -> Iterate:
    """The answer of a least-squares problem, refined to rounding if a ``misfit`` remains."""
    found = solve(model, None)
    if largest(found.point[misfit]) <= SMALLEST_VIOLATION * largest(found.point):
        return found
    return solve(replace(model, start=found.point), 10 * EPS * norm(found.point))


def _excludes(at: Iterate, part: Mask) -> bool:
    """Whether the entries ``part`` of a pair, d, separate by a wide margin.

    The margin is −⟨d, value⟩ over those entries, less the gap. The residual of the other entries
    is the rate at which moving away from the pair could use the margin up.
    """
    direction, point = at.point[part], at.point[~part]
    if not (length := norm(direction)):
        return False
    violation = -float(direction / length @ at.value[part]) - at.gap / length
    rate = norm(at.force[~part]) / length
    radius = SMALLER_RADIUS if rate <= CANCELLED else EXCLUDED_RADIUS
    reach = radius * (norm(point) + violation) * rate
    return violation > max(SMALLEST_VIOLATION * largest(point), reach)


def stays_a_ray(stage: Stage, at: Iterate, direction: Vector) -> bool:
    """Whether F itself keeps its push along a ray of its linearisation, until rounding hides it."""
    direction = direction / norm(direction)
    slope = float(at.value @ direction)
    for length in np.geomspace(1 + norm(at.point), ROUNDING_HORIZON * abs(slope) + 1, 4):
        value = stage.value(stage.region.project(at.point + length * direction))
        if value is None or not value @ direction < slope / 2 < 0:
            return False
    return True


def drift_ray(stage: Stage, last: Iterate) -> Vector | None:
    """A direction of the iterates along which F keeps pointing outwards, or None.

    For a monotone F, a pair (w, ν) puts every solution at least ⟨F(w) + ν, u − w⟩ / ‖F(w) + ν‖
    away from u. The ray is accepted if that distance grows without bound.
    """
    origin = stage.start.point
    size = 1 + norm(origin)
    for drift in (last.point - origin, -last.force):
        if not drift.any():
            continue
        direction = np.round(drift / largest(drift), 4)
        for length in RAY_LENGTHS:
            far = stage.nearest(
                stage.region.project(last.point + length * size * direction), 0 * drift
            )
            if far is None or not far.residual:
                break
            if not far.force @ (origin - far.point) > 1e-3 * length * size * far.residual:
                break
        else:
            return direction
    return None
