"""A declared model compiled to a flat one, which is then refilled for each solve."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector
from vimodel_backends.memory import check_memory, fits
from vimodel_backends.work import check_dense

from ...autodiff.forms import Form
from ...autodiff.graph import Graph, Node
from ...autodiff.tape import Tape
from ...data import inputs
from ...errors import ModelError
from ...operators import Operator
from ...reduction.model import Choosers, Model
from ..expressions import written
from ..expressions.domains import is_fixed
from ..expressions.naming import readable
from ..expressions.terms import Cost
from ..expressions.translate import Translator
from ..expressions.walking import (
    current_value,
    has_given,
    inputs_of,
    leaves,
    quoted,
    require_values,
    walk,
)
from ..expressions.written import Stated
from .constraints import ConstraintRows
from .curved import CurvedRows
from .field import Guards, TapeField
from .kinked import kinked_model
from .operator_forms import cost_forms, operator_form
from .restating import Restatement
from .variables import Variables

# Compiling takes at least so many bytes for each entry of an expression of variables.
ENTRY_BYTES = 100.0


@dataclass
class Declaration:
    """What the user wrote. ``seen`` has private constraints by their ids, with rivals given."""

    variables: list[Any]
    operators: list[tuple[Any, Any]] = field(default_factory=list)
    costs: list[Cost] = field(default_factory=list)
    constraints: list[tuple[Any, str]] = field(default_factory=list)
    seen: dict[int, Any] = field(default_factory=dict)
    nlp: bool = False

    def expressions(self) -> list[Any]:
        """Every expression and constraint in it, with the bounds of its variables."""
        roots = [value for _, value in self.operators if not isinstance(value, Operator)]
        roots += [term for cost in self.costs for term in cost.smooth + cost.convex]
        roots += [constraint for constraint, _ in self.constraints] + self.variables
        bounds = [side for variable in leaves(roots, cp.Variable) for side in variable.bounds or ()]
        return roots + [side for side in bounds if isinstance(side, cp.Expression)]

    def has_functions(self) -> bool:
        """Whether it calls a Python function, which may read what no expression holds."""
        if any(isinstance(operator, Operator) for _, operator in self.operators):
            return True
        return any(is_kind(node, "Applied") for node in walk(self.expressions(), inputs_of))


class Compiled:
    """The tapes of a declaration's operator and constraints. See ``Restatement`` for the cones."""

    def __init__(
        self, declaration: Declaration, dense_limit: float, edge_cones: frozenset[str] | None = None
    ) -> None:
        self.declaration, self.dense_limit = declaration, dense_limit
        roots = declaration.expressions()
        _check_sizes(roots, dense_limit)
        self.parameters = leaves(roots, cp.Parameter)
        self.own = leaves(declaration.variables + roots, cp.Variable)
        self._restatement = restatement = Restatement(edge_cones, declaration.nlp)
        for constraint, where in declaration.constraints:
            seen = declaration.seen.get(id(constraint), constraint)
            restatement.add_constraint(seen, _label(where, constraint), constraint)
        convex = [
            restatement.add_term(t, cost.who) for cost in declaration.costs for t in cost.convex
        ]
        edges = [edge for cost in declaration.costs for edge in restatement.add_domains(cost)]
        self.has_edge, self.shaping = restatement.has_edge, restatement.shaping
        self.frozen = restatement.frozen
        self._frozen = [(parameter, entries_of(parameter)) for parameter in restatement.frozen]
        added = [item.constraint for item in restatement.affine + restatement.curved] + convex
        everything = leaves(self.own + added, cp.Variable)
        self.variables = variables = Variables(everything)
        self.declared = variables[self.own[-1]].slice.stop
        forms = {key: block.form() for key, block in variables.blocks.items()}
        graph = Graph(variables.size, dense_limit)
        translator = Translator(graph, forms, restatement.clipped, takes_kinks=True)
        implied = [Stated(bound, _label("the bound", bound)) for bound in variables.implied]
        moving = [bound for bound in implied if has_given(bound.constraint)]
        fixed = [bound for bound in implied if not has_given(bound.constraint)]
        curved = restatement.curved + moving
        costs = [*declaration.costs, Cost(everything, "a cost or the penalty", convex)]
        functions = [
            (variables[variable], value)
            for variable, value in declaration.operators
            if isinstance(value, Operator)
        ]
        with np.errstate(all="ignore"):
            totals = cost_forms(translator, costs)
            operator = operator_form(translator, variables, declaration.operators, totals)
            limits = [
                (translator.translate(e, who.__str__), signed, who) for e, signed, who in edges
            ]
            self.kinks = kinks = kinked_model(translator, operator, everything, curved)
            if kinks:
                self.variables, translator, moved = (
                    kinks.variables,
                    kinks.translator,
                    kinks.unkinked.moved,
                )
                operator = kinks.unkinked.operator(operator)
                totals = [(cost, moved(form)) for cost, form in totals]
                limits = [(moved(form), signed, who) for form, signed, who in limits]
            self.graph, self.operator, translator.takes_kinks = translator.graph, operator, False
            self.rows = ConstraintRows(translator, restatement.affine + fixed)
            self.curved = CurvedRows(translator, curved) if curved else None
            tape = Tape(self.graph, operator, low_rank=True)
            guards = _guards(self.graph, limits, [] if tape.affine else totals)
        self.field = TapeField(tape, functions, dense_limit, guards, translator.errors)
        self.data = [node for node in self.graph.nodes if node.data is not None]
        self._user_jacobian = any(part.jac for part in [*dict(functions).values(), *tape.functions])
        self._tables = (
            [node for node in walk(roots, inputs_of) if is_kind(node, "Table")] if kinks else []
        )
        claims = [claim for claim in restatement.claims if claim.is_checkable()]
        self._written = (
            written.WrittenClaims(claims, variables.value_of, self._prices) if claims else None
        )
        self.flat = np.full(self.variables.size, np.nan)

    def is_current(self) -> bool:
        """Whether the parameters that were compiled in still have the same values."""
        require_values(self.parameters)
        return all(np.array_equal(entries_of(parameter), old) for parameter, old in self._frozen)

    def is_plain(self) -> bool:
        """Whether it is all primitives on the tape, as it was written, over a set without cones."""
        has_cones = self.variables.region.cones or self.rows.cones
        is_restated = self.kinks or self._written or self.declared < self.variables.size
        has_calls = self.field.has_functions or any(node.function for node in self.graph.nodes)
        is_special = self.declaration.nlp or self._frozen or (self.curved and self.curved.cones)
        return not (has_cones or is_restated or has_calls or is_special)

    def model(self) -> Model:
        """The flat model for the current values of the parameters and the variables."""
        require_values(self.parameters)
        guards, curved = self.field.guards, self.curved
        with np.errstate(all="ignore"):
            rows, start = self.rows.rows(self.load()), self.start()
            if self.kinks:
                for table in self._tables:
                    table.check()
                if self.kinks.unkinked.weigh(self._data, start):
                    self.load()
        return Model(
            self.field,
            start,
            self.variables.region,
            rows,
            (curved,) if curved and curved.count else (),
            self.name,
            has_user_derivatives=self._user_jacobian,
            written=self._written,
            domain=guards.domain if guards else None,
            terms=self.field.tape.terms,
            nonconvex=curved.nonconvex() if curved and curved.count else None,
            choosers=Choosers(self._groups, self.own_slopes) if self.declaration.nlp else None,
            errors=self.field.errors,
            declared=self.declared,
            conditions=self._conditions,
            to_blame=self._to_blame,
            kinks=self.kinks,
            has_exact_slopes=not (self.field.has_functions or (curved and curved.has_functions)),
        )

    def name(self, entry: int) -> str:
        """The name of an unknown. That of a kink is the atom as the user wrote it."""
        if self.kinks and entry >= self.kinks.first:
            return self.kinks.name(entry)
        return self.variables.name(entry)

    def _to_blame(self, x: Vector) -> Mask:
        is_blamed = self.field.to_blame(x)
        return is_blamed | self.curved.to_blame(x) if self.curved else is_blamed

    @cached_property
    def _conditions(self) -> Mask:
        """The entries that are paired with an operator, other than zero."""
        is_written = (self.operator.lengths() > 0) | (self.operator.offset != 0)
        is_paired = np.zeros(self.variables.size, bool)
        for variable, operator in self.declaration.operators:
            own = self.variables[variable].slice
            is_paired[own] = isinstance(operator, Operator) or is_written[own]
        return is_paired

    def own_slopes(self, x: Vector, multipliers: Vector | None = None) -> Matrix:
        """The Jacobian by what is chosen: of F, or of F and the forces of these multipliers."""
        if multipliers is None and not self.has_given:
            return self.field.tape.jacobian(x)
        data = self._data
        if curved := self.curved:
            data = curved.data(np.zeros(curved.count) if multipliers is None else multipliers)
        self._own_tape.load(data)
        return self._own_tape.jacobian(x)

    @cached_property
    def has_given(self) -> bool:
        """Whether anyone takes something as given."""
        return any(node.kind == "given" for node in self.graph.nodes)

    @cached_property
    def _own_tape(self) -> Tape:
        form = self.operator + self.curved.forces if self.curved else self.operator
        return Tape(self.graph, form, low_rank=True, chosen=True)

    @cached_property
    def _groups(self) -> list[Indices]:
        """Each player's entries, with those of the new variables. Without players, all entries."""
        variables, size = self.variables, self.variables.size
        added = np.arange(self.declared, self.kinks.first if self.kinks else size)
        owners = [cost.variables for cost in self.declaration.costs if cost.variables]
        if not (owners or self.field.has_functions):  # whose slopes the tape does not know
            return [np.arange(size)]
        return [np.append(variables.indices(own), added) for own in owners]

    def load(self) -> dict[Node, Vector]:
        """Give the tapes the current values of their data, and return those."""
        self._data = values = {node: entries_of(node.data) for node in self.data}
        if self.kinks:
            self.kinks.unkinked.load(values)
            values |= self.kinks.unkinked.weights()
        for part in (self.field.tape, self.field.guards, self.curved):
            if part:
                part.load(values)
        return values

    def shaped(self, flat: Vector) -> Vector:
        """The only declared variable's part of a flat vector, or the entries of all of them."""
        values = [self.variables[variable].value(flat) for variable in self.declaration.variables]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=None)

    def save_duals(self, multipliers: Vector) -> None:
        """Store the dual value of each of the user's constraints."""
        linear = self.rows.index.size
        self.rows.index.save_duals(multipliers[:linear])
        if self.curved:
            self.curved.index.save_duals(self.curved.spread(multipliers[linear:]))

    def start(self) -> Vector:
        """The variables' present values, flat."""
        start = np.zeros(self.variables.size)
        for variable in self.own:
            self.variables[variable].read(start)
        return self.start_at(start) if len(self.own) < len(self.variables.blocks) else start

    def start_at(self, point: Vector) -> Vector:
        """The user's variables as in a flat point, where they come first.

        New variables keep the last answer if that is the point, or else take what they stand for.
        """
        variables, start = self.variables, np.zeros(self.variables.size)
        own = slice(self.declared)
        start[own] = point[own]
        if (np.abs(start[own] - self.flat[own]) <= 1e-12 * np.abs(self.flat[own])).all():
            return np.append(start[own], self.flat[own.stop :])
        pairs = [pair for pair in self._restatement.definitions if written.is_checkable(pair[1])]
        is_nlp = self.declaration.nlp
        # With nlp, a definition may hold the new variables before it.
        for batch in [[pair] for pair in pairs] if is_nlp else [pairs]:
            with np.errstate(all="ignore"):
                values = written.evaluate(
                    [old for _, old in batch], lambda v: variables[v].value(start), not is_nlp
                )
            for (variable, _), value in zip(batch, values, strict=True):
                if np.isfinite(value).all():
                    variables[variable].write(value, start)
        with np.errstate(all="ignore"):
            return self.kinks.completed(start) if self.kinks else start

    def _prices(self, stated: Stated) -> Indices:
        if (rows := self.rows.index.rows(stated)) is not None:
            return rows
        assert self.curved is not None
        places = self.curved.spread(self.rows.index.size + np.ones(self.curved.count).cumsum())
        return places[self.curved.index.rows(stated)].astype(np.intp) - 1


