"""The user's own operator and set, as a generator of points sees them."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vimodel_backends.contract import Backend, Structure, Subproblem
from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import EPS, Matrix, Vector, is_matrix_free, norm, probe
from vimodel_backends.region import Region

from ..data import inputs
from ..errors import ModelError
from ..operators import Operator
from ..polish.terms import DIGITS
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.model import Differencing, Model, PlainField
from ..reduction.projection import Projector, posed
from ..sets.modelled import ModelledSet
from . import dispatch
from .log import View


class CountedField:
    """Implements ``points.Field``. ``calls`` are the method's own evaluations.

    The value at the last point is kept, since the history and the next step both want it. Points
    are known by their identity, so nobody may modify them.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._operator = evaluator, evaluator.lifted.model.operator
        self.affine, self.calls = self._operator.affine, 0
        self._point, self._value, self._is_counted = np.zeros(0), np.zeros(0), False

    def __call__(self, x: Vector) -> Vector:
        self._evaluator.work.seconds_left()
        value = self.watched(x)
        if not self._is_counted:
            self.calls, self._is_counted = self.calls + 1, True
        return value

    def watched(self, x: Vector) -> Vector:
        """F(x), for whoever watches the method."""
        if x is not self._point:
            self._point, self._value, self._is_counted = x, self.evaluated(x), False
        return self._value

    def evaluated(self, x: Vector) -> Vector:
        """F(x), which is not kept."""
        stats, started = self._evaluator.stats, time.perf_counter()
        self._evaluator.work.seconds_left()
        value = self._operator.value(x)
        stats.operator_evaluations += 1
        stats.operator_seconds += time.perf_counter() - started
        return value

    def known(self, x: Vector) -> Vector:
        """The last point, if it equals this one."""
        return self._point if np.array_equal(x, self._point) else x

    def jacobian(self, x: Vector) -> Matrix:
        evaluator, region = self._evaluator, self._evaluator.lifted.region

        def spend() -> None:
            self.calls += 1
            evaluator.stats.operator_evaluations += 1
            evaluator.work.seconds_left()

        evaluator.stats.jacobian_evaluations += 1
        limits = region.lower[: x.size], region.upper[: x.size]
        return self._operator.jacobian(x, Differencing(*limits, spend))


class BackendSet:
    """Implements ``points.Feasible``. ``last`` is the last point that it has projected to.

    Subproblems and projections each have a solver of their own, which starts from its last answer.
    ``backend`` is the name of the one that last solved a linear system.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        named: Backend | None,
        for_subproblems: Callable[[Model], Iterate],
        for_projections: Callable[[Model], Iterate],
    ) -> None:
        self.kkt, self._named, self._solve = evaluator, named, for_subproblems
        self.projector = Projector(evaluator.lifted, for_projections)
        self.last, self.backend = np.zeros(0), ""

    def project(self, x: Vector) -> Vector:
        self.last = self.projector(x)
        return self.last

    def solve(self, operator: PlainField, start: Vector) -> Vector:
        model = self.kkt.lifted.model
        rounded = replace(operator, rounding=model.operator.rounding)
        self.last = self._solve(posed(model, rounded, start)).point[: start.size].copy()
        return self.last

    def solve_linear(self, matrix: Matrix, value: Vector) -> Vector | None:
        zero, free = np.zeros(value.size), Region(*np.full((2, value.size), [[-np.inf], [np.inf]]))
        structure = Structure(free, is_matrix_free(matrix), affine=True)
        backend = dispatch.choose(structure, self._named)
        self.backend, size = (
            backend.name,
            norm(matrix @ probe(value.size)) / norm(probe(value.size)),
        )
        if not 0 < size < np.inf:
            return None
        step_size, accuracy = 1 / (EPS * size), DIGITS * norm(value)
        subproblem = Subproblem(zero, value, matrix, zero, zero, step_size, 0.0, accuracy)
        try:
            step = backend.start(structure, self.kkt.work).solve(subproblem).point
        except SubproblemError:
            return None
        return step if np.isfinite(step).all() else None


class PublicFace:
    """The same two as a ``vi.Operator`` and a ``vi.sets.Set``, which copy what they are given.

    Their points have the shape of the user's x.
    """

    def __init__(self, field: CountedField, feasible: BackendSet, view: View) -> None:
        model, self._field, self._feasible = feasible.kkt.lifted.model, field, feasible
        self._size, self._layout = view.size, model.layout
        self.operator = Operator(self._value, self._jacobian)
        self.set = model.layout.over if model.layout else ModelledSet(model, self._project)

    def shaped(self, flat: Vector) -> Vector:
        """A copy of a flat point, as the method sees it."""
        return self._layout.shaped(flat) if self._layout else flat.copy()

    def flat(self, given: Any, name: str) -> Vector:
        """A flat copy of what the method gives."""
        array = inputs.real_array(given, name)
        shape = self._layout.shape if self._layout else (self._size,)
        if not inputs.same_layout(array.shape, shape):
            raise ModelError(f"{name} has shape {array.shape}, but x has shape {shape}.")
        return self._field.known(self._layout.flat(array) if self._layout else array.ravel())

    def _value(self, x: Any) -> Vector:
        return self.shaped(self._field(self.flat(x, "The argument of F")))

    def _jacobian(self, x: Any) -> Matrix:
        jacobian = self._field.jacobian(self.flat(x, "The argument of F.jacobian"))
        jacobian = self._layout.of_entries(jacobian) if self._layout else jacobian
        return jacobian.copy() if hasattr(jacobian, "copy") else jacobian

    def _project(self, x: Vector) -> Vector:
        return self._feasible.project(x).copy()
