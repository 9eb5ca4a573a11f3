"""A small model's lifted conditions, as programs of its unknowns and its parameters.

They serve a stack of parameter values at once, with no CVXPY and no sparse matrix in the way. The
unknown lists x, then a multiplier for each row that is not a bound.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import DENSE_FILL, Indices, Mask, Vector
from vimodel_backends.linalg.stacks import Flags, each_times
from vimodel_backends.linalg.system import SINGLE_PRECISION_ORDER

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.program import Program
from ...autodiff.slopes import TooMany, slopes_of
from ...autodiff.stacked import Linearisation, slots_of
from ...data.inputs import INFINITY
from ...errors import ModelError
from ..expressions.translate import Translator
from .compiled import Compiled

# A Jacobian is written out only if that takes at most so many terms.
MOST_TERMS = 2e6


class BoundRows:
    """The rows ``coefficient · x[column] + rest ≤ 0`` that alone bound one side of an unknown."""

    def __init__(self, compiled: Compiled, excess: Form, is_candidate: Mask) -> None:
        graph, region = compiled.graph, compiled.variables.region
        unknown, rest = excess.parts(excess.slots < graph.unknowns)
        rows = np.flatnonzero(is_candidate & (unknown.lengths() == 1) & ~graph.varies(rest))
        firsts = unknown.pointers[rows]
        columns, is_upper = unknown.slots[firsts], unknown.weights[firsts] > 0
        declared = np.where(is_upper, region.upper[columns], region.lower[columns])
        is_as_tight = rest.offset[rows] >= -unknown.weights[firsts] * declared
        is_open = np.isinf(declared) | (is_as_tight & (rest.lengths()[rows] == 0))
        earliest = np.unique(2 * columns + is_upper, return_index=True)[1]
        chosen = earliest[is_open[earliest]]
        self.rows, self.columns, self.is_upper = rows[chosen], columns[chosen], is_upper[chosen]
        self.coefficients = unknown.weights[firsts[chosen]]
        self.limits = rest.take(self.rows) * (-1 / self.coefficients)

    def box(self, declared: Vector, limits: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds, from the two rows of ``declared`` ones."""
        box = np.empty((*limits.shape[:-1], *declared.shape))
        box[...] = declared
        is_huge = np.where(self.is_upper, limits, -limits) >= INFINITY
        box[..., 1 * self.is_upper, self.columns] = np.where(is_huge, np.inf * limits, limits)
        return box[..., 0, :], box[..., 1, :]

    def duals(self, value: Vector, held: Mask) -> Vector:
        """Each row's multiplier, given the lifted operator's value."""
        forces = np.where(held, -value, 0.0)[..., self.columns]
        return np.maximum(forces / self.coefficients, 0.0)


