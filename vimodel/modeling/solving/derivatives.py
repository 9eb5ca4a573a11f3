"""Derivatives of an answer by the parameters, in CVXPY's shapes, with their warnings."""

import functools
import warnings
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Indices, Vector, largest, probe
from vimodel_backends.work import check_dense

from ...data import inputs
from ...diagnosis.messages import NAMED, listed
from ...errors import ONE_SIDED_ADVICE, ConvergenceWarning, ModelError
from ...studies.linearised import NEGLIGIBLE, Linearised
from ..compiling.compiled import Compiled, entries_of
from ..expressions.naming import name_of
from ..expressions.walking import quoted, stacked, vet
from . import snapshots
from .attempts import Attempt
from .changes import Changes, Tapes
from .outputs import as_dual, shown
from .partials import Partials, parameters_of

_tapes: weakref.WeakKeyDictionary[Compiled, Tapes] = weakref.WeakKeyDictionary()


def _checked(method: Callable[..., Any]) -> Callable[..., Any]:
    """Runs a method only on a current answer, and issues the warnings that it gathers."""

    @functools.wraps(method)
    def run(self: "Derivatives", *arguments: Any) -> Any:
        self._require_current()
        self.doubts = []
        with np.errstate(all="ignore"):
            self._compiled.load()
            self._require_the_same_functions()
            try:
                value = method(self, *arguments)
            except KeyboardInterrupt:  # which may have left these half made
                self.outcome.cache.clear()
                _tapes.pop(self._compiled, None)
                for name in ("_linearised", "_changes"):
                    vars(self).pop(name, None)
                raise
        if self.doubts:
            warnings.warn(" ".join(self.doubts), ConvergenceWarning, stacklevel=4)
        return value

    return run


