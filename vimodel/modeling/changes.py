"""How the operator and the constraints change with the parameters, at a fixed answer."""

import contextlib
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import LowRank, Matrix, Vector, probe, with_data

from ..autodiff.forms import Form, stack
from ..autodiff.graph import Graph
from ..autodiff.tape import Tape
from ..errors import ModelError
from .compiled import Compiled, entries_of
from .translate import Translator
from .walking import leaves

# The relative step of central differences, for a parameter that the tape cannot follow.
STEP = 1e-5


class Tapes:
    """The tapes from the parameters to the data, and from the data to a ``linearised`` change."""

    def __init__(self, compiled: Compiled) -> None:
        graph, curved = compiled.graph, compiled.curved
        excess = stack([compiled.rows.excess, *([curved.excess] if curved else [])])
        force, self.weights = graph.weighted_gradient(excess)
        self.change = Tape(graph, stack([compiled.operator + force, excess]), True, by_data=True)
        ends = np.cumsum([0, *(parameter.size for parameter in compiled.parameters)]).tolist()
        self.places = {id(p): slice(*ends[k : k + 2]) for k, p in enumerate(compiled.parameters)}
        slots = {
            key: Form.of_slots(own.start, own.stop - own.start) for key, own in self.places.items()
        }
        translator = Translator(Graph(ends[-1], compiled.dense_limit), slots)
        self.untaped: set[int] = set()
        forms = []
        for node, entries in self.change.value.data:
            form = Form.constant(np.zeros(node.size))
            try:
                form = form if node.data is None else translator.translate(node.data, str)
            except ModelError:  # an atom without a derivative, such as the largest entry
                self.untaped.update(map(id, leaves([node.data], cp.Parameter)))
            forms.append(form.take(entries))
        self.data = Tape(translator.graph, stack(forms), low_rank=False)


class Changes:
    """The derivative of a change by each parameter, at x and the constraints' multipliers.

    A parameter that a Python function or a callback reads is differenced instead.
    """

    def __init__(self, compiled: Compiled, tapes: Tapes, x: Vector, multipliers: Vector) -> None:
        self._compiled, self._tapes, self._x = compiled, tapes, x
        linear, curved = compiled.rows.index.size, compiled.curved
        live = linear + curved.live if curved else np.zeros(0, np.intp)
        self._weights = np.zeros(tapes.weights.size)
        self._weights[rows := np.append(np.arange(linear), live)] = multipliers
        self._kept = np.append(np.arange(x.size), x.size + rows)
        self._load()
        self._by_data = _finite(tapes.change.jacobian(x))
        values = np.concatenate([np.zeros(0), *map(entries_of, compiled.parameters)])
        self._by_parameters = tapes.data.jacobian(values)
        self._differences: dict[int, Matrix | None] = {}

    def forward(self, deltas: list[tuple[Any, Vector]]) -> Vector:
        """The change that these flat changes of some parameters cause."""
        flat, total = np.zeros(self._by_parameters.shape[1]), np.zeros(self._kept.size)
        for (parameter, delta), matrix in zip(
            deltas, self._differenced([p for p, _ in deltas]), strict=True
        ):
            if matrix is None:
                flat[self._tapes.places[id(parameter)]] = delta
            else:
                total += matrix @ delta
        return total + (self._by_data @ (self._by_parameters @ flat))[self._kept]

    def reverse(self, weights: Vector, parameters: list[Any]) -> list[Vector]:
        """The flat gradients of a weighted change."""
        spread = np.zeros(self._by_data.shape[0])
        spread[self._kept] = weights
        flat = self._by_parameters.T @ (self._by_data.T @ spread)
        return [
            flat[self._tapes.places[id(parameter)]] if matrix is None else matrix.T @ weights
            for parameter, matrix in zip(parameters, self._differenced(parameters), strict=True)
        ]

    def generic(self, parameters: list[Any]) -> Vector:
        """The change for some direction of these parameters that is special in no way."""
        ends = np.cumsum([parameter.size for parameter in parameters])
        parts = np.split(probe(int(ends[-1])), ends[:-1]) if parameters else []
        return self.forward(list(zip(parameters, parts, strict=True)))

    def _load(self) -> None:
        self._tapes.change.load(self._compiled.load() | {self._tapes.weights: self._weights})

    def _value(self) -> Vector:
        """The operator with the forces, and the excesses, for the parameters' current values."""
        self._load()
        value, field = self._tapes.change.value(self._x), self._compiled.field
        value[: self._x.size] += field.value(self._x) - field.tape.value(self._x)
        return value[self._kept]

    def _differenced(self, parameters: list[Any]) -> list[Matrix | None]:
        if new := [parameter for parameter in parameters if id(parameter) not in self._differences]:
            hidden = self._tapes.untaped | self._read_by_functions(new)
            for parameter in new:
                if id(parameter) not in hidden and id(parameter) not in self._tapes.places:
                    raise ModelError(f"{parameter.name()} is not a parameter of this problem.")
                opaque = id(parameter) in hidden and not isinstance(parameter, cp.CallbackParam)
                self._differences[id(parameter)] = self._difference(parameter) if opaque else None
        return [self._differences[id(parameter)] for parameter in parameters]

    def _read_by_functions(self, parameters: list[Any]) -> set[int]:
        derived = [item for item in self._compiled.parameters if isinstance(item, cp.CallbackParam)]
        read: set[int] = set()
        if derived or self._compiled.field.has_functions:
            with contextlib.ExitStack() as watching:
                for parameter in parameters:
                    watching.enter_context(internals.on_read(parameter, lambda p: read.add(id(p))))
                self._compiled.field.value(self._x)
                list(map(entries_of, derived))
        return read

    def _difference(self, parameter: Any) -> Matrix:
        stored, values, columns = internals.stored_value(parameter), entries_of(parameter), []
        try:
            for entry, step in enumerate(STEP * np.where(values, np.abs(values), 1.0)):
                ends = []
                for shift in (step, -step):
                    moved = values + shift * (np.arange(values.size) == entry)
                    internals.store(parameter, moved.reshape(parameter.shape))
                    ends.append(self._value())
                columns.append(sp.csr_array(np.nan_to_num(ends[0] - ends[1])[None] / (2 * step)))
        finally:
            internals.store(parameter, stored, as_stored=True)
            self._load()
        return sp.vstack(columns).T


def _finite(matrix: Matrix) -> Matrix:
    """Without the 0 · ∞ of a constraint that has no price, or of an unknown held at a pole."""
    if isinstance(matrix, LowRank):
        return LowRank(_finite(matrix.base), _finite(matrix.left), _finite(matrix.right))
    if sp.issparse(matrix):
        return with_data(matrix, _finite(matrix.data))
    return np.where(np.isfinite(matrix), matrix, 0.0)
