"""Smooth constraints on the tape, for the direct lifting."""

from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector

from ...autodiff.tape import Tape
from ...autodiff.tracing import unknowns_read, unknowns_to_blame
from ...reduction.model import Nonconvex
from ..expressions.translate import Translator
from ..expressions.walking import has_given
from ..expressions.written import Stated
from .constraints import Stacked


class CurvedRows(Stacked):
    """Implements ``reduction.model.SmoothRows``, for the ``live`` rows of finite limit."""

    def __init__(self, translator: Translator, constraints: list[Stated]) -> None:
        super().__init__(translator, constraints)
        graph, written = translator.graph, [item.constraint for item in constraints]
        self.forces, self.weights_node = graph.weighted_gradient(self.excess)
        self._rows = Tape(graph, self.excess, low_rank=False)
        self._force = Tape(graph, self.forces, low_rank=True)
        self.has_functions = bool(self._rows.functions)
        moving = any(map(has_given, written))
        self._pushes = Tape(graph, self.excess, False, chosen=True) if moving else self._rows
        is_smooth_only = any(item.is_smooth_only for item in constraints)
        self._is_convex = not (moving or is_smooth_only) and all(item.is_dcp() for item in written)
        self.live: Indices = np.arange(self.excess.size)
        self._values: dict[Any, Vector] = {}

    @property
    def count(self) -> int:
        return self.live.size

    def load(self, values: dict[Any, Vector]) -> None:
        """Take the values of the data."""
        self._values = dict(values)
        self._rows.load(values)
        self._pushes.load(values)
        limits = -self._constant_terms(values)
        self.check_limits(limits)
        self.live = np.flatnonzero(limits < np.inf)

    def _constant_terms(self, values: dict[Any, Vector]) -> Vector:
        """The part of each row's excess that constants and parameters add."""
        excess = self.excess
        data = np.zeros(excess.slots.max(initial=0) + 1)
        for node, value in values.items():
            own = data[node.first : node.first + value.size]
            own[:] = value[: own.size]
        terms = np.where(excess.weights == 0, 0.0, excess.weights * data[excess.slots])
        return excess.offset + np.bincount(excess.rows(), terms, excess.size)

    def nonconvex(self) -> Nonconvex | None:
        """How the rows differ from convex inequalities, if they do."""
        if self._is_convex:
            return None
        cones = tuple(cone.moved(self.live.searchsorted(cone.indices)) for cone in self.cones)
        return Nonconvex(self.equal[self.live], cones, self.pushes, self._rows.affine)

    def pushes(self, x: Vector) -> Matrix:
        """The slopes by what is chosen."""
        return self._of_live_rows(self._pushes.jacobian(x))

    def data(self, weights: Vector) -> dict[Any, Vector]:
        """The values of the data, with these multipliers among them."""
        return self._values | {self.weights_node: self.spread(weights)}

    def value(self, x: Vector) -> Vector:
        return self._rows.value(x)[self.live]

    def jacobian(self, x: Vector) -> Matrix:
        return self._of_live_rows(self._rows.jacobian(x))

    def to_blame(self, x: Vector) -> Mask:
        """The unknowns that keep a live row from being finite."""
        is_broken = self.spread(~np.isfinite(self.value(x))) > 0
        return unknowns_to_blame(self._rows.value, x, is_broken)

    def reads(self) -> Mask:
        """The unknowns that some row depends on."""
        return unknowns_read(self._rows.value)

    def force(self, x: Vector, weights: Vector) -> Vector:
        force = self._priced(weights).value(x)
        if np.isfinite(force).all():
            return force
        priced = np.flatnonzero(weights)
        return weights[priced] @ self.pushes(x)[priced]

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        return self._priced(weights).jacobian(x)

    def name(self, row: int) -> str:
        return self.index.name(int(self.live[row]))

    def spread(self, multipliers: Vector | Mask) -> Vector:
        """The multipliers of all rows, from those of the live ones."""
        every = np.zeros(self.index.size)
        every[self.live] = multipliers
        return every

    def _of_live_rows(self, matrix: Matrix) -> Matrix:
        return matrix if self.count == self.index.size else matrix[self.live]

    def _priced(self, weights: Vector) -> Tape:
        self._force.load(self.data(weights))
        return self._force