def compile_declaration(
    declaration: Declaration, dense_limit: float, edge_cones: frozenset[str] | None = None
) -> Compiled:
    """``Compiled``, safe in threads."""
    with internals.LOCK:
        try:
            return Compiled(declaration, dense_limit, edge_cones)
        except RecursionError:
            raise ModelError(
                "Part of this model is nested deeper than CVXPY can follow within Python's limit "
                f"of {sys.getrecursionlimit()} calls. Name an inner part as a variable."
            ) from None


def _check_sizes(roots: list[Any], dense_limit: float) -> None:
    """A broadcast or an outer product costs nothing to write, and is dense once it is read."""
    advice = "Restate it without pairing every entry with every other"
    for node in walk(roots):
        size = node.size if isinstance(node, cp.Expression) and node.args else 0
        if fits(ENTRY_BYTES * size) and 8 * size <= dense_limit:
            continue
        if (varies := not is_fixed(node)) or leaves([node], cp.Parameter):
            what = f"The expression {quoted(node)}, of shape {node.shape},"
            check_dense(
                size * (size > max(part.size for part in node.args)), dense_limit, what, advice
            )
            check_memory(size * (ENTRY_BYTES if varies else 8.0), what, advice)


def _guards(
    graph: Graph, forms: list[tuple[Form, bool, str]], costs: list[tuple[Cost, Form]]
) -> Guards | None:
    nonnegative = [(form, who) for form, signed, who in forms if signed]
    finite = [(form, who) for form, signed, who in forms if not signed]
    finite += [(form, cost.who) for cost, form in costs]
    return Guards(graph, nonnegative, finite) if nonnegative or finite else None


def _label(where: str, constraint: Any) -> Callable[[], str]:
    return lambda: f"{readable(where)} ({getattr(constraint, 'label', None) or quoted(constraint)})"


def entries_of(expression: Any) -> Vector:
    """The value of an expression of parameters, flat."""
    entries = inputs.real_array(current_value(expression), "A parameter").ravel()
    if np.isnan(entries).any():
        raise ModelError(f"The value of {quoted(expression)} holds a NaN.")
    return entries
