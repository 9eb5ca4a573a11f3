"""The partial derivatives of an expression, by the answer and by some parameters."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, magnitudes, probe

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.tape import Tape
from ...errors import ModelError
from ...polish.terms import DIGITS
from ...studies.linearised import NEGLIGIBLE
from ..compiling.compiled import entries_of
from ..expressions.naming import name_of
from ..expressions.pieces import Pieces
from ..expressions.translate import Translator
from ..expressions.values import Values
from ..expressions.walking import Dual, Fold, Given, inputs_of, leaves, quoted, require_values, walk
from .attempts import Attempt
from .changes import finite
from .differencing import slopes
from .outputs import live_part, output_map

Deltas = list[tuple[Any, Vector]]


def parameters_of(expression: Any) -> list[Any]:
    """Those that an expression holds, and those that its callbacks read."""
    held = [item for item in leaves([expression], cp.Parameter) if not isinstance(item, Dual)]
    require_values(held)
    read = [item for derived in _callbacks(held) for item in _read_by(derived)]
    return list({id(item): item for item in held + read}.values())


class Partials:
    """Its inputs are x, the multipliers, and then the ``parameters`` that the expression holds.

    A response is a change of x and the multipliers. Deltas are flat changes of parameters.
    """

    def __init__(self, attempt: Attempt, expression: Any, parameters: list[Any]) -> None:
        compiled, outcome = attempt
        self.expression, self._compiled = expression, compiled
        self._doubts: list[str] = []
        held = [item for item in leaves([expression], cp.Parameter) if not isinstance(item, Dual)]
        wanted = set(map(id, parameters))
        self._callbacks = _callbacks(held)
        moving = [p for p in held if id(p) in wanted or isinstance(p, cp.CallbackParam)]
        x = outcome.pair.point[: compiled.variables.size]
        self._point = np.concatenate([x, outcome.multipliers, *map(entries_of, moving)])
        self._answer = slice(0, x.size + outcome.multipliers.size)
        self._places: dict[int, slice] = {}
        first = self._answer.stop
        for parameter in moving:
            self._places[id(parameter)] = slice(first, first + parameter.size)
            first += parameter.size
        self._forms = self._leaf_forms()
        self._chains = {id(item): self._through_callbacks(item) for item in parameters}
        error = DIGITS * np.abs(self._point)
        error[: x.size] += 10 * np.nan_to_num(outcome.error[: x.size], posinf=0.0)
        self._differentiate(error)

    def forward(self, response: Vector, deltas: Deltas) -> Vector:
        """The expression's flat change."""
        return self._jacobian @ self._step(response, deltas)

    def reverse(self, weights: Vector, parameters: list[Any]) -> tuple[Vector, list[Vector]]:
        """The gradient of a weighted sum of its entries by the answer, and by each parameter."""
        gradient, direct = self._jacobian.T @ weights, []
        for parameter in parameters:
            own = np.zeros(parameter.size)
            if id(parameter) in self._places:
                own += gradient[self._places[id(parameter)]]
            for place, chain in self._chains[id(parameter)]:
                own += gradient[place] @ chain
            direct.append(own)
        return gradient[self._answer], direct

    def varies_along(self, drift: Vector, is_free: Mask, is_straight: bool) -> bool:
        """Whether it differs among the answers along ``drift``, which moves the free entries.

        If those answers lie on a straight line, the slope at a second one shows an expression
        that is only stationary at this one.
        """
        step, free = self._step(drift, []), self._step(is_free.astype(float), [])
        jacobians = [self._jacobian, self._gaps]
        if is_straight and not self._tape.affine:
            size = np.abs(self._point[free > 0]).max() or 1.0
            aside = self._point + NEGLIGIBLE**0.5 * size / np.abs(step).max() * step
            jacobians.append(finite(self._tape.jacobian(aside)))
        return any((_moves(J, step) & (magnitudes(J) @ free > 0)).any() for J in jacobians)

    @property
    def is_smooth(self) -> bool:
        """Whether it can have no ``doubts`` in any direction."""
        return not (self._doubts or self._kinks or self._is_steep.any())

    def doubts(self, response: Vector, deltas: Deltas) -> list[str]:
        """The warnings about its derivative in this direction."""
        step, doubts = self._step(response, deltas), list(self._doubts)
        if (is_open := _moves(self._gaps, step)).any():
            ends = np.cumsum([kink.gaps.size for kink in self._kinks])
            atom = self._kinks[ends.searchsorted(is_open.argmax(), side="right")].atom
            doubts.append(
                f"The answer is at a kink of {quoted(atom)}, so this derivative does not hold on "
                "both sides."
            )
        if step[self._is_steep].any():
            doubts.append(
                f"The slope of {quoted(self.expression)} is not finite at the answer, so this "
                "derivative cannot be trusted."
            )
        return doubts

    def _step(self, response: Vector, deltas: Deltas) -> Vector:
        step = np.zeros(self._point.size)
        step[self._answer] = response
        for parameter, delta in deltas:
            if id(parameter) in self._places:
                step[self._places[id(parameter)]] += delta
            for place, chain in self._chains[id(parameter)]:
                step[place] += chain @ delta
        return step

    def _leaf_forms(self) -> dict[int, Form]:
        compiled, own = self._compiled, set(map(id, self._compiled.own))
        forms = {
            key: Form.of_slots(place.start, place.stop - place.start)
            for key, place in self._places.items()
        }
        for leaf in leaves([self.expression], cp.Variable | Dual):
            if isinstance(leaf, Dual):
                matrix = live_part(compiled, output_map(compiled, leaf.constraint)[0])
                forms[id(leaf)] = Form.of_slots(0, self._answer.stop).times(sp.csr_array(matrix))
            elif id(leaf) in own:
                forms[id(leaf)] = compiled.variables[leaf].form()
            else:
                raise ModelError(f"{name_of(leaf)} is not a variable of this problem.")
        return forms

    def _leaf_at(self, point: Vector, leaf: Any) -> Vector:
        form = self._forms.get(id(leaf))
        entries = entries_of(leaf) if form is None else form.matrix(point.size) @ point
        return entries.reshape(leaf.shape)

    def _differentiate(self, error: Vector) -> None:
        point, forms = self._point, self._forms
        varies = Fold[bool](lambda node, below: id(node) in forms or any(below), inputs_of)
        near = point + error * probe(point.size)
        pieces = Pieces(varies, *(Values(partial(self._leaf_at, at)) for at in (point, near)))
        smooth, self._kinks = pieces.smooth(self.expression), pieces.kinks
        graph, place = Graph(point.size, self._compiled.dense_limit), "this expression".__str__
        translator = Translator(graph, forms, takes_kinks=True)
        for node in walk([smooth], inputs_of):
            if isinstance(node, Given):  # an exponent, which no rule translates
                translator.translate(node, place)
        form = translator.translate(smooth, place)
        gaps = stack([translator.translate(kink.gaps, place) for kink in self._kinks])
        data = {node: entries_of(node.data) for node in graph.nodes if node.data is not None}

        def taped(outputs: Form, low_rank: bool) -> Tape:
            tape = Tape(graph, outputs, low_rank)
            tape.load(data)
            return tape

        self._tape, self._is_steep = taped(form, True), np.zeros(point.size, bool)
        if not np.isfinite(self._tape.value(point)).all():
            self._doubts.append(f"{quoted(self.expression)} is not finite at the answer.")
        jacobian = self._tape.jacobian(point)
        if not np.isfinite(jacobian @ np.ones(point.size)).all():
            # Only a sparse Jacobian keeps an infinite slope in its own columns.
            jacobian = sp.csr_array(taped(form, False).jacobian(point))
            self._is_steep[jacobian.indices[~np.isfinite(jacobian.data)]] = True
        self._jacobian = finite(jacobian)
        self._gaps = finite(taped(gaps, False).jacobian(point))

    def _through_callbacks(self, parameter: Any) -> list[tuple[slice, Matrix]]:
        """The place of each callback that reads a parameter, and its slopes by that parameter."""
        return [
            (self._places[id(derived)], self._difference(derived, parameter))
            for derived in self._callbacks
            if any(item is parameter for item in _read_by(derived))
        ]

    def _difference(self, derived: Any, parameter: Any) -> Matrix:
        values, here = entries_of(parameter), entries_of(derived)

        def moved(entry: int, value: float) -> Vector:
            changed = np.where(np.arange(values.size) == entry, value, values)
            with internals.as_if(parameter, changed.reshape(parameter.shape)):
                try:
                    return entries_of(derived)
                except ValueError:  # it is not defined there
                    return here * np.nan

        found = [
            slopes(partial(moved, entry), value, here, np.abs(here))
            for entry, value in enumerate(values.tolist())
        ]
        if not all(own.sure.all() and not own.bent.any() for own in found):
            self._doubts.append(
                f"The slope of {name_of(derived)} by {name_of(parameter)} cannot be trusted: "
                "differences with several steps, or to both sides, disagree."
            )
        return np.column_stack([(own.ahead + own.behind) / 2 for own in found])


def _moves(jacobian: Matrix, step: Vector) -> Mask:
    """Which rows change along a step by more than is left when their terms cancel."""
    return np.abs(jacobian @ step) > NEGLIGIBLE * (magnitudes(jacobian) @ np.abs(step))


def _callbacks(parameters: list[Any]) -> list[Any]:
    return [item for item in parameters if isinstance(item, cp.CallbackParam)]


def _read_by(derived: Any) -> list[Any]:
    return [
        item for item in internals.parameters_read(lambda: derived.value) if item is not derived
    ]