class Derivatives:
    """Those of one solve. Nothing is computed until it is asked for, and then it is kept."""

    def __init__(self, attempt: Attempt) -> None:
        self._compiled, self.outcome = attempt
        self._attempt, self._values = attempt, []
        for parameter in self._compiled.parameters:
            kept = snapshots.kept(attempt.result, parameter)
            self._values.append(entries_of(parameter) if kept is None else kept)
        self.doubts: list[str] = []

    @_checked
    def sensitivity(self, of: Any, to: Any) -> Any:
        """By forward or by reverse solves, whichever are fewer."""
        if not isinstance(to, cp.Parameter):
            raise ModelError(f"to must be a whole cp.Parameter, not {shown(to)}.")
        self._refuse_shaping([to])
        of = stacked(of)
        if isinstance(of, cp.Expression) and not isinstance(of, cp.Variable):
            return self._of_expression(of, to)
        entries, shaped = self._output(of)
        self._check_size(entries.size * to.size)
        linearised, changes, many = self._linearised, self._changes, min(entries.size, to.size) > 1
        matrix = np.zeros((entries.size, to.size))
        if to.size <= entries.size:
            for column in range(to.size):
                change = changes.forward([(to, _unit(to.size, column))])
                matrix[:, column] = linearised.forward(change, many)[0][entries]
        else:
            for row, entry in enumerate(entries):
                weights = linearised.reverse(_unit(self._size, entry), many)[0]
                matrix[row] = changes.reverse(weights, [to])[0]
        self._doubt_kinks([to], many)
        if linearised.arbitrary(many)[entries].any():
            self._doubt_uniqueness(
                [name_of(of) if isinstance(of, cp.Variable) else f"the dual value of {quoted(of)}"]
            )
        return shaped(matrix, to.shape)

    @_checked
    def backward(self) -> None:
        """By one reverse solve."""
        compiled, weights = self._compiled, np.zeros(self._size)
        for variable in compiled.own:
            compiled.variables[variable].write(_given(variable, "gradient", 1.0), weights)
        parameters = self._changes.parameters
        for parameter, gradient in zip(parameters, self.pulled(weights, parameters), strict=True):
            parameter.gradient = gradient.reshape(parameter.shape).copy()[()]

    @_checked
    def backward_from(self, expression: Any) -> None:
        """By one reverse solve, whose weights are a scalar expression's gradient by the answer."""
        vet([(expression, "the expression")])
        own = self._changes.parameters
        parameters = list({id(item): item for item in own + parameters_of(expression)}.values())
        partials = Partials(self._attempt, expression, parameters)
        weights, gradients = partials.reverse(np.ones(1), parameters)
        indirect = self._gradients(self._linearised.reverse(weights)[0], own)
        for gradient, part in zip(gradients, indirect, strict=False):  # the model's own come first
            gradient += part
        self._doubt_expression(partials, parameters, False)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.gradient = gradient.reshape(parameter.shape)[()]

    def reads(self, parameter: Any) -> bool:
        """Whether the model does."""
        return any(parameter is item for item in self._changes.parameters)

    def pulled(self, weights: Vector, parameters: list[Any]) -> list[Vector]:
        """The flat gradients of a weighted sum of x and the multipliers."""
        adjoint, arbitrary = self._linearised.reverse(weights)
        gradients = self._gradients(adjoint, parameters)
        if arbitrary.any():
            self._doubt_uniqueness(
                self._names(np.abs(arbitrary) > NEGLIGIBLE * np.abs(arbitrary).max())
            )
        return gradients

    def _gradients(self, adjoint: Vector, parameters: list[Any]) -> list[Vector]:
        shaping = set(map(id, self._compiled.shaping))
        plain = [item for item in parameters if id(item) not in shaping]
        found = dict(zip(map(id, plain), self._changes.reverse(adjoint, plain), strict=True))
        for parameter in (item for item in parameters if id(item) in shaping):
            found[id(parameter)] = np.full(parameter.size, np.nan)
            self.doubts.append(f"{name_of(parameter)} shapes a cone, so its gradient is NaN.")
        self._doubt_kinks(plain, False)
        return [found[id(parameter)] for parameter in parameters]

    def pushed(self, deltas: list[tuple[Any, Vector]]) -> Vector:
        """The transpose of ``pulled``: the response of x and the multipliers."""
        moving = [(parameter, delta) for parameter, delta in deltas if delta.any()]
        self._refuse_shaping(parameters := [parameter for parameter, _ in moving])
        response = self._linearised.forward(self._changes.forward(moving))[0]
        self._doubt_kinks(parameters, False)
        return response

    @_checked
    def derivative(self) -> None:
        """By one forward solve or, at a kink, by the linearised VI."""
        compiled, linearised = self._compiled, self._linearised
        deltas = [(item, _given(item, "delta", 0.0)) for item in self._changes.parameters]
        deltas = [(parameter, delta) for parameter, delta in deltas if delta.any()]
        self._refuse_shaping([parameter for parameter, _ in deltas])
        change = self._changes.forward(deltas)
        self.doubts += self._changes.doubts([parameter for parameter, _ in deltas], kinks=False)
        exists = False
        if not linearised.kinks(change[compiled.variables.size :] != 0):
            response, exists = linearised.forward(change)
            self.doubts += linearised.doubts() * exists
        if not exists:
            response, exists = linearised.one_sided(change)
        if not exists:
            self.doubts.append(
                "There is no derivative in this direction: the answer jumps or is lost."
            )
        for variable in compiled.own:
            variable.delta = compiled.variables[variable].value(response)[()]
        arbitrary = linearised.arbitrary()
        if names := self._names(arbitrary):
            self._doubt_uniqueness(names)

    def _of_expression(self, of: Any, to: Any) -> Any:
        vet([(of, "the expression")])
        linearised, changes, many = self._linearised, self._changes, min(of.size, to.size) > 1
        moves_answer = any(to is item for item in changes.parameters)
        is_held = any(to is item for item in parameters_of(of))
        if not (moves_answer or is_held):
            raise ModelError(f"{name_of(to)} is not a parameter of this problem or expression.")
        self._check_size(of.size * to.size)
        partials, matrix = Partials(self._attempt, of, [to]), np.zeros((of.size, to.size))
        if to.size <= of.size:
            for column in range(to.size):
                deltas = [(to, _unit(to.size, column))]
                matrix[:, column] = partials.forward(self._response(deltas, many), deltas)
        else:
            for row in range(of.size):
                weights, (matrix[row],) = partials.reverse(_unit(of.size, row), [to])
                if moves_answer:
                    matrix[row] += changes.reverse(linearised.reverse(weights, many)[0], [to])[0]
        if moves_answer:
            self._doubt_kinks([to], many)
        self._doubt_expression(partials, [to], many)
        return matrix.reshape(of.shape + to.shape)[()]

    def _response(self, deltas: list[tuple[Any, Vector]], many: bool) -> Vector:
        """The response to those of the deltas that the model has a derivative by."""
        own = set(map(id, self._changes.parameters)) - set(map(id, self._compiled.shaping))
        moving = [(parameter, delta) for parameter, delta in deltas if id(parameter) in own]
        if not moving:
            return np.zeros(self._size)
        return self._linearised.forward(self._changes.forward(moving), many)[0]

    def _doubt_expression(self, partials: Partials, parameters: list[Any], many: bool) -> None:
        if not partials.is_smooth:
            deltas = [(item, probe(item.size, seed)) for seed, item in enumerate(parameters)]
            self.doubts += partials.doubts(self._response(deltas, many), deltas)
        lifted, is_free = self.outcome.lifted, self._linearised.arbitrary(many)
        is_straight = lifted.affine and not lifted.region.cones
        if is_free.any() and partials.varies_along(
            self._linearised.drift(many), is_free, is_straight
        ):
            self._doubt_uniqueness([quoted(partials.expression)])

    def _check_size(self, entries: int) -> None:
        check_dense(entries, self._compiled.dense_limit, "This sensitivity", "Use backward()")

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self.outcome, self._compiled.dense_limit)

    @cached_property
    def _changes(self) -> Changes:
        compiled, outcome = self._compiled, self.outcome
        if compiled not in _tapes:
            _tapes[compiled] = Tapes(compiled)
        x = outcome.pair.point[: compiled.variables.size]
        return Changes(compiled, _tapes[compiled], x, outcome.multipliers)

    @property
    def _size(self) -> int:
        return self._compiled.variables.size + self.outcome.multipliers.size

    def _require_current(self) -> None:
        if not self.outcome.result.success:
            status = self.outcome.result.status
            raise ModelError(f"There is no answer to differentiate: the last status was {status}.")
        for parameter, value in zip(self._compiled.parameters, self._values, strict=True):
            if internals.stored_value(parameter) is None or not np.array_equal(
                entries_of(parameter), value
            ):
                raise ModelError(
                    f"The parameter {name_of(parameter)} has changed. Solve again first."
                )

    def _require_the_same_functions(self) -> None:
        """A parameter that only a Python function reads shows its change in that function alone."""
        lifted, pair = self.outcome.lifted, self.outcome.pair
        if self._compiled.field.has_functions:
            change = largest(lifted.value(pair.point) - pair.value)
            if not change <= 10 * largest(pair.force):
                raise ModelError("The value of an operator has changed. Solve again first.")

    def _refuse_shaping(self, parameters: list[Any]) -> None:
        shaping = set(map(id, self._compiled.shaping))
        for parameter in (parameter for parameter in parameters if id(parameter) in shaping):
            raise ModelError(
                f"The parameter {name_of(parameter)} shapes a cone, and has no derivative here. "
                "Difference two solves instead."
            )

    def _output(self, of: Any) -> tuple[Indices, Callable[[Vector, tuple[int, ...]], Any]]:
        """The entries of a response that make up ``of``, and what shapes their derivatives."""
        compiled = self._compiled
        if any(of is variable for variable in compiled.own):
            block = compiled.variables[of]

            def as_variable(matrix: Vector, shape: tuple[int, ...]) -> Any:
                return (matrix if block.basis is None else block.basis @ matrix).reshape(
                    of.shape + shape
                )[()]

            return block.indices(), as_variable
        first = compiled.variables.size
        parts = [(compiled.rows.index, np.arange(compiled.rows.index.size))]
        parts += [(compiled.curved.index, compiled.curved.live)] if compiled.curved else []
        for index, rows in parts if isinstance(of, cp.Constraint) else ():
            if found := index.owned(of):
                live, save = np.isin(found[1], rows), functools.partial(index.save_dual, found[0])
                entries = first + rows.searchsorted(found[1][live])
                return entries, functools.partial(as_dual, of, save, live)
            first += index.size
        raise ModelError(
            f"of must be an expression of this problem's variables, or one of its constraints, "
            f"not {shown(of)}."
        )

    def _names(self, marked: Any) -> list[str]:
        """The names of the marked entries of the user's own variables."""
        variables = self._compiled.variables
        entries = np.flatnonzero(marked[: self._compiled.declared])
        return [variables.name(entry) for entry in entries[: NAMED + 1].tolist()]

    def _doubt_kinks(self, parameters: list[Any], many: bool) -> None:
        change = self._changes.generic(parameters)
        self.doubts += self._changes.doubts(parameters, kinks=True) + self._linearised.doubts()
        if kinks := self._linearised.kinks(change[self._compiled.variables.size :] != 0):
            self.doubts.append(
                f"There is a kink at {listed(kinks)}: it is active with a zero multiplier, so this "
                f"derivative may hold on one side only.{ONE_SIDED_ADVICE}"
            )
        obstruction = self._linearised.obstruction(many)
        if abs(obstruction @ change) > NEGLIGIBLE * np.abs(obstruction) @ np.abs(change):
            place = self._place(int(np.argmax(np.abs(obstruction * change))))
            self.doubts.append(
                f"The answer is degenerate at {place}, so it has a kink or a jump "
                f"here.{ONE_SIDED_ADVICE}"
            )

    def _place(self, entry: int) -> str:
        model = self.outcome.lifted.model
        if (row := entry - model.region.size) < 0:
            return model.name(entry)
        linear = model.rows.offset.size
        return model.rows.name(row) if row < linear else model.smooth[0].name(row - linear)

    def _doubt_uniqueness(self, names: list[str]) -> None:
        self.doubts.append(
            f"The answer is not unique in {listed(names) or 'its multipliers'}. Only the "
            "derivatives of what is unique mean anything."
        )


def _unit(size: int, entry: int) -> Vector:
    unit = np.zeros(size)
    unit[entry] = 1.0
    return unit


def _given(leaf: Any, attribute: str, default: float) -> Vector:
    name, given = f"{name_of(leaf)}.{attribute}", getattr(leaf, attribute)
    return np.ravel(
        inputs.spread(
            inputs.finite_array(default if given is None else given, name), leaf.shape, name
        )
    )