class Conditions:
    """Of a compiled model, whose ``parameters`` are read from one flat vector, in this order.

    ``places`` says where the unknown's entries and the bound rows' multipliers stand among x and
    the multipliers of all rows.
    """

    def __init__(self, compiled: Compiled, parameters: Sequence[Any]) -> None:
        self._graph = graph = compiled.graph
        parts = [compiled.rows, *([compiled.curved] if compiled.curved else [])]
        excess = stack([part.excess for part in parts]).without_zeros()
        is_equal = np.concatenate([part.equal for part in parts])
        is_edge = np.concatenate([part.is_edge for part in parts])
        is_live = ~is_edge & (excess.offset > -INFINITY)
        self.bounds = bounds = BoundRows(compiled, excess, is_live & ~is_equal)
        is_live[bounds.rows] = False
        lifted, primal = np.flatnonzero(is_live), graph.unknowns
        self.size = primal + lifted.size
        if self.size > 2 * SINGLE_PRECISION_ORDER:
            raise TooMany
        self.places = np.concatenate([np.arange(primal), primal + lifted, primal + bounds.rows])
        force, multipliers = graph.weighted_gradient(excess.take(lifted))
        self._operator = stack([compiled.operator + force, -excess.take(lifted)])
        self._nodes, region = [multipliers, *compiled.data], compiled.variables.region
        signs = np.where(is_equal[lifted], -np.inf, 0.0), np.full(lifted.size, np.inf)
        self._declared = np.hstack([[region.lower, region.upper], signs])
        self._compile_data(compiled, parameters)
        self._compile_slopes()
        self._compile_guards(compiled, -excess.take(np.flatnonzero(is_edge)))

    @staticmethod
    def of(compiled: Compiled, parameters: Sequence[Any]) -> "Conditions | None":
        """None unless the model is small, smooth and all on the tape, and its set has no cones."""
        if not compiled.is_plain():
            return None
        try:
            with np.errstate(all="ignore"):
                return Conditions(compiled, parameters)
        except (TooMany, ModelError):  # the second from an atom of parameters that has no slope
            return None

    def members(self, values: Vector) -> "Members":
        """The problems for these flat values of the parameters."""
        return Members(self, self.data.at(values))

    @cached_property
    def by_data(self) -> tuple[Linearisation, Linearisation]:
        """The slopes of the operator and the bounds' limits by the data, and of that in turn."""
        moved = stack([self._operator, self.bounds.limits])
        return (
            Linearisation(self._graph, moved, self._nodes, self.size, np.inf),
            Linearisation(*self._data_forms, [], 0, np.inf),
        )

    def _compile_data(self, compiled: Compiled, parameters: Sequence[Any]) -> None:
        ends = np.cumsum([0, *(parameter.size for parameter in parameters)]).tolist()
        slots = {id(p): Form.of_slots(ends[k], p.size) for k, p in enumerate(parameters)}
        translator = Translator(Graph(ends[-1], compiled.dense_limit), slots)
        forms = stack([translator.translate(node.data, str) for node in compiled.data])
        self._data_forms = translator.graph, forms
        self.data = Program(*self._data_forms)
        if any(b.function for level in self.data.levels for b in level.batches):
            raise TooMany

    def _compile_slopes(self) -> None:
        """One program gives all that stays the same during a solve, and another the rest."""
        graph, size = self._graph, self.size
        by = slots_of(graph, self._nodes)[:size]
        rows, columns, values = slopes_of(graph, self._operator, by, MOST_TERMS)
        if size >= SINGLE_PRECISION_ORDER and rows.size < DENSE_FILL * size**2:
            raise TooMany
        is_moving = values.lengths() > 0
        self.constant = np.zeros((size, size))
        self.constant[rows, columns] = np.where(is_moving, 0.0, values.offset)
        self.moving: Indices = (rows * size + columns)[is_moving]
        slopes, limits = values.take(np.flatnonzero(is_moving)), self.bounds.limits
        read = self._program(slopes).inputs_read()
        self.affine = not read[:size].any()
        own = self._program(values.take(np.flatnonzero(np.maximum(rows, columns) < graph.unknowns)))
        # Then a proof that F is monotone holds for all values of the parameters.
        self.has_own_slopes = limits.is_constant and not own.inputs_read()[size:].any()
        self.constant_magnitudes, self._last = np.abs(self.constant), (b"", self.constant)
        self.fixed_box = self.bounds.box(self._declared, limits.offset)
        limits = Form.constant([]) if limits.is_constant else limits
        self.has_moving_box = limits.size > 0
        is_unknown = np.isin(self._operator.slots, by) & self.affine  # which is then read at zero
        self.varying = self._program(stack([self._operator.parts(is_unknown)[1], slopes, limits]))
        self.width = max(self.varying.size, self.data.size, size**2)

    def _compile_guards(self, compiled: Compiled, edges: Form) -> None:
        """What must be finite at an answer. All but the costs must be nonnegative too."""
        guards = compiled.field.guards
        form = stack([edges, *([guards.form] if guards else [])])
        is_signed = np.arange(form.size) < edges.size + (guards.signed if guards else 0)
        self.floors = np.where(is_signed, 0.0, -np.finfo(float).max)
        self.guards = self._program(form) if form.size else None

    def _program(self, form: Form) -> Program:
        return Program(self._graph, form, self._nodes)

    def box(self, limits: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds, for these limits of the bound rows."""
        return self.bounds.box(self._declared, limits) if self.has_moving_box else self.fixed_box

    def jacobians(self, slopes: Vector) -> Vector:
        """The matrices with these values of the entries that are not constant."""
        if not self.moving.size:
            return self.constant
        if slopes.ndim > 1:
            matrices = np.tile(self.constant.ravel(), (len(slopes), 1))
            matrices[:, self.moving] = slopes
            return matrices.reshape(-1, self.size, self.size)
        if (key := slopes.tobytes()) != self._last[0]:  # the same matrix keeps its factors
            matrix = self.constant.copy()
            matrix.put(self.moving, slopes)
            self._last = key, matrix
        return self._last[1]


class Members:
    """Implements ``Stack`` for some values of the data."""

    def __init__(self, conditions: Conditions, data: Vector) -> None:
        self._conditions, self._data, self.affine = conditions, data, conditions.affine
        self._size, self._end = conditions.size, conditions.size + conditions.moving.size
        self.lower, self.upper = conditions.fixed_box
        self._point: Vector | None = None
        if self.affine or conditions.has_moving_box:
            found = self._evaluated(np.zeros((*data.shape[:-1], self._size)))
            self.lower, self.upper = conditions.box(found[..., self._end :])
        if self.affine:
            self._constants = found[..., : self._size]
            self._jacobian = conditions.jacobians(found[..., self._size : self._end])

    def inputs(self, point: Vector) -> Vector:
        """Those of the conditions' programs."""
        return np.concatenate([point, self._data], -1)

    def value(self, point: Vector) -> Vector:
        if self.affine:
            return each_times(self._jacobian, point) + self._constants
        return self._evaluated(point)[..., : self._size]

    def jacobian(self, point: Vector) -> Vector:
        if self.affine:
            return self._jacobian
        return self._conditions.jacobians(self._evaluated(point)[..., self._size : self._end])

    def magnitudes(self, jacobian: Vector) -> Vector:
        is_constant = jacobian is self._conditions.constant
        return self._conditions.constant_magnitudes if is_constant else np.abs(jacobian)

    def are_defined(self, point: Vector) -> Flags:
        """Whether each member's bounds leave room, and its costs and constraints have values."""
        conditions = self._conditions
        is_defined: Flags = np.True_
        if conditions.has_moving_box:
            is_defined = (self.lower <= self.upper).all(-1)
        if conditions.guards:
            values = conditions.guards.at(self.inputs(point))
            is_defined = is_defined & ((values >= conditions.floors) & (values < np.inf)).all(-1)
        return is_defined

    def _evaluated(self, point: Vector) -> Vector:
        if point is not self._point:
            self._point, self._found = point, self._conditions.varying.at(self.inputs(point))
        return self._found
