"""Constraints and atoms that CVXPY gives in one shape, and the backends need in another."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Vector

from ..expressions.domains import is_fixed
from ..expressions.walking import walk
from ..expressions.written import Stated


def is_affine(expression: Any) -> bool:
    """Whether it is affine atom by atom. To CVXPY, 0 · |x| is affine too."""
    atoms = (
        node for node in walk([expression]) if node.args and not internals.is_affine_atom(node)
    )
    return expression.is_affine() and all(map(is_fixed, atoms))


def norm_cone(constraint: Any) -> Any:
    """‖u‖ ≤ t as one second-order cone with no new variable, so that it can stay in the set."""
    if not internals.is_kind(constraint, "Inequality"):
        return None
    norm, head = constraint.args
    if not (internals.is_kind(norm, "Pnorm") and internals.exponent(norm) == 2):
        return None
    tail = norm.args[0]
    if norm.size != constraint.size:
        return None
    if not (is_affine(tail) and is_affine(head) and tail.ndim <= 2 and norm.ndim <= 1):
        return None
    heads = cp.vec(head, order="F") if head.size == norm.size else head * np.ones(norm.size)
    if norm.size == 1:
        return cp.SOC(heads, cp.vec(tail, order="F"))
    return cp.SOC(heads, tail, axis=norm.axis % 2)


def two_sided(stated: Stated) -> Stated | None:
    """|u| ≤ t as −t ≤ u ≤ t. A new variable for |u| would have no one value where t is slack."""
    constraint = stated.constraint
    if not internals.is_kind(constraint, "Inequality"):
        return None
    size, limit = constraint.args
    is_largest = internals.is_kind(size, "norm_inf") and constraint.size == 1
    if not (is_largest or internals.is_kind(size, "abs")):
        return None
    inner = size.args[0]
    if not (is_affine(inner) and is_affine(limit)) or inner.is_complex():
        return None
    excesses = [cp.vec(side - limit, order="C") for side in (inner, -inner)]

    def to_dual(duals: Vector) -> Vector:
        return duals.reshape(-1, constraint.size).sum(axis=0)

    return replace(stated, constraint=cp.hstack(excesses) <= 0, to_dual=to_dual)


def power_chain(stated: Stated) -> Stated:
    """An n-dimensional power cone as a chain of three-dimensional ones, through running means."""
    cone = stated.constraint
    factors, weights = cone.args[0], np.asarray(cone.alpha.value)
    if cone.axis == 1:
        factors, weights = factors.T, weights.T
    count, width = len(weights), cone.args[1].size
    factors = cp.reshape(factors, (count, width), order="F")
    sums = weights.reshape(count, width).cumsum(axis=0)
    means = [cp.Variable((count - 2, width))] if count > 2 else []
    result = cp.reshape(cone.args[1], (1, width), order="F")
    sides = cp.vstack([factors[:1], *means]), factors[1:], cp.vstack([*means, result])
    flat = [cp.vec(side, order="C") for side in sides]

    def to_dual(duals: Vector) -> Vector:
        links = duals.reshape(count - 1, width, 3)
        return np.vstack([links[0, :, 0], links[:, :, 1], links[-1, :, 2]])

    chain = cp.PowCone3D(*flat, (sums[:-1] / sums[1:]).ravel())
    return Stated(chain, stated.label, stated.owner, to_dual)


def log_det_bound(matrix: Any) -> tuple[Any, Any]:
    """A smooth lower bound on log det, and the matrix inequality under which it is one.

    The bound is Σ log Zᵢᵢ for a triangular Z with [[diag Z, Z], [Zᵀ, matrix]] ⪰ 0.
    """
    side = matrix.shape[0]
    pivots, above = cp.Variable(side, nonneg=True), cp.Variable(side * (side - 1) // 2)
    factor = cp.diag(pivots) + cp.vec_to_upper_tri(above, strict=True)
    return cp.sum(cp.log(pivots)), cp.bmat([[cp.diag(pivots), factor], [factor.T, matrix]]) >> 0


def quotient_bound(atom: Any, top: Any, bottom: Any) -> tuple[Any, list[Any]]:
    """An upper bound t on ‖top‖² / bottom, by a cone in which t and the bottom have own units."""
    bound, length = cp.Variable(), cp.Variable()
    cones = [
        cp.SOC(length, cp.vec(top, order="F")),
        cp.PowCone3D(bound, cp.sum(bottom), length, 0.5),
    ]
    return cp.reshape(bound, atom.shape, order="F"), cones
