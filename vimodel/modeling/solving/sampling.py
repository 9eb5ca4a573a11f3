"""Expressions at many points at once, with what is given held at its value at the first point."""

from functools import partial
from typing import Any

import numpy as np

from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Vector

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.primitives import PRIMITIVES
from ...autodiff.program import AffineMap, Program
from ...errors import ModelError
from ..compiling.compiled import Compiled, entries_of
from ..expressions import domains
from ..expressions.translate import Translator
from ..expressions.walking import Fold, inputs_of, walk
from ..expressions.written import evaluate

# Rounding is simulated at this share of each sum's terms, far above what it really amounts to.
ROUNDING = 1e-12
# CVXPY evaluates an atom in about the time that the tape takes for so many entries.
ATOM_WORK = 1000


class Reader:
    """Reads a model's expressions as they were written, into a graph that they share."""

    def __init__(self, compiled: Compiled) -> None:
        self.variables = variables = compiled.variables
        self.graph = Graph(variables.size, compiled.dense_limit)
        forms = {key: block.form() for key, block in variables.blocks.items()}
        self._translator = Translator(self.graph, forms)
        self.has_domain = domains.domain_finder()
        self._is_hard = Fold[bool](
            lambda node, below: any(below) or _is_hard_to_sample(node), inputs_of
        )

    def form(self, expression: Any) -> Form | None:
        """None for a kink, which the tape refuses, or for what it cannot sample."""
        if self._is_hard(expression):
            return None
        try:
            return self._translator.translate(expression, str)
        except ModelError:
            return None


class Sampled:
    """The entries of some expressions, one after another. ``work`` is the cost of one point.

    The tape takes all points together. CVXPY evaluates the expressions with kinks, point by point.
    """

    def __init__(self, reader: Reader, expressions: list[Any]) -> None:
        self._variables = reader.variables
        self._kinked: list[Any] = []
        forms, rows, first = [], [np.zeros(0, np.intp)], 0
        for expression in expressions:
            form = reader.form(expression)
            if form is None:
                self._kinked.append(expression)
                rows.append(first + np.arange(expression.size))
                form = Form.constant(np.zeros(expression.size))
            forms.append(form)
            first += expression.size
        self._kinked_rows = np.concatenate(rows)
        self._program = program = Program(reader.graph, stack(forms))
        maps = [level.arguments for level in program.levels] + [program.outputs]
        self.work = program.size + sum(part.matrix.nnz for part in maps)
        self.work += ATOM_WORK * len(list(walk(self._kinked)))
        self._data = np.zeros(0)

    def load(self) -> None:
        """Take the current values of the parameters."""
        values = [entries_of(node.data)[entries] for node, entries in self._program.data]
        self._data = np.concatenate([np.zeros(0), *values])

    def __call__(self, points: Vector, noise: np.random.Generator | None = None) -> Vector:
        """A column of values for each column of flat points. ``noise`` simulates rounding."""
        program = self._program
        slots = np.empty((program.size, points.shape[1]))
        slots[: program.unknowns] = points
        slots[program.unknowns : program.inputs] = self._data[:, None]
        for level in program.levels:
            arguments = _applied(level.arguments, slots, noise)
            for batch in level.batches:
                values = PRIMITIVES[batch.kind].function(*(arguments[k] for k in batch.arguments))
                slots[batch.slots] = values[:, :1] if batch.kind == "given" else values
        values = _applied(program.outputs, slots, noise)
        if self._kinked:
            kinked = np.column_stack([self._kinked_at(point, points[:, 0]) for point in points.T])
            if noise is not None:
                kinked *= 1 + ROUNDING * noise.standard_normal(kinked.shape)
            values[self._kinked_rows] = kinked
        return values

    def _kinked_at(self, point: Vector, first: Vector) -> Vector:
        read, taken = (partial(self._variables.value_of, flat=at) for at in (point, first))
        return np.concatenate(evaluate(self._kinked, read, False, taken), axis=None)


def _is_hard_to_sample(node: Any) -> bool:
    """A function of a matrix swells the tape, and a Python function takes one point at a time."""
    return domains.matrix_argument(node) is not None or is_kind(node, "Applied")


def _applied(affine: AffineMap, slots: Vector, noise: np.random.Generator | None) -> Vector:
    inputs, offset = slots[: affine.matrix.shape[1]], affine.offset[:, None]
    values = affine.matrix @ inputs + offset
    if noise is None:
        return values
    # A constant alone is exact, as an exponent must be.
    varies = np.diff(affine.matrix.indptr)[:, None] > 0
    terms = abs(affine.matrix) @ np.abs(inputs) + np.abs(np.where(varies, offset, 0.0))
    return values + ROUNDING * terms * noise.standard_normal(values.shape)
