"""Evidence against a user's Jacobian and against monotonicity."""

import itertools
from collections.abc import Iterable

import numpy as np

from vimodel_backends.linalg.matrices import (
    EPS,
    Indices,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    norm,
    probe,
    to_dense,
)

from ..iterate import Iterate
from ..reduction.scaled import ScaledProblem
from .terms import COARSE_ROUNDINGS

# A Jacobian is wrong if it misses differences at two of these relative steps by this share.
DIFFERENCE_STEPS, MISMATCH = (1e-4, 1e-5, 1e-6), 1e-2
# Two points closer than this, relatively, may differ by noise in F alone.
SHORTEST_PAIR = 1e-4
# Negative curvature below this share of the Jacobian may be rounding or differencing error.
CURVATURE_NOISE = 1e-6
LARGEST_EIGENPROBLEM = 1500
KRYLOV_STEPS = 60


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
        for step in DIFFERENCE_STEPS:
            point = problem.region.project(at.point + sign * step * direction)
            if (value := problem.value(point)) is not None:
                slopes.append(((value - at.value) / step, jacobian @ (point - at.point) / step))
        for (coarse, _), (measured, claimed) in itertools.pairwise(slopes):
            # Differences are evidence only where two step sizes agree: not at a pole, nor in noise.
            miss = np.abs(measured - claimed)
            size = max(largest(measured), largest(claimed))
            if largest(miss) > max(MISMATCH * size, 100 * largest(measured - coarse)):
                visible = largest(miss) * DIFFERENCE_STEPS[-1] > 1e3 * EPS * largest(at.value)
                return int(np.argmax(miss)) if visible else None
    return None


def decreasing_direction(
    problem: ScaledProblem, points: Iterable[Iterate]
) -> tuple[Vector, str] | None:
    """A direction in x along which F decreases, and what shows it: two points, or F′."""
    points = list(points)
    pairs = list(itertools.combinations(points, 2))
    movable = np.flatnonzero((problem.region.lower < problem.region.upper)[: problem.lifted.primal])
    for at in points[:2] if movable.size else []:
        jacobian = problem.jacobian(at.point)
        direction = None if jacobian is None else negative_curvature(jacobian, movable)
        if direction is None:
            continue
        if problem.affine:
            return direction, "its Jacobian J has a direction d with d'Jd < 0"
        step = 10 * SHORTEST_PAIR * (norm(at.point) or 1.0) * direction
        for shift in (step, -step):
            if other := problem.nearest(problem.region.project(at.point + shift), 0 * step):
                pairs.append((at, other))
    return decreasing_pair(pairs, problem.lifted.model.operator.rounding)


def decreasing_pair(
    pairs: Iterable[tuple[Iterate, Iterate]], rounding: float
) -> tuple[Vector, str] | None:
    """The same evidence from values of F that are known already."""
    for first, second in pairs:
        step, change = second.point - first.point, second.value - first.value
        coarse = COARSE_ROUNDINGS * rounding
        noise = max(CURVATURE_NOISE, coarse / SHORTEST_PAIR) * norm(change)
        noise += max(1e-10, coarse) * norm(first.value)
        if norm(step) > SHORTEST_PAIR * norm(first.point) and step @ change < -norm(step) * noise:
            return step, "two of its points x and y have <F(x) - F(y), x - y> < 0"
    return None


def negative_curvature(matrix: Matrix, entries: Indices) -> Vector | None:
    """A vector d, nonzero only on ``entries``, with dᵀ · matrix · d clearly negative, or None.

    A small matrix is searched in full, and a large one over a Krylov space.
    """
    order, basis = matrix.shape[0], None
    if order <= LARGEST_EIGENPROBLEM and not is_matrix_free(matrix):
        small = to_dense(matrix)[np.ix_(entries, entries)]
    else:
        vectors: list[Vector] = []
        images, vector = [], probe(entries.size)
        while len(vectors) < min(KRYLOV_STEPS, entries.size) and norm(vector) > 0:
            vectors.append(vector / norm(vector))
            full = np.zeros(order)
            full[entries] = vectors[-1]
            images.append((matrix @ full)[entries])
            basis, vector = np.array(vectors), images[-1]
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
        small = np.array(vectors) @ np.array(images).T
    if not np.isfinite(small).all():
        return None
    values, frame = np.linalg.eigh((small + small.T) / 2)
    if values[0] >= -CURVATURE_NOISE * np.abs(small).max():
        return None
    direction = np.zeros(order)
    direction[entries] = frame[:, 0] if basis is None else frame[:, 0] @ basis
    return direction
