"""A declared model compiled to a flat one, which is then refilled for each solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import EPS, Matrix, Vector
from vimodel_backends.memo import Memo

from .. import inputs
from ..autodiff.forms import Form, stack, total
from ..autodiff.graph import Graph
from ..autodiff.tape import Tape
from ..errors import ModelError
from ..operators.functions import FunctionField, Operator, congruent
from ..reduction.jacobian_sums import matrix_sum
from ..reduction.model import Differencing, Model
from .conic import Conic, Reduction, require_values
from .constraints import ConstraintRows
from .translate import Translator, leaves, quoted, value_of
from .variables import Block, Variables


@dataclass(frozen=True)
class Cost:
    """Smooth terms whose gradient by ``variables`` is part of the operator of those."""

    variables: list[Any]
    terms: list[Any]
    who: str


@dataclass
class Declaration:
    """What the user wrote. ``conic`` holds the convex terms that enter through epigraphs."""

    variables: list[Any]
    operators: list[tuple[Any, Any]] = field(default_factory=list)
    costs: list[Cost] = field(default_factory=list)
    conic: list[Any] = field(default_factory=list)
    constraints: list[tuple[Any, str]] = field(default_factory=list)

    def expressions(self) -> list[Any]:
        """Every expression and constraint in it, with the bounds of its variables."""
        roots = [value for _, value in self.operators if not isinstance(value, Operator)]
        roots += [term for cost in self.costs for term in cost.terms] + self.conic
        roots += [constraint for constraint, _ in self.constraints] + self.variables
        bounds = [side for variable in leaves(roots, cp.Variable) for side in variable.bounds or ()]
        return roots + [side for side in bounds if isinstance(side, cp.Expression)]


class Compiled:
    """The tapes of a declaration's operator and constraints."""

    def __init__(self, declaration: Declaration, dense_limit: float) -> None:
        self.dense_limit = dense_limit
        roots = declaration.expressions()
        self.parameters = leaves(roots, cp.Parameter)
        self.own = leaves(declaration.variables + roots, cp.Variable)
        reduction = Reduction()
        for constraint, where in declaration.constraints:
            reduction.add_constraint(constraint, _label(where, constraint))
        epigraphs = [reduction.add_penalty(term) for term in declaration.conic]
        self._frozen = [(parameter, _entries(parameter)) for parameter in reduction.frozen]
        added = [conic.constraint for conic in reduction.constraints] + epigraphs
        everything = leaves(self.own + added, cp.Variable)
        self.variables = variables = Variables(everything)
        self._graph = graph = Graph(variables.size, dense_limit)
        forms = {key: block.form() for key, block in variables.blocks.items()}
        translator = Translator(graph, forms)
        implied = [Conic(bound, _label("the bound", bound)) for bound in variables.implied]
        costs = [*declaration.costs, Cost(everything, epigraphs, "the penalty")]
        with np.errstate(all="ignore"):
            self.constraints = ConstraintRows(translator, reduction.constraints + implied)
            outputs = self._operator_form(translator, declaration.operators, costs)
            functions = [
                (variables[variable], value)
                for variable, value in declaration.operators
                if isinstance(value, Operator)
            ]
            self.field = _Field(Tape(graph, outputs, low_rank=True), functions, dense_limit)
        self._data = [node for node in graph.nodes if node.kind == "data"]
        self._written = any(operator.jac is not None for _, operator in functions)
        self.flat = np.zeros(variables.size)

    def is_current(self) -> bool:
        """Whether the parameters that were compiled in still have the same values."""
        require_values(self.parameters)
        return all(np.array_equal(_entries(parameter), old) for parameter, old in self._frozen)

    def model(self) -> Model:
        """The flat model for the current values of the parameters and the variables."""
        require_values(self.parameters)
        with np.errstate(all="ignore"):
            values = {node: _entries(node.data) for node in self._data}
            self.field.tape.load(values)
            rows = self.constraints.rows(values)
        start = self.flat.copy()
        for variable in self.own:
            start[self.variables[variable].slice] = 0.0
            self.variables[variable].read(start)
        region, name = self.variables.region, self.variables.name
        return Model(self.field, start, region, rows, name=name, has_user_derivatives=self._written)

    def _operator_form(
        self, translator: Translator, operators: list[tuple[Any, Any]], costs: list[Cost]
    ) -> Form:
        forms, targets = [], [np.zeros(0, np.intp)]
        for variable, expression in operators:
            if not isinstance(expression, Operator):
                block, place = self.variables[variable], f"the operator of {variable.name()}"
                _finite(translator.translate(expression, place.__str__), place)
                form = translator.spread(expression, variable.shape)
                forms.append(form if block.basis is None else form.times(block.basis.T.tocsr()))
                targets.append(block.indices())
        for cost in costs:
            if cost.terms:
                terms = [translator.translate(term, cost.who.__str__) for term in cost.terms]
                targets.append(self.variables.indices(cost.variables))
                forms.append(self._graph.gradient(_finite(total(terms), cost.who), targets[-1]))
        rows = np.concatenate(targets)
        if np.array_equal(rows, np.arange(self.variables.size)):
            return stack(forms)
        return stack(forms).summed_into(rows, self.variables.size)


class _Field:
    """The operator: a tape, plus a Python function on some of the variables."""

    def __init__(
        self, tape: Tape, functions: list[tuple[Block, Operator]], dense_limit: float
    ) -> None:
        self.tape, self._sums = tape, Memo()
        self._parts = []
        for block, operator in functions:
            label = f"The operator of {block.variable.name()}, F"
            part = FunctionField(operator, block.variable.shape, dense_limit, block.basis, label)
            self._parts.append((block.slice, part))
        self.affine = tape.affine and all(part.affine for _, part in self._parts)

    @property
    def rounding(self) -> float:
        return max((part.rounding for _, part in self._parts), default=EPS)

    def value(self, x: Vector) -> Vector:
        value = self.tape.value(x)
        for own, part in self._parts:
            value[own] += part.value(x[own])
        return value

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        taped = self.tape.jacobian(x)

        def summed() -> Matrix:
            jacobian = taped
            for own, part in self._parts:
                selection = sp.eye_array(own.stop - own.start, x.size, k=own.start, format="csr")
                block = part.jacobian(x[own], differencing.part(own))
                block = sp.csr_array(block) if isinstance(block, np.ndarray) else block
                jacobian = matrix_sum(jacobian, congruent(block, selection))
            return jacobian

        return self._sums.get(summed, taped) if self.affine else summed()


def _label(where: str, constraint: Any) -> Callable[[], str]:
    return lambda: f"{where} ({getattr(constraint, 'label', None) or quoted(constraint)})"


def _entries(expression: Any) -> Vector:
    entries = inputs.real_array(value_of(expression), "A parameter").ravel()
    if np.isnan(entries).any():
        raise ModelError(f"The value of {quoted(expression)} holds a NaN.")
    return entries


def _finite(form: Form, place: str) -> Form:
    if not (np.isfinite(form.weights).all() and np.isfinite(form.offset).all()):
        raise ModelError(f"There is an infinite constant, or a division by zero, in {place}.")
    return form
