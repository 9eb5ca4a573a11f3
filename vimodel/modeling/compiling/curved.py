"""Smooth convex constraints on the tape, for the direct lifting."""

from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Matrix, Vector

from ...autodiff.forms import stack
from ...autodiff.tape import Tape
from ..expressions.domains import is_fixed
from ..expressions.translate import Translator
from ..expressions.walking import current_value
from ..expressions.written import Stated
from .constraints import RowIndex


class CurvedRows:
    """Implements ``reduction.model.SmoothRows``, for the ``live`` rows of finite limit."""

    def __init__(self, translator: Translator, constraints: list[Stated]) -> None:
        graph = translator.graph
        forms = [translator.translate(item.constraint.expr, item.label) for item in constraints]
        self.index = RowIndex(constraints, [form.size for form in forms])
        self.excess = excess = stack(forms)
        force, self.weights_node = graph.weighted_gradient(excess)
        self._rows = Tape(graph, excess, low_rank=False)
        self._force = Tape(graph, force, low_rank=True)
        self._limits = [
            [side for side in item.constraint.args if is_fixed(side)] for item in constraints
        ]
        self._shapes = [item.constraint.shape for item in constraints]
        self.live: Indices = np.arange(excess.size)
        self._values: dict[Any, Vector] = {}

    @property
    def count(self) -> int:
        return self.live.size

    def load(self, values: dict[Any, Vector]) -> None:
        """Take the values of the data."""
        self._values = dict(values)
        self._rows.load(values)
        void = [
            np.broadcast_to(sum(np.isinf(current_value(side)) for side in sides), shape).ravel()
            for sides, shape in zip(self._limits, self._shapes, strict=True)
        ]
        self.live = np.flatnonzero(np.concatenate(void) == 0)

    def value(self, x: Vector) -> Vector:
        return self._rows.value(x)[self.live]

    def jacobian(self, x: Vector) -> Matrix:
        jacobian = self._rows.jacobian(x)
        return jacobian if self.count == self.index.size else jacobian[self.live]

    def force(self, x: Vector, weights: Vector) -> Vector:
        force = self._priced(weights).value(x)
        if np.isfinite(force).all():
            return force
        priced = np.flatnonzero(weights)
        return weights[priced] @ self.jacobian(x)[priced]

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        return self._priced(weights).jacobian(x)

    def name(self, row: int) -> str:
        return self.index.name(int(self.live[row]))

    def spread(self, multipliers: Vector) -> Vector:
        """The multipliers of all rows, from those of the live ones."""
        every = np.zeros(self.index.size)
        every[self.live] = multipliers
        return every

    def _priced(self, weights: Vector) -> Tape:
        self._force.load(self._values | {self.weights_node: self.spread(weights)})
        return self._force
