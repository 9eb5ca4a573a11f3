"""What ``check`` must know of a compiled model, beyond its flat form."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, is_matrix_free, magnitudes, times

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.program import Program
from ...autodiff.tape import Tape
from ...autodiff.tracing import unknowns_read
from ...checking.subject import Formula, OwnOperator, Subject
from ...driver.outcome import Outcome
from ...operators import Affine, Operator
from ...reduction.lifting import Lifted
from ...reduction.model import Differencing
from ..compiling.compiled import Compiled, entries_of
from ..compiling.field import TapeField
from ..compiling.operator_forms import cost_forms, operator_form
from ..compiling.variables import Block
from ..expressions.naming import name_of
from ..expressions.terms import Cost
from ..expressions.translate import Translator
from ..expressions.walking import has_given, leaves, quoted
from .convex_terms import ConvexTerms


def subject_of(compiled: Compiled, last: Outcome | None, is_zero_sum: bool) -> Subject:
    """The model at its variables' values."""
    model, has_value = compiled.model(), np.zeros(compiled.variables.size, bool)
    for variable in compiled.own:
        has_value[compiled.variables[variable].slice] = internals.stored_value(variable) is not None
    with np.errstate(all="ignore"):
        convex = ConvexTerms(compiled, Lifted(model).region, is_zero_sum)
        operator = _Operators(compiled, convex).own_operator()
        read, varying = _dependence(compiled)
    return Subject(model, operator, has_value, read, varying, compiled.dense_limit, last)


class _Operators:
    """The user's operator on a graph of its own, which has no unknown that restating adds."""

    def __init__(self, compiled: Compiled, convex: ConvexTerms) -> None:
        self._compiled, self._convex = compiled, convex
        self._functions = _functions(compiled)
        forms = {id(item): compiled.variables[item].form() for item in compiled.own}
        self._graph = Graph(compiled.declared, compiled.dense_limit)
        self._translator = Translator(self._graph, forms, takes_kinks=True)

    def own_operator(self) -> OwnOperator:
        compiled, graph = self._compiled, self._graph
        form, costs = self._form(self._convex.taped_costs())
        tape, values = Tape(graph, form, low_rank=True), Program(graph, stack(costs))
        for part in (tape, values):
            part.load(self._data())
        # A piecewise linear term has no slope almost anywhere. Any other may outweigh a fall.
        comparable = np.ones(compiled.declared, bool)
        curved = [term for term in self._convex.untaped() if has_given(term) or not term.is_pwl()]
        for variable in leaves(curved, cp.Variable):
            comparable[compiled.variables[variable].slice] = False
        return OwnOperator(
            self._formulas(form),
            TapeField(tape, self._functions, compiled.dense_limit, None),
            lambda x: tape.terms().value(x),
            comparable,
            lambda x: bool(np.isfinite(values(x)).all()),
        )

    def _formulas(self, taped: Form) -> Iterator[Formula]:
        matrix, opaque = self._matrices()
        for term in filter(has_given, self._convex.untaped()):  # whose gradient moves with others
            opaque = f"the term {quoted(term)} has a kink that others move"
        is_whole = not self._convex.untaped()
        yield Formula(self._graph, taped, self._data(), quoted, matrix, opaque, is_whole)
        for keep_quadratics in (True, False) if self._compiled.declaration.costs else ():
            remaining = self._form(self._convex.remaining_costs(keep_quadratics))[0]
            yield Formula(self._graph, remaining, self._data(), quoted, matrix, opaque, False)

    def _form(self, costs: list[Cost]) -> tuple[Form, list[Form]]:
        """The operator with the gradients of these costs, and the costs' own values."""
        compiled, totals = self._compiled, cost_forms(self._translator, costs)
        operators = compiled.declaration.operators
        form = operator_form(self._translator, compiled.variables, operators, totals)
        return form, [total for _, total in totals]

    def _data(self) -> dict[Any, Vector]:
        return {node: entries_of(node.data) for node in self._graph.nodes if node.data is not None}

    def _matrices(self) -> tuple[Matrix, str]:
        """The sum of the operators given as matrices, or what keeps one from being read."""
        for block, operator in self._functions:
            if not isinstance(operator, Affine) or is_matrix_free(operator.M):
                return None, f"the operator of {name_of(block.variable)} is a Python function"
        if not self._functions:
            return None, ""
        size = self._compiled.declared
        nothing = Tape(self._graph, Form.constant(np.zeros(size)), low_rank=False)
        field = TapeField(nothing, self._functions, self._compiled.dense_limit, None)
        return field.jacobian(np.zeros(size), Differencing(*np.zeros((2, size)))), ""


def _functions(compiled: Compiled) -> list[tuple[Block, Operator]]:
    operators = compiled.declaration.operators
    return [(compiled.variables[x], part) for x, part in operators if isinstance(part, Operator)]


def _dependence(compiled: Compiled) -> tuple[Mask, Mask]:
    """The entries that are read, and the rows that vary. A Python function may read all it gets."""
    tape = compiled.field.tape
    read, varying = unknowns_read(tape.value), tape.varying.copy()
    for block, operator in _functions(compiled):
        if isinstance(operator, Affine) and block.basis is None and not is_matrix_free(operator.M):
            sizes, ones = magnitudes(operator.M), np.ones(block.size)
            read[block.slice] |= sizes.T @ ones > 0
            varying[block.slice] |= times(sizes, ones) > 0
        else:
            read[block.slice] = varying[block.slice] = True
    if compiled.curved:
        is_constrained = compiled.curved.reads()
        read, varying = read | is_constrained, varying | is_constrained
    return read, varying
