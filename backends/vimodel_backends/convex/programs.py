"""A subproblem as a convex program in CVXPY, for the step d = z − y.

With g the subproblem's operator at y and G = F′ + I/λ, it asks for 0 ∈ g + G d + N(y + d). Nothing
is a CVXPY parameter: compiling with one takes memory that grows as the square of its size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cones import PSD, Bounds, Cone, DualCone, Exponential, Power
from ..contract import Structure, Subproblem
from ..linalg.congruence import pack, side_of, unpacking
from ..linalg.matrices import Indices, LowRank, Matrix, Vector
from ..region import Region
from ..work import check_dense
from . import structure as parts


@dataclass(frozen=True)
class Program:
    """A problem of this ``kind``, and what reads the step from it once it is solved."""

    kind: str
    problem: Any
    step: Callable[[], Vector]


def pose(subproblem: Subproblem, structure: Structure, unit: float, dense_limit: float) -> Program:
    """The cheapest program that is exact, with steps and forces measured in ``unit``."""
    region, primal = structure.region, structure.region.size - structure.multipliers
    point, value = subproblem.point / unit, subproblem.operator(subproblem.point) / unit
    scaled = Region(region.lower / unit, region.upper / unit, region.cones)
    shift = 1 / subproblem.step_size
    if blocks := parts.lifted_blocks(subproblem.jacobian, primal):
        quadratic = _Quadratic(blocks[0], shift, dense_limit)
        if quadratic.symmetric:
            return _minimisation(quadratic, blocks[1], scaled, point, value)
    return _gap_program(_Quadratic(subproblem.jacobian, shift, dense_limit), scaled, point, value)


class _Quadratic:
    """dᵀ(M + shift · I)d and (M + shift · I)d. A term of low rank gets variables of its own."""

    def __init__(self, matrix: Matrix, shift: float, dense_limit: float) -> None:
        self._matrix, self.shift, self._dense_limit = matrix, shift, dense_limit
        self._low_rank = isinstance(matrix, LowRank)
        self._base = matrix.base if self._low_rank else matrix
        self._sandwich = parts.as_sandwich(matrix) if self._low_rank else None
        self.symmetric = parts.is_symmetric(self._base) and (
            not self._low_rank or bool(self._sandwich and parts.is_symmetric(self._sandwich.core))
        )
        self.step = cp.Variable(matrix.shape[0])
        self.constraints: list[Any] = []
        if self._sandwich:
            self._totals = self._named(self._sandwich.totals @ self.step)

    def form(self) -> Any:
        base = parts.convex_part(self._base) + self.shift * sp.eye_array(self.step.size)
        if not self._low_rank:
            return _form(self.step, base)
        sandwich = self._sandwich
        if sandwich and (not base.diagonal().max() > self.shift or parts.is_convex(sandwich.core)):
            core = parts.convex_part(sandwich.core)
            floor = parts.DEFINITE * (abs(core).max() or 1.0) * sp.eye_array(core.shape[0])
            return _form(self.step, base) + _form(self._totals, core + floor)
        advice = "Give the model's long sums variables of their own"
        check_dense(
            4 * math.prod(self._matrix.right.shape), self._dense_limit, "The cvxpy backend", advice
        )
        spread, totals = parts.completed_square(base, self._matrix)
        return _form(self._named(self.step + spread @ self._named(totals.T @ self.step)), base)

    def product(self) -> Any:
        product = (sp.csr_array(self._base) + self.shift * sp.eye_array(self.step.size)) @ self.step
        if self._sandwich:
            return product + self._sandwich.totals.T @ self._named(
                self._sandwich.core @ self._totals
            )
        if self._low_rank:
            return product + self._matrix.left @ self._named(self._matrix.right @ self.step)
        return product

    def _named(self, expression: Any) -> Any:
        variable = cp.Variable(expression.size)
        self.constraints.append(variable == expression)
        return variable


def _form(variable: Any, matrix: Matrix) -> Any:
    return cp.quad_form(variable, sp.csc_array(matrix), assume_PSD=True)


def _minimisation(
    quadratic: _Quadratic, rows: Matrix, region: Region, point: Vector, value: Vector
) -> Program:
    """The program of the proximal method of multipliers, for F′ = [[H, Aᵀ], [−A, 0]].

    It minimises ½dᵀ(H + I/λ)d + gᵀd + ½‖e‖² + ξᵀs, where s = g − A d + e/√λ is the slack of the
    lifted rows, and ξ are their last multipliers. The new ones are the program's duals.
    """
    step, primal = quadratic.step, quadratic.step.size
    objective = quadratic.form() / 2 + value[:primal] @ step
    own, lifted = _split(region, primal)
    constraints = _inside(own, point[:primal], step)
    readers: list[tuple[Indices, Callable[[], Vector]]] = []
    if rows.shape[0]:
        relaxation, free = cp.Variable(rows.shape[0]), lifted.lower == -np.inf
        root, last = math.sqrt(quadratic.shift), point[primal:]

        def slack(chosen: Indices) -> Any:
            return value[primal + chosen] - rows[chosen] @ step + root * relaxation[chosen]

        for cone in lifted.cones:
            free[cone.indices] = False
            members = _membership(cone.dual(), slack(cone.indices.ravel()))
            constraints += members.constraints
            readers.append((cone.indices.ravel(), members.dual))
        if (signed := np.flatnonzero(lifted.lower == 0)).size:
            constraints.append(nonnegative := slack(signed) >= 0)
            readers.append((signed, lambda: nonnegative.dual_value))
        if (equal := np.flatnonzero(free)).size:
            constraints.append(zero := slack(equal) == 0)
            readers.append((equal, lambda: last[equal] - zero.dual_value))
        prices = np.where(free, 0.0, last)
        objective += (
            cp.sum_squares(relaxation) / 2 + root * prices @ relaxation - prices @ rows @ step
        )

    if not constraints:  # SCS takes no program without one
        constraints.append(cp.Variable() == 0)

    def whole_step() -> Vector:
        whole = np.append(step.value, -point[primal:])
        for chosen, read in readers:
            whole[primal + chosen] += read()
        return whole

    return Program(
        "QP", cp.Problem(cp.Minimize(objective), constraints + quadratic.constraints), whole_step
    )


def _gap_program(quadratic: _Quadratic, region: Region, point: Vector, value: Vector) -> Program:
    """The least complementarity gap, which is zero, for any monotone F′.

    The force f = G d + g must point into the region, and the gap is dᵀG d + gᵀd + fᵀ(y − c), where
    c is the bound or the apex that takes the force. The skew part of G stays in the constraints.
    """
    step, lower, upper = quadratic.step, region.lower, region.upper
    gap, force = quadratic.form() + value @ step, quadratic.product() + value
    constraints, plain = _inside(region, point, step), lower < upper
    corner = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, point))
    if (boxed := np.flatnonzero(plain & np.isfinite(upper - lower))).size:
        at_upper = cp.Variable(boxed.size, nonneg=True)
        gap += (upper - point)[boxed] @ at_upper
        force += _spread(boxed, region.size, np.ones(boxed.size)) @ at_upper
    for cone in region.cones:
        plain[cone.indices], corner[cone.indices] = False, 0.0
        constraints += _membership(cone.dual(), force[cone.indices.ravel()]).constraints
    signs = np.where(np.isfinite(lower), 1.0, -1.0 * np.isfinite(upper))
    if (signed := np.flatnonzero(plain & (signs != 0))).size:
        constraints.append(cp.multiply(signs[signed], force[signed]) >= 0)
    if (free := np.flatnonzero(plain & (signs == 0))).size:
        constraints.append(force[free] == 0)
    gap += (point - corner) @ force
    problem = cp.Problem(cp.Minimize(gap), constraints + quadratic.constraints)
    return Program("gap", problem, lambda: step.value)


def _split(region: Region, primal: int) -> tuple[Region, Region]:
    """The regions of x and of the multipliers."""
    own, lifted = [], []
    for cone in region.cones:
        stays = cone.indices[:, 0] < primal
        own += [cone.chosen(stays)] if stays.any() else []
        if not stays.all():
            lifted.append(cone.chosen(~stays).moved(cone.indices[~stays] - primal))
    return (
        Region(region.lower[:primal], region.upper[:primal], tuple(own)),
        Region(region.lower[primal:], region.upper[primal:], tuple(lifted)),
    )


def _inside(region: Region, point: Vector, step: Any) -> list[Any]:
    """The constraints that keep ``point + step`` in the region."""
    bounds, constraints = Bounds(region.lower, region.upper), []
    if bounds.indices.size:
        spread = _spread(bounds.indices, region.size, bounds.signs)
        constraints.append(bounds.slack(point) + spread.T @ step >= 0)
    if (fixed := np.flatnonzero(region.lower == region.upper)).size:
        constraints.append(step[fixed] == 0)
    for cone in region.cones:
        constraints += _membership(
            cone, point[cone.indices.ravel()] + step[cone.indices.ravel()]
        ).constraints
    return constraints


def _spread(indices: Any, size: int, signs: Vector) -> Matrix:
    return sp.csr_array((signs, (indices, np.arange(indices.size))), shape=(size, indices.size))


@dataclass(frozen=True)
class _Membership:
    """Constraints, and what reads their dual values in the order of the entries."""

    constraints: list[Any]
    dual: Callable[[], Vector]


def _membership(cone: Cone, entries: Any) -> _Membership:
    """The constraints that put ``entries``, listed cone by cone, in a batch of cones."""
    count, width = cone.indices.shape
    if isinstance(cone, PSD):
        side = side_of(width)
        whole = sp.kron(sp.eye_array(count), unpacking(side), "csr") @ entries
        matrices = [
            cp.reshape(whole[k * side**2 : (k + 1) * side**2], (side, side), order="C") >> 0
            for k in range(count)
        ]
        return _Membership(
            matrices, lambda: pack(np.array([m.dual_value for m in matrices])).ravel()
        )
    primal = cone.primal if isinstance(cone, DualCone) else cone
    if not isinstance(primal, Exponential | Power):
        rows = cp.reshape(entries, (count, width), order="C")
        soc = cp.SOC(rows[:, 0], rows[:, 1:], axis=1)
        return _Membership(
            [soc],
            lambda: np.column_stack(
                [np.reshape(part, (count, -1)) for part in soc.dual_value]
            ).ravel(),
        )
    # A dual cone is the primal one, of entries that are reordered and scaled.
    order, factors = [0, 1, 2], np.ones((3, count))
    if primal is not cone and isinstance(primal, Power):
        factors[:2] = 1 / primal.exponents, 1 / (1 - primal.exponents)
    elif primal is not cone:
        order, factors = [1, 0, 2], factors * [[-1], [-1], [math.e]]
    sides = [cp.multiply(factor, entries[k::3]) for k, factor in zip(order, factors, strict=True)]
    triple = (
        cp.PowCone3D(*sides, primal.exponents) if isinstance(primal, Power) else cp.ExpCone(*sides)
    )
    return _Membership(
        [triple], lambda: (np.reshape(triple.dual_value, (3, count)) * factors)[order].T.ravel()
    )
