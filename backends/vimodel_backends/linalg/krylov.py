"""Krylov solvers that stop on a rule involving the iterate, such as ‖r‖ ≤ σ̂‖d‖/λ.

SciPy's solvers take only a tolerance fixed in advance, so GMRES and MINRES are written out here.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import dtpsv
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import lsqr as scipy_lsqr

from .matrices import EPS, Product, Vector, norm

# The residual norm that suffices, given the norm of the solution so far.
Target = Callable[[float], float]


def gmres(
    apply: Product, rhs: Vector, target: Target, steps: int, precondition: Product | None = None
) -> Vector:
    """One cycle of right-preconditioned GMRES (Saad and Schultz, 1986), started at zero."""
    steps = min(steps, rhs.size)
    basis = np.empty((steps + 1, rhs.size))
    directions = np.empty((steps, rhs.size)) if precondition else basis
    # The Hessenberg matrix is kept as rotations · triangle, the triangle packed by columns.
    rotations, triangle = np.eye(steps + 1), np.empty(steps * (steps + 1) // 2)
    size, weights = norm(rhs), np.zeros(0)
    basis[0] = rhs / size
    for k in range(steps):
        if precondition:
            directions[k] = precondition(basis[k])
        vector = apply(directions[k])
        projections = basis[: k + 1] @ vector
        vector = vector - projections @ basis[: k + 1]
        length = norm(vector)
        if length < 0.1 * norm(projections):  # cancellation has spoilt the orthogonality
            again = basis[: k + 1] @ vector
            vector -= again @ basis[: k + 1]
            projections += again
            length = norm(vector)
        column = rotations[: k + 1, : k + 1] @ projections
        pivot = math.hypot(column[k], length)
        if not 0 < pivot < math.inf:
            break
        cos, sin = column[k] / pivot, length / pivot
        rotations[k : k + 2] = np.array([[cos, sin], [-sin, cos]]) @ rotations[k : k + 2]
        column[k], first = pivot, k * (k + 1) // 2
        triangle[first : first + k + 1] = column
        weights = dtpsv(k + 1, triangle, size * rotations[: k + 1, 0])
        reach = norm(weights @ directions[: k + 1] if precondition else weights)
        if size * abs(rotations[k + 1, 0]) <= target(reach) or length <= EPS * pivot:
            break
        basis[k + 1] = vector / length
    return weights @ directions[: weights.size]


def minres(
    apply: Product, rhs: Vector, target: Target, steps: int, precondition: Product | None = None
) -> Vector:
    """MINRES (Paige and Saunders, 1975) for a symmetric matrix, started at zero.

    The preconditioner must be symmetric positive definite. The residual is updated beside the
    solution, because MINRES's own estimate of it is in the preconditioner's norm.
    """
    precondition = precondition or (lambda vector: vector)
    zero = np.zeros_like(rhs)
    solution, residual = zero, rhs
    older, lanczos, solved = zero, rhs, precondition(rhs)
    remaining = length = math.sqrt(max(float(lanczos @ solved), 0.0))
    cos, sin, old_cos, old_sin, coupling = 1.0, 0.0, 1.0, 0.0, 0.0
    direction = old_direction = image = old_image = zero
    for _ in range(steps):
        if not length > 0:
            break
        lanczos, solved = lanczos / length, solved / length
        product = apply(solved)
        diagonal = float(solved @ product)
        older, lanczos = lanczos, product - diagonal * lanczos - coupling * older
        current, solved = solved, precondition(lanczos)
        length = math.sqrt(max(float(lanczos @ solved), 0.0))
        far, near = old_sin * coupling, sin * diagonal + old_cos * cos * coupling
        unrotated = cos * diagonal - old_cos * sin * coupling
        pivot = math.hypot(unrotated, length)
        if not 0 < pivot < math.inf:
            break
        old_cos, old_sin, cos, sin = cos, sin, unrotated / pivot, length / pivot
        old_direction, direction = direction, (current - near * direction - far * old_direction)
        old_image, image = image, (product - near * image - far * old_image) / pivot
        direction /= pivot
        solution = solution + cos * remaining * direction
        residual = residual - cos * remaining * image
        remaining, coupling = -sin * remaining, length
        if norm(residual) <= target(norm(solution)):
            break
    return solution


def lsqr(
    apply: Product,
    transpose: Product,
    rhs: Vector,
    target: Target,
    steps: int,
    precondition: LinearOperator | None = None,
) -> Vector:
    """SciPy's LSQR, aimed at the target for the smallest solution that ``rhs`` can have."""
    matrix = LinearOperator((rhs.size, rhs.size), apply, transpose, dtype=float)
    size = norm(rhs)
    shortest = size * size / (norm(transpose(rhs)) or 1.0)
    tolerance = min(target(shortest) / size, 0.5)
    system = matrix @ precondition if precondition else matrix
    solution = scipy_lsqr(system, rhs, atol=0.0, btol=tolerance, conlim=0, iter_lim=steps)[0]
    return precondition @ solution if precondition else solution


def conjugate_gradients(
    apply: Product, rhs: Vector, precondition: Product, target: float, steps: int
) -> Iterator[tuple[Vector, float]]:
    """The solution and its residual after every so many steps, and as soon as that is on target.

    Unlike SciPy's, it can be judged on the way without a restart. It ends if it breaks down.
    """
    size = norm(rhs)
    solution, residual = np.zeros_like(rhs), rhs / size
    direction, last = np.zeros_like(rhs), 1.0
    for step in itertools.count(1):
        smoothed = precondition(residual)
        weight = float(residual @ smoothed)
        direction, last = smoothed + weight / last * direction, weight
        image = apply(direction)
        if not 0 < (length := weight / (direction @ image)) < np.inf:
            return
        solution += length * direction
        residual -= length * image
        if (left := norm(residual) * size) <= target or step % steps == 0:
            yield solution * size, left
