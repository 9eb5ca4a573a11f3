"""Looking for the rays that ``rays`` accepts as proof.

Each comes from a least-squares problem, which is itself a monotone variational inequality that
always has a solution. Its answer is purified and then checked, so an inexact one proves nothing.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import (
    EPS,
    LARGEST_PRODUCT,
    Mask,
    Matrix,
    Vector,
    all_finite,
    is_matrix_free,
    largest,
    magnitudes,
    multiplied_entries,
    multiplied_out,
    norm,
    row_maxima,
    scaled,
)
from vimodel_backends.linalg.relative_step import relative_step
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..polish.correction import BLUR
from ..polish.terms import CANCELLED
from ..reduction.iterate import Iterate
from ..reduction.jacobian_sums import corner_sum
from ..reduction.model import Model, PlainField, Rows, Solve
from ..reduction.scaling.problem import ScaledProblem
from . import rays
from .rays import Ray
from .trail import Trail

# A ray is worth purifying if it excludes every point within this many times the problem's size.
EXCLUDED_RADIUS = 1e4
# Weights below each of these shares of the largest are dropped in turn, before purifying.
CUTOFFS = (1e-6, 1e-9, 1e-12, 1e-15)
# Purifying takes at most so many rounds.
ROUNDS = 5


class RaySearch:
    """Its rays are in the trail's scaling. ``unproved`` is the last that nearly held."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self.unproved: Ray | None = None

    def contradiction(self, trail: Trail) -> Ray | None:
        """Weights on the constraints that prove them contradictory, or None.

        They solve "minimise the squared violation", which is the lifted problem with F = 0 and ξ
        added to the operator of each multiplier ξ.
        """
        problem = trail.problem
        lifted, units, weights = problem.lifted, problem.scaling.units, problem.scaling.weights
        if lifted.size == lifted.primal:
            return None
        dual = ~lifted.in_x

        def jacobian(point: Vector) -> Matrix:
            identity = sp.diags_array(1.0 * dual, format="csr")
            return corner_sum(_constraint_jacobian(problem, point), identity)

        def value(point: Vector) -> Vector:
            return weights * lifted.constraint_value(point * units) + dual * point

        start = trail.start.point * ~dual
        if lifted.model.smooth:
            field = PlainField(False, value, jacobian)
        else:
            constant = jacobian(start)
            field = PlainField(True, value, lambda _: constant)
        model = Model(field, start, problem.region, Rows.none(lifted.size))
        return self.from_multipliers(problem, _least_squares(self._solve, model, dual))

    def from_multipliers(self, problem: ScaledProblem, at: Iterate) -> Ray | None:
        """The multipliers of a pair, if they prove the set empty."""
        lifted, scaling = problem.lifted, problem.scaling
        dual = ~lifted.in_x
        value = scaling.weights * lifted.constraint_value(at.point * scaling.units)
        normal = at.normal if at.gap else problem.region.best_normal(at.point, value, at.normal)
        if not _excludes(Iterate(at.point, value, normal, at.gap), dual):
            return None
        # A convex constraint implies its tangent, so a contradiction among tangents is enough.
        x, weights = at.point * ~dual, at.point * dual
        tangents = sp.csr_array(multiplied_out(_constraint_jacobian(problem, x)))
        offset = value * dual - (tangents @ x) * dual
        curved = 0 * x
        if lifted.model.smooth:
            curved = magnitudes(_constraint_jacobian(problem, at.point)) @ np.abs(at.point) * ~dual
        weights, proved = _purest(problem, tangents, offset, x, weights, curved)
        self.unproved = Ray(_parts(problem.region, tangents, weights), of_constraints=True)
        return self.unproved if proved else None

    def affine_ray(self, trail: Trail) -> Ray | None:
        """A ray of F's linearisation at the trail's start, or None.

        It comes from minimising the distance of F(u) to the dual of the recession cone.
        """
        problem = trail.problem
        at, region, size = trail.start, problem.region, problem.region.size
        jacobian = problem.jacobian(at.point)
        if jacobian is None or is_matrix_free(jacobian):
            return None
        if any(isinstance(cone, Oracle) for cone in region.cones):
            return None
        if multiplied_entries(jacobian) > LARGEST_PRODUCT:
            return None
        matrix = sp.csr_array(multiplied_out(jacobian))
        twice = (matrix + matrix.T)[: problem.lifted.primal]
        if (2 * twice.diagonal() > (1 + 1e-9) * abs(twice).sum(axis=1)).all():
            return None  # F is strongly monotone, so only an empty set could leave no solution
        whole = sp.block_array([[None, -matrix.T], [matrix, sp.eye_array(size)]], format="csr")
        base = at.point * (not problem.affine)  # from afar, the constants would lose their digits
        value = (
            problem.evaluator.raw_value(base) * problem.scaling.weights
            if problem.affine
            else at.value
        )
        offset = np.append(np.zeros(size), value - matrix @ base)
        doubled = Region(
            np.append(region.lower, np.where(np.isfinite(region.lower), 0.0, -np.inf)),
            np.append(region.upper, np.where(np.isfinite(region.upper), 0.0, np.inf)),
            region.cones + tuple(cone.moved(cone.indices + size) for cone in region.cones),
        )
        field = PlainField(True, lambda point: whole @ point + offset, lambda _: whole)
        ray = np.arange(2 * size) >= size
        model = Model(field, np.zeros(2 * size), doubled, Rows.none(2 * size))
        found = _least_squares(self._solve, model, ray)
        if not _excludes(replace(found, value=found.value - ray * found.point), ray):
            return None
        direction, proved = _purest(problem, matrix, offset[ray], 0 * base, found.point[ray])
        if proved and (weights := direction * ~problem.lifted.in_x).any():
            weights, empty = _purest(problem, matrix, offset[ray], base, weights)
            if empty:  # which says more
                return Ray(_parts(region, matrix, weights), of_constraints=True)
        if problem.affine and not proved:  # a tangent says nothing about F far away
            self.unproved = self.unproved or Ray(direction)
        return Ray(direction) if proved else None

    def curved_ray(self, trail: Trail) -> Ray | None:
        """A ray of F itself: along the iterates, along their force, or that of a linearisation."""
        problem, last = trail.problem, trail.recent[-1]
        for way in (last.point - problem.lifted.start() / problem.scaling.units, -last.force):
            for units in (1.0, problem.scaling.units) if way.any() else ():
                ray = np.round(way * units / largest(way * units), 4) / units
                ray = replace(problem.region, cones=()).receding(ray)
                if ray.any() and rays.keeps_pushing(problem, ray):
                    return Ray(ray)
        tangent = None if problem.affine else self.affine_ray(trail)
        holds = tangent and (tangent.of_constraints or rays.keeps_pushing(problem, tangent.weights))
        return tangent if holds else None


