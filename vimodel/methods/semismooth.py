"""The semismooth Newton method, on the KKT system of a variational inequality."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vimodel_backends.cones import Cone
from vimodel_backends.linalg.matrices import (
    EPS,
    LowRank,
    Matrix,
    Vector,
    is_matrix_free,
    multiplied_out,
    norm,
    transposed,
)
from vimodel_backends.memory import check_memory
from vimodel_backends.region import Region

from .points import Feasible, Field, PointMethod

# Armijo's rule asks for this share of the fall that the slope promises.
ARMIJO = 1e-4


@dataclass(frozen=True)
class Semismooth(PointMethod):
    """The semismooth Newton method of Qi and Sun (1993), as De Luca, Facchinei and Kanzow (1996)
    apply it to complementarity.

        φ(a, b) = a + b − √(a² + b²),   Φ(x) = φ(x − lower, −φ(upper − x, −F(x)))
        H d = −Φ(x) for a generalised Jacobian H,   x ← x + s d

    Fischer and Burmeister's φ is zero only where 0 ≤ a ⊥ b ≥ 0. The length s is halved until
    ‖Φ‖² falls by Armijo's rule, and a step that fails gives way to the gradient's. Constraints
    add their multipliers to x. In a cone, Φ(x) = x − Π(x − F(x)).

    >>> vi.solve(np.arctan, [5.0], vi.sets.Box(1, 9), method=vi.methods.Semismooth()).x
    array([1.])
    """

    name, poses_subproblems = "semismooth", True

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        kkt, region = C.kkt, C.kkt.lifted.region
        z = np.append(x, np.zeros(region.size - x.size))
        value = kkt.raw_value(z)
        while (jacobian := kkt.jacobian(z)) is not None:
            residual, by_z, by_value = _reformulated(region, z, value)
            matrix = _chained(region, z - value, by_z, by_value, jacobian)
            gradient = transposed(matrix) @ residual
            for direction in _directions(C, matrix, residual, gradient):
                if found := _armijo(C, z, direction, residual, gradient @ direction):
                    break
            else:
                return
            z, value = found
            yield z[: x.size]


def _fischer_burmeister(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """φ and its slopes by a and by b. With a at infinity it is b."""
    is_absent = np.isinf(a)
    a = np.where(is_absent, 0.0, a)
    root = np.hypot(a, b)
    value = np.where(a + b > 0, 2 * a * b / (a + b + root), a + b - root)  # without cancellation
    by_a, by_b = (1 - np.where(root > 0, part / root, 0.5**0.5) for part in (a, b))
    return np.where(is_absent, b, value), by_a * ~is_absent, np.where(is_absent, 1.0, by_b)


def _reformulated(region: Region, z: Vector, value: Vector) -> tuple[Vector, Vector, Vector]:
    """Φ, and outside cones its slopes by z and by F."""
    inner, by_room, by_force = _fischer_burmeister(region.upper - z, -value)
    residual, by_slack, by_inner = _fischer_burmeister(z - region.lower, -inner)
    for cone in region.cones:
        residual[cone.indices] = z[cone.indices] - cone.project((z - value)[cone.indices])
    return residual, by_slack + by_inner * by_room, by_inner * by_force


def _chained(
    region: Region, outside: Vector, by_z: Vector, by_value: Vector, jacobian: Matrix
) -> Matrix:
    """H = A + B F′. In a cone whose projection has the slope Ω, A is I − Ω and B is Ω."""
    first = sp.diags_array(np.where(region.in_cones, 1.0, by_z), format="csr")
    second = sp.diags_array(np.where(region.in_cones, 0.0, by_value), format="csr")
    for cone in region.cones:
        slopes = _projection_slopes(cone, outside)
        first, second = first - slopes, second + slopes
    if is_matrix_free(jacobian):
        return aslinearoperator(first) + aslinearoperator(second) @ jacobian
    if isinstance(jacobian, LowRank):
        return LowRank(first + second @ jacobian.base, second @ jacobian.left, jacobian.right)
    return first + second @ jacobian


def _projection_slopes(cone: Cone, outside: Vector) -> Matrix:
    indices, width = cone.indices, cone.indices.shape[1]
    check_memory(40.0 * indices.size * width, "The slopes of a cone", "Use another method")
    product = cone.slopes(outside[indices])
    blocks = np.stack([product(np.tile(unit, (len(indices), 1))) for unit in np.eye(width)], axis=2)
    places = indices.repeat(width), np.tile(indices, width).ravel()
    return sp.csr_array((blocks.ravel(), places), shape=(outside.size, outside.size))


def _directions(
    C: Feasible, matrix: Matrix, residual: Vector, gradient: Vector
) -> Iterator[Vector]:
    """Newton's step, the same from the normal equations, which any backend takes, and descent."""
    if (step := C.solve_linear(matrix, residual)) is not None:
        yield step
    whole = multiplied_out(matrix)
    if (step := C.solve_linear(transposed(whole) @ whole, gradient)) is not None:
        yield step
    yield -gradient


def _armijo(
    C: Feasible, z: Vector, direction: Vector, residual: Vector, slope: float
) -> tuple[Vector, Vector] | None:
    length, merit = 1.0, norm(residual) ** 2 / 2
    while -length * slope > EPS * merit:
        trial = z + length * direction
        value = C.kkt.raw_value(trial)
        trial_merit = norm(_reformulated(C.kkt.lifted.region, trial, value)[0]) ** 2 / 2
        if trial_merit <= merit + ARMIJO * length * slope and trial_merit < merit:
            return trial, value
        length /= 2
    return None
