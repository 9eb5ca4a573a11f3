"""A subproblem as a convex program in CVXPY.

The matrix G = F′ + I/λ is not symmetric, so the subproblem is no quadratic minimisation. With the
step d = z − y and g the operator at y, the program minimises the complementarity gap

    dᵀG d + gᵀd + aᵀ(y − lower) + bᵀ(upper − y) + sᵀy

subject to G d + g = a − b + s, a ≥ 0, b ≥ 0, s in the dual cones, and y + d in the region. The
skew part of G drops out of the objective but stays in the constraint. The least gap is zero.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .cones import PSD, Bounds, Cone, DualCone, Exponential, Power
from .cones.psd import side_of, unpacking
from .contract import Subproblem
from .linalg.matrices import EPS, Matrix, Vector, multiplied_out, to_dense
from .region import Region

# Up to this order a changing Jacobian is a parameter of one compiled program. Above it, filling
# in a dense parameter costs more than compiling again (see benchmarks/recompile.py).
LARGEST_PARAMETER = 60
# Up to this order the symmetric part is factorised here, which also removes negative curvature.
LARGEST_FACTOR = 2000


class GapProgram:
    """The compiled program for one region, and one Jacobian unless that is a parameter."""

    def __init__(self, region: Region, jacobian: Matrix, parametric: bool) -> None:
        size = region.size
        self._region, self._bounds = region, Bounds(region.lower, region.upper)
        self._jacobian = None if parametric else jacobian
        self._point, self._value = cp.Parameter(size), cp.Parameter(size)
        self._shift = cp.Parameter(nonneg=True)
        self._step = step = cp.Variable(size)
        if parametric:
            self._matrix, self._root = cp.Parameter((size, size)), cp.Parameter((size, size))
            matrix, curvature = self._matrix, cp.sum_squares(self._root @ step)
        else:
            matrix = multiplied_out(jacobian)
            curvature = _quadratic(matrix, step)
        gap = curvature + self._shift * cp.sum_squares(step) + self._value @ step
        self._force: Any = cp.Constant(np.zeros(size))
        constraints = []
        if count := self._bounds.indices.size:
            self._slack, dual = cp.Parameter(count), cp.Variable(count, nonneg=True)
            spread = _spread(self._bounds.indices, size, self._bounds.signs)
            constraints.append(self._slack + spread.T @ step >= 0)
            gap, self._force = gap + self._slack @ dual, self._force + spread @ dual
        for cone in region.cones:
            flat = cone.indices.ravel()
            dual = cp.Variable(flat.size)
            constraints += _membership(cone, (self._point + step)[flat])
            constraints += _membership(cone.dual(), dual)
            gap = gap + self._point[flat] @ dual
            self._force = self._force + _spread(flat, size, np.ones(flat.size)) @ dual
        balance = matrix @ step + self._shift * step + self._value - self._force
        fixed = region.lower == region.upper
        if fixed.any():
            constraints.append(step[fixed] == 0)
        if not fixed.all():
            constraints.append(balance[~fixed] == 0)
        self.problem = cp.Problem(cp.Minimize(gap), constraints)

    def serves(self, jacobian: Matrix) -> bool:
        """Whether a subproblem with this Jacobian needs no new program."""
        return self._jacobian is None or self._jacobian is jacobian

    def load(self, subproblem: Subproblem, unit: float) -> None:
        """Set the parameters, with steps and forces measured in ``unit``."""
        self._point.value = subproblem.point / unit
        self._value.value = subproblem.operator(subproblem.point) / unit
        self._shift.value = 1 / subproblem.step_size
        if self._bounds.indices.size:
            self._slack.value = self._bounds.slack(subproblem.point) / unit
        if self._jacobian is None:
            self._matrix.value = to_dense(subproblem.jacobian)
            self._root.value = _root(self._matrix.value)

    def solution(self, unit: float) -> tuple[Vector, Vector] | None:
        """The step d and the normal, or None if the solver returned no finite point."""
        if self._step.value is None or not np.isfinite(self._step.value).all():
            return None
        return unit * self._step.value, -unit * self._force.value


def _spread(indices: Any, size: int, signs: Vector) -> Matrix:
    return sp.csr_array((signs, (indices, np.arange(indices.size))), shape=(size, indices.size))


def _root(matrix: Vector) -> Vector:
    """A square R with RᵀR equal to the positive part of the symmetric part of ``matrix``."""
    values, frame = np.linalg.eigh((matrix + matrix.T) / 2)
    values[values < len(values) * EPS * np.abs(matrix).max()] = 0.0
    return np.sqrt(values)[:, None] * frame.T


def _quadratic(matrix: Matrix, step: Any) -> Any:
    """dᵀ · matrix · d as a convex expression."""
    if isinstance(matrix, np.ndarray) and len(matrix) <= LARGEST_FACTOR:
        root = _root(matrix)
        symmetric = root.T @ root
    else:
        symmetric = (matrix + matrix.T) / 2
    size = abs(symmetric).max()
    if not size:
        return 0.0
    # CVXPY factorises the matrix for cone solvers, which needs it definite despite rounding.
    definite = sp.csc_array(symmetric) + 1e-13 * size * sp.eye_array(step.size)
    return cp.quad_form(step, definite, assume_PSD=True)


def _membership(cone: Cone, entries: Any) -> list[Any]:
    """The constraints that put ``entries``, listed cone by cone, in a batch of cones."""
    rows = cp.reshape(entries, cone.indices.shape, order="C")
    if isinstance(cone, PSD):
        side = side_of(cone.indices.shape[1])
        return [
            cp.reshape(unpacking(side) @ rows[k], (side, side), order="C") >> 0
            for k in range(rows.shape[0])
        ]
    primal = cone.primal if isinstance(cone, DualCone) else cone
    if isinstance(primal, Exponential):
        x, y, z = rows[:, 0], rows[:, 1], rows[:, 2]
        return [cp.ExpCone(x, y, z) if primal is cone else cp.ExpCone(-y, -x, math.e * z)]
    if isinstance(primal, Power):
        x, y, z, alpha = rows[:, 0], rows[:, 1], rows[:, 2], primal.exponents
        if primal is not cone:
            x, y = x / alpha, y / (1 - alpha)
        return [cp.PowCone3D(x, y, z, alpha)]
    return [cp.SOC(rows[:, 0], rows[:, 1:], axis=1)]