def _purest(
    problem: ScaledProblem,
    matrix: Matrix,
    offset: Vector,
    at: Vector,
    ray: Vector,
    curved: Vector | float = 0.0,
) -> tuple[Vector, bool]:
    """A ray very near this one that passes the check, or else this one, and which it is.

    The offset is what a tangent ``at`` some point leaves, and so has the rounding of its terms.
    """
    region, rounding = problem.region, BLUR * EPS * (magnitudes(matrix) @ np.abs(at))
    for cutoff in CUTOFFS if all_finite(matrix) else ():
        trial = region.receding(ray * (region.level(np.abs(ray)) > cutoff * largest(ray)))
        tight = np.zeros(ray.size, bool)
        for _ in range(ROUNDS):
            if rays.is_ray(region, matrix, offset + np.sign(trial) * rounding, trial, curved):
                return trial, True
            if not trial.any():
                break
            trial = _purified(region, matrix, trial, tight, problem.evaluator.work)
    return ray, False


def _parts(region: Region, tangents: Matrix, weights: Vector) -> Vector:
    """The largest share of each constraint in the force on an unknown, and that of each bound."""
    slope, terms = tangents.T @ weights, abs(tangents).T @ np.abs(weights)
    inverse = np.divide(1.0, terms, out=np.zeros_like(terms), where=terms > 0)
    shares = np.abs(weights) * row_maxima(abs(tangents), inverse)
    shares[(shares == 0) & (weights != 0)] = 1.0  # flat here, and violated by itself
    return shares + (slope - region.escaping(slope)) * inverse / 2


def _constraint_jacobian(problem: ScaledProblem, point: Vector) -> Matrix:
    units = problem.scaling.units
    return scaled(problem.lifted.constraint_jacobian(point * units), problem.scaling.weights, units)


def _purified(region: Region, matrix: Matrix, ray: Vector, tight: Mask, work: Work) -> Vector:
    """The ray after the least relative change that cancels its slope wherever that escapes.

    ``tight`` collects those entries over the rounds.
    """
    slope, terms = matrix.T @ ray, abs(matrix).T @ np.abs(ray)
    escape = region.escaping(slope)
    unbounded = np.isinf(region.lower) | np.isinf(region.upper)
    tight |= (escape != 0) | (unbounded & (np.abs(slope) <= 10 * CANCELLED * terms))
    misfit = np.where(region.in_cones, escape, slope)
    purer = relative_step(matrix.T.tocsr(), ray, ray != 0, misfit, terms * tight, work)
    return 0 * ray if purer is None else region.receding(purer)


def _least_squares(solve: Solve, model: Model, misfit: Mask) -> Iterate:
    """The answer of a least-squares problem, refined to rounding if a ``misfit`` remains."""
    found = solve(model, None)
    if largest(found.point[misfit]) <= rays.SMALLEST_MARGIN * largest(found.point):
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
    reach = EXCLUDED_RADIUS * (norm(point) + violation) * rate
    return violation > max(rays.SMALLEST_MARGIN * largest(point), reach)
