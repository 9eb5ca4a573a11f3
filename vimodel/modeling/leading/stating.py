"""A leader and its followers' conditions, on one graph.

The unknowns are the followers' x, a multiplier for each of their rows, and then the choices.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Vector

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph, Node
from ...autodiff.program import Program, needed_slots
from ...data.inputs import INFINITY
from ...driver.outcome import Outcome
from ...errors import ModelError
from ...reduction.lifting import Lifted
from ...studies.leading.statement import Limited, Statement
from ..compiling.compiled import Compiled, entries_of
from ..compiling.variables import Variables
from ..expressions.translate import Translator
from ..expressions.walking import Dual, leaves, require_values
from ..solving.outputs import output_map, with_all_rows

PLAIN = ("Inequality", "Equality", "NonNeg", "NonPos", "Zero")


class Declared(NamedTuple):
    """What the user wrote of a leader. Each constraint has the words that locate it."""

    choices: list[Any]
    cost: Any
    constraints: list[tuple[Any, str]]


class Choices:
    """Some parameters as one flat vector."""

    def __init__(self, parameters: list[Any]) -> None:
        self.parameters, self.flat = parameters, Variables(parameters)

    def read(self) -> Vector:
        """Their values. One that has none is zero."""
        values = np.zeros(self.flat.size)
        for parameter in self.parameters:
            self.flat[parameter].read(values)
        return values

    def write(self, values: Vector) -> None:
        """Set them."""
        for parameter in self.parameters:
            internals.store(parameter, self.flat[parameter].value(values)[()])


class Stating:
    """``own`` is the leader's part alone, with no pairs. ``chosen`` are the choices' places."""

    def __init__(self, compiled: Compiled, choices: Choices, declared: Declared) -> None:
        self._compiled, self._choices = compiled, choices
        self._parts = [compiled.rows, *([compiled.curved] if compiled.curved else [])]
        self._excess = stack([part.excess for part in self._parts])
        self._primal, first = compiled.variables.size, compiled.variables.size + self._excess.size
        self.chosen = slice(first, first + choices.flat.size)
        self._graph = graph = Graph(self.chosen.stop, compiled.dense_limit)
        roots = [declared.cost, *(constraint for constraint, _ in declared.constraints)]
        self._translator = Translator(graph, self._leaf_forms(roots), takes_kinks=True)
        cost = self._translator.translate(declared.cost, "the leader's cost".__str__)
        implied = [(bound, "a choice's bounds") for bound in choices.flat.implied]
        rows = Limited.joined([self._limited(*item) for item in declared.constraints + implied])
        is_equal = np.concatenate([part.equal for part in self._parts])
        signs = np.where(is_equal, -np.inf, 0.0), np.full(is_equal.size, np.inf)
        own, chosen = compiled.variables.region, choices.flat.region
        lower, upper = np.hstack([[own.lower, own.upper], signs, [chosen.lower, chosen.upper]])
        self.own = Statement(
            graph, cost, lower, upper, rows, Limited.joined([]), stack([]), self._data()
        )

    def whole(self) -> Statement | None:
        """With the followers' conditions as pairs, if they are on the tape and have no cones."""
        compiled, choices = self._compiled, set(map(id, self._choices.parameters))
        has_cones = compiled.variables.region.cones or any(part.cones for part in self._parts)
        nodes = compiled.graph.nodes + self._graph.nodes
        has_calls = compiled.field.has_functions or any(node.function for node in nodes)
        is_opaque = any(isinstance(item, cp.CallbackParam) for item in compiled.parameters)
        if has_cones or has_calls or is_opaque or not choices.isdisjoint(map(id, compiled.frozen)):
            return None
        values = compiled.load()
        constants = Program(compiled.graph, self._excess)
        constants.load(values)
        live = np.flatnonzero(~(constants(compiled.start()) <= -INFINITY))
        force, multipliers = compiled.graph.weighted_gradient(self._excess.take(live))
        forces = stack([compiled.operator + force, -self._excess.take(live)])
        places = np.append(np.arange(self._primal), self._primal + live)
        try:
            forces, data = self._copied(forces, values, {multipliers: self._primal + live})
        except ModelError:  # an atom of the choices that has no slope
            return None
        lower, upper = self.own.lower, self.own.upper.copy()
        upper[np.setdiff1d(np.arange(self.chosen.start), places)] = 0.0
        paired = Limited(Form.of_slots(0, lower.size), lower, upper).take(places)
        return replace(self.own, upper=upper, paired=paired, forces=forces, data=data)

    def point(self, outcome: Outcome, values: Vector) -> Vector:
        """The unknowns at an answer of the followers, for these choices."""
        answer = np.append(outcome.pair.point[: self._primal], outcome.multipliers)
        return np.append(with_all_rows(self._compiled, answer), values)

    def lifted_point(self, lifted: Lifted, point: Vector) -> Vector:
        """The other way."""
        curved, multipliers = self._compiled.curved, point[self._primal :]
        live = self._compiled.rows.index.size + curved.live if curved else np.arange(0)
        smooth = multipliers[live]
        return np.concatenate([point[: self._primal], multipliers[lifted.layout.lifted], smooth])

    def answer_part(self, weights: Vector) -> Vector:
        """Of a vector like the unknowns, the part for x and the multipliers of live rows."""
        curved, linear = self._compiled.curved, self._primal + self._compiled.rows.index.size
        return np.append(weights[:linear], weights[linear + curved.live] if curved else [])

    def _leaf_forms(self, roots: list[Any]) -> dict[int, Form]:
        compiled, flat = self._compiled, self._choices.flat
        forms = {id(item): compiled.variables[item].form() for item in compiled.own}
        for dual in leaves(roots, Dual):
            matrix = sp.csr_array(output_map(compiled, dual.constraint)[0])
            forms[id(dual)] = Form.of_slots(0, self.chosen.start).times(matrix)
        for choice in self._choices.parameters:
            form = flat[choice].form()
            forms[id(choice)] = replace(form, slots=form.slots + self.chosen.start)
        require_values([item for item in leaves(roots, cp.Parameter) if id(item) not in forms])
        return forms

    def _limited(self, constraint: Any, where: str) -> Limited:
        """Constants go into the limits, where they may be infinite."""
        form = self._translator.translate(constraint.expr, f"the leader's {where}".__str__)
        if not self._graph.is_varying(form.slots).all():
            form = self._with_data_as_constants(form)
        level = np.where(np.abs(form.offset) >= INFINITY, -np.inf * form.offset, -form.offset)
        has_floor = internals.is_kind(constraint, "Equality", "Zero", "NonNeg")
        has_ceiling = not internals.is_kind(constraint, "NonNeg")
        lower, upper = np.where([[has_floor], [has_ceiling]], level, [[-np.inf], [np.inf]])
        return Limited(replace(form, offset=np.zeros(form.size)), lower, upper)

    def _with_data_as_constants(self, form: Form) -> Form:
        varying, rest = form.parts(self._graph.is_varying(form.slots))
        constants = Program(self._graph, rest)
        constants.load(self._data())
        return replace(varying, offset=constants(np.zeros(self._graph.unknowns)))

    def _data(self) -> dict[Node, Vector]:
        return {node: entries_of(node.data) for node in self._graph.nodes if node.data is not None}

    def _copied(
        self, form: Form, values: dict[Node, Vector], known: dict[Node, Any]
    ) -> tuple[Form, dict[Node, Vector]]:
        """A form of the followers' graph on this one, where nothing is given. With all data."""
        old, graph, data = self._compiled.graph, self._graph, {}
        choices, is_needed = set(map(id, self._choices.parameters)), needed_slots(old, form)
        slots = np.arange(old.size)

        def moved(part: Form) -> Form:
            return replace(part, slots=slots[part.slots])

        for node in old.nodes[1:]:
            own = slice(node.first, node.first + node.size)
            held = [] if node.data is None else leaves([node.data], cp.Parameter)
            if not is_needed[own].any():
                slots[own] = 0
            elif node in known:
                slots[own] = known[node]
            elif not choices.isdisjoint(map(id, held)):
                chosen = self._translator.translate(node.data, "the followers".__str__)
                slots[own] = graph.node("identity", chosen).slots
            elif node.kind == "data":
                slots[own] = graph.add(twin := Node("data", graph.size, node.size)).slots
                data[twin] = values[node]
            else:
                kind = "identity" if node.kind == "given" else node.kind
                slots[own] = graph.node(kind, *map(moved, node.arguments)).slots
        return moved(form), data | self._data()
