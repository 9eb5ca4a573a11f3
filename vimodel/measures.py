"""Projections on the sets of ``vi.sets``, and two measures of a point's distance from an answer."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import EPS, Mask, Vector, norm, probe

from .data import inputs
from .diagnosis.messages import Unsolved
from .driver.session import Resolver
from .errors import ModelError
from .functional import Posed
from .operators import Operator
from .options import Options
from .polish.terms import ROUNDINGS
from .reduction.lifting import Lifted
from .reduction.model import PlainField
from .reduction.projection import Projector, posed
from .result import Status
from .sets import Reals, Set
from .verdict.screening import NEAR


def natural_residual(F: Callable[..., Any], C: Set | None, x: Any) -> float:
    """‖x − Π(x − F(x))‖₂, where Π projects on C. It is zero exactly at an answer.

    >>> vi.natural_residual(lambda x: x + 2, vi.sets.Orthant(), [3.0])
    3.0
    """
    over, point, value = _read(F, C, x)
    return norm(np.ravel(point - inputs.real_array(over.project(point - value), "project(x)")))


def gap(F: Callable[..., Any], C: Set | None, x: Any) -> float:
    """The most of ⟨F(x), x − y⟩ over y in C. In C it is zero exactly at an answer. It may be inf.

    >>> vi.gap(lambda x: x + 2, vi.sets.Box(0, 9), [3.0])
    15.0
    """
    over, point, value = _read(F, C, x)
    found = _gap(over, point, value)
    if found == math.inf and (is_rounding := _is_rounding(F, point, value)).any():
        return _gap(over, point, np.where(is_rounding, 0.0, value))
    return found


def _is_rounding(F: Callable[..., Any], point: Vector, value: Vector) -> Mask:
    """The entries of F that are rounding beside its terms. One is enough to make a gap infinite."""
    beside = point * (1 + NEAR * probe(point.size).reshape(point.shape))
    terms = np.abs(np.reshape(F(beside), point.shape) - value) / NEAR
    return (value != 0) & (np.abs(value) <= ROUNDINGS * EPS * terms)


def _gap(over: Set, point: Vector, value: Vector) -> float:
    problem = _posed(over, point.shape)
    lifted, slope = Lifted(problem.model), problem.flat(value)
    region = lifted.region
    if lifted.size == lifted.primal and not lifted.conflict:
        if region.escaping(-slope).any():
            return math.inf
        if "projection" not in region.kinds:
            corner = np.where(slope > 0, region.lower, region.upper)
            corner[region.in_cones | (slope == 0)] = 0.0
            return float(np.vdot(value, point) - slope @ corner)
    nothing = sp.csr_array((slope.size, slope.size))
    field = PlainField(True, lambda _: slope.copy(), lambda _: nothing)
    try:
        best = Resolver(Options())(posed(problem.model, field, problem.flat(point))).point
    except Unsolved as error:
        if error.status is Status.NO_SOLUTION:
            return math.inf
        if error.status is Status.INFEASIBLE:
            raise ModelError(str(error)) from None
        raise ModelError(
            "The gap was not found, and may be infinite. Bound C, or use natural_residual."
        ) from None
    return float(np.vdot(value, point - problem.shaped(best[: slope.size])))


def projection(over: Set, shape: tuple[int, ...]) -> Callable[[Vector], Vector]:
    """The projection of arrays of this shape. One that takes a solve starts from the last."""
    problem = _posed(over, shape)
    model = problem.model.projected() if problem.model.projected else problem.model
    projector = Projector(Lifted(model), Resolver(Options()))

    def project(point: Vector) -> Vector:
        try:
            return problem.shaped(projector(problem.flat(point)))
        except Unsolved as error:
            raise ModelError(f"The projection was not found. {error}") from None

    return project


def _posed(over: Set, shape: tuple[int, ...]) -> Posed:
    return Posed(Operator(np.positive), np.zeros(shape), over, Options())


def _read(F: Any, C: Any, x: Any) -> tuple[Set, Vector, Vector]:
    if not isinstance(C, Set | None):
        raise ModelError(f"C must be a set from vi.sets, not {C!r}. The order is (F, C, x).")
    point = inputs.finite_array(x, "x")
    value = inputs.finite_array(inputs.function(F, "F")(point.copy()), "F(x)")
    if not inputs.same_layout(value.shape, point.shape):
        raise ModelError(f"F(x) has shape {value.shape}, but x has shape {point.shape}.")
    return Reals() if C is None else C, point, value.reshape(point.shape)
