"""How the operator and the constraints change with the parameters, at a fixed answer."""

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import LowRank, Matrix, Vector, probe, with_data

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.tape import Tape
from ...errors import ONE_SIDED_ADVICE, ModelError
from ...polish.terms import DIGITS
from ..compiling.compiled import Compiled, entries_of
from ..expressions.naming import name_of
from ..expressions.translate import Translator
from ..expressions.walking import leaves
from .differencing import slopes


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


class Differences(NamedTuple):
    """A change's slopes by one parameter, to both sides, and whether they are sure, or differ."""

    ahead: Matrix
    behind: Matrix
    sure: bool
    bent: bool


class Changes:
    """The derivative of a change by each parameter, at x and the constraints' multipliers.

    A parameter that a Python function or a callback reads is differenced instead, and so is one
    whose slope is not finite, at the edge of a domain.
    """

    def __init__(self, compiled: Compiled, tapes: Tapes, x: Vector, multipliers: Vector) -> None:
        self._compiled, self._tapes, self._x = compiled, tapes, x
        linear, curved = compiled.rows.index.size, compiled.curved
        live = linear + curved.live if curved else np.zeros(0, np.intp)
        self._weights = np.zeros(tapes.weights.size)
        self._weights[rows := np.append(np.arange(linear), live)] = multipliers
        self._kept = np.append(np.arange(x.size), x.size + rows)
        self._load()
        self._by_data = finite(tapes.change.jacobian(x))
        values = np.concatenate([np.zeros(0), *map(entries_of, compiled.parameters)])
        by_parameters = sp.csr_array(tapes.data.jacobian(values))
        self._steep = np.zeros(values.size, bool)
        self._steep[by_parameters.indices[~np.isfinite(by_parameters.data)]] = True
        self._by_parameters = finite(by_parameters)
        self._differences: dict[int, Differences | None] = {}
        derived = [item for item in compiled.parameters if isinstance(item, cp.CallbackParam)]
        self._read: list[Any] = []
        if derived or compiled.field.has_functions:
            self._read = internals.parameters_read(
                lambda: (compiled.field.value(x), list(map(entries_of, derived)))
            )

    @property
    def parameters(self) -> list[Any]:
        """Those of the expressions, and those that only a Python function or a callback reads."""
        read = [item for item in self._read if not isinstance(item, cp.CallbackParam)]
        return list({id(item): item for item in self._compiled.parameters + read}.values())

    def forward(self, deltas: list[tuple[Any, Vector]]) -> Vector:
        """The change that these flat changes of some parameters cause."""
        flat, total = np.zeros(self._by_parameters.shape[1]), np.zeros(self._kept.size)
        for (parameter, delta), matrix in zip(
            deltas, self._differenced([p for p, _ in deltas]), strict=True
        ):
            if matrix is None:
                flat[self._tapes.places[id(parameter)]] = delta
            else:
                total += matrix.ahead @ np.maximum(delta, 0) + matrix.behind @ np.minimum(delta, 0)
        return total + (self._by_data @ (self._by_parameters @ flat))[self._kept]

    def reverse(self, weights: Vector, parameters: list[Any]) -> list[Vector]:
        """The flat gradients of a weighted change."""
        spread = np.zeros(self._by_data.shape[0])
        spread[self._kept] = weights
        flat = self._by_parameters.T @ (self._by_data.T @ spread)
        return [
            flat[self._tapes.places[id(parameter)]]
            if matrix is None
            else (matrix.ahead.T @ weights + matrix.behind.T @ weights) / 2
            for parameter, matrix in zip(parameters, self._differenced(parameters), strict=True)
        ]

    def generic(self, parameters: list[Any]) -> Vector:
        """The change for some direction of these parameters that is special in no way."""
        ends = np.cumsum([parameter.size for parameter in parameters])
        parts = np.split(probe(int(ends[-1])), ends[:-1]) if parameters else []
        return self.forward(list(zip(parameters, parts, strict=True)))

    def doubts(self, parameters: list[Any], kinks: bool) -> list[str]:
        """What is wrong with the differences by these parameters. ``kinks`` may count too."""
        doubts = []
        for parameter, found in zip(parameters, self._differenced(parameters), strict=True):
            if found is not None and not found.sure:
                doubts.append(
                    f"The slope by {name_of(parameter)} cannot be trusted: differences with "
                    "several steps disagree, or are not finite."
                )
            elif found is not None and kinks and found.bent:
                doubts.append(
                    f"The model has a kink at this value of {name_of(parameter)}, so this "
                    f"derivative does not hold on both sides.{ONE_SIDED_ADVICE}"
                )
        return doubts

    def _load(self) -> None:
        self._tapes.change.load(self._compiled.load() | {self._tapes.weights: self._weights})

    def _value(self) -> Vector:
        """The operator with the forces, and the excesses, for the parameters' current values."""
        self._load()
        value, field = self._tapes.change.value(self._x), self._compiled.field
        value[: self._x.size] += field.value(self._x) - field.tape.value(self._x)
        return value[self._kept]

    def _terms(self) -> Vector:
        """The sizes that the value's rounding is of, from a small relative change of x."""
        x, here = self._x, self._value()
        self._x = x * (1 + DIGITS * probe(x.size))
        try:
            return np.nan_to_num(np.abs(self._value() - here) / DIGITS, posinf=0.0)
        finally:
            self._x = x

    def _differenced(self, parameters: list[Any]) -> list[Differences | None]:
        if new := [parameter for parameter in parameters if id(parameter) not in self._differences]:
            hidden = self._tapes.untaped | set(map(id, self._read))
            for parameter in new:
                if id(parameter) not in hidden and id(parameter) not in self._tapes.places:
                    raise ModelError(f"{name_of(parameter)} is not a parameter of this problem.")
                steep = self._steep[self._tapes.places.get(id(parameter), slice(0))].any()
                derived = isinstance(parameter, cp.CallbackParam)
                opaque = (id(parameter) in hidden or steep) and not derived
                self._differences[id(parameter)] = self._difference(parameter) if opaque else None
        return [self._differences[id(parameter)] for parameter in parameters]

    def _difference(self, parameter: Any) -> Differences:
        values, here, found = entries_of(parameter), self._value(), []
        terms = self._terms()

        def moved(entry: int, value: float) -> Vector:
            changed = np.where(np.arange(values.size) == entry, value, values)
            with internals.as_if(parameter, changed.reshape(parameter.shape)):
                try:
                    return self._value()
                except ModelError:  # its data is not defined there
                    return here * np.nan

        try:
            for entry, value in enumerate(values.tolist()):
                own = slopes(partial(moved, entry), value, here, terms)
                ahead, behind = (sp.csr_array(side[None]) for side in own[:2])
                found.append((ahead, behind, own.sure.all(), own.bent.any()))
        finally:
            self._load()
        aheads, behinds, sure, bent = zip(*found, strict=True)
        return Differences(sp.vstack(aheads).T, sp.vstack(behinds).T, all(sure), any(bent))


def finite(matrix: Matrix) -> Matrix:
    """Without the 0 · ∞ of a constraint that has no price, or of an unknown held at a pole."""
    if isinstance(matrix, LowRank):
        return LowRank(finite(matrix.base), finite(matrix.left), finite(matrix.right))
    if sp.issparse(matrix):
        return with_data(matrix, finite(matrix.data))
    return np.where(np.isfinite(matrix), matrix, 0.0)
