"""Evidence that a set is empty or that a problem has no solution.

It must hold at any distance. So whatever could undo it far away has to cancel entry by entry, to
rounding, and no change of units alters the test.
"""

from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import (
    EPS,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    norm,
)
from vimodel_backends.region import Region

from ..polish.correction import BLUR
from ..polish.terms import CANCELLED, ROUGHLY_CANCELLED, ROUNDINGS, Terms
from ..reduction.scaling.problem import ScaledProblem

# A contradiction below this share of its terms could be rounding in the data.
SMALLEST_MARGIN = 100 * CANCELLED
# A ray of a nonlinear operator is followed to these lengths. The square of the last is finite.
LENGTHS = 10.0 ** np.arange(-12, 151, 3)
# From this length on it must already point outwards.
FAR = 1e9


class Ray(NamedTuple):
    """A direction or, if ``of_constraints``, each constraint's and bound's part in a conflict."""

    weights: Vector
    of_constraints: bool = False


def is_ray(
    region: Region, matrix: Matrix, offset: Vector, ray: Vector, curved: Vector | float = 0.0
) -> bool:
    """Whether ⟨matrix · u + offset, ray⟩ < 0 at every u of the region, for a ``receding`` ray.

    No u is then an answer. ``curved`` is the size of the slope's terms that a tangent hides.
    """
    slope, terms = matrix.T @ ray, magnitudes(matrix).T @ np.abs(ray)
    blur = CANCELLED * terms + ROUGHLY_CANCELLED * curved
    for cone in region.cones:
        blur[cone.indices] = ROUGHLY_CANCELLED * (terms + curved)[cone.indices]
    if not (np.abs(region.escaping(slope)) <= region.shared(blur)).all():
        return False
    if not np.any(curved) and _rises(slope, terms, ray):
        return False
    corner = np.where(slope > 0, region.upper, region.lower)
    corner = np.where(np.isinf(corner) | (np.abs(slope) <= blur), region.clip(0 * slope), corner)
    size = np.abs(ray) @ np.abs(offset) + terms @ np.abs(corner)
    margin = 10 * ROUGHLY_CANCELLED if region.cones or np.any(curved) else SMALLEST_MARGIN
    # In least squares, a curvature that rounding has lost goes with a push of its square root.
    squares = (ROUNDINGS * EPS) ** 0.5 * np.abs(ray * offset) @ (matrix.diagonal() > 0)
    return bool(ray @ offset + slope @ corner < -max(margin * size, squares))


def _rises(slope: Vector, terms: Vector, ray: Vector) -> bool:
    """Whether F rises along a ray. A stiff matrix cancels in each row, but not in their sum."""
    return float(slope @ ray) > BLUR * EPS * norm(terms * ray)


def keeps_pushing(problem: ScaledProblem, ray: Vector) -> bool:
    """Whether F points outwards along a ray for as far as numbers reach, or rounding hides it.

    For a monotone F, a pair (w, ν) puts every solution at least ⟨F(w) + ν, u − w⟩ / ‖F(w) + ν‖
    away from u. That distance has to grow with the ray.
    """
    if not (ray := ray * ~problem.lifted.is_kink).any():
        return False
    ray, push, first = ray / norm(ray), 0.0, None
    if not problem.lifted.lets_go(ray * problem.scaling.units, ROUGHLY_CANCELLED):
        return False
    matrix = problem.last_jacobian
    is_explicit = problem.affine and not (is_matrix_free(matrix) or problem.lifted.model.kinks)
    if is_explicit and _rises(matrix.T @ ray, magnitudes(matrix).T @ np.abs(ray), ray):
        return False
    origin = problem.region.project(problem.lifted.start() / problem.scaling.units)
    for length in LENGTHS * min(1.0, 1 / largest(problem.scaling.units * ray)):
        far = problem.nearest(problem.region.project(origin + length * ray), 0 * ray)
        at = far and problem.evaluator.as_written(problem.unscaled(far))
        far = problem.scaled(at) if at and problem.lifted.model.kinks else far
        if not (far and at) or (jacobian := problem.evaluator.jacobian(at.point)) is None:
            return False
        terms = Terms(problem.evaluator, at, jacobian).entries
        blur, first = CANCELLED * terms * problem.scaling.weights, first or far
        # A curved constraint that the ray breaks more and more would stop it.
        broken = np.abs(problem.region.escaping(first.value - far.value)) * ~problem.lifted.in_x
        if (broken > ROUGHLY_CANCELLED / CANCELLED * problem.region.shared(blur)).any():
            return False
        if push and max(push, abs(float(far.force @ ray)) / 2) <= float(blur @ np.abs(ray)):
            return True
        force = np.where(np.abs(far.force) <= blur, 0.0, far.force)
        outwards = force @ (origin - far.point) > 1e-3 * length * norm(force)
        if not outwards and length > FAR * (1 + norm(origin)):
            return False
        push = -float(force @ ray) if outwards else 0.0
    return push > 0
