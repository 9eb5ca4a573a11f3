"""The operator of a CVXPY model: a tape, with Python functions and guards on the costs' domains."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import EPS, Mask, Matrix, Vector, congruent
from vimodel_backends.memo import Memo

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph
from ...autodiff.program import Program
from ...autodiff.tape import Tape
from ...autodiff.tracing import unknowns_to_blame
from ...operators.functions import FunctionField, Operator
from ...reduction.domain_errors import DomainErrors
from ...reduction.jacobian_sums import corner_sum
from ...reduction.model import Differencing
from ..expressions.naming import name_of
from .variables import Block


class Guards:
    """What must be nonnegative, and what must be finite, for the costs to be defined."""

    def __init__(
        self, graph: Graph, nonnegative: list[tuple[Form, str]], finite: list[tuple[Form, str]]
    ) -> None:
        forms = [form for form, _ in nonnegative + finite]
        self._names = [name for _, name in nonnegative + finite]
        self._ends = np.cumsum([form.size for form in forms])
        self.form = stack(forms)
        self._values = Program(graph, self.form)
        self.signed = sum(form.size for form, _ in nonnegative)
        self._edges = Tape(graph, stack(forms[: len(nonnegative)]), False) if nonnegative else None
        self.domain = self._domain if nonnegative else None

    def load(self, values: dict[Any, Vector]) -> None:
        """Take the values of the data."""
        self._values.load(values)
        if self._edges:
            self._edges.load(values)

    def undefined(self, x: Vector) -> str:
        """The name of a cost that is not defined at x, or nothing."""
        broken = self._broken(x)
        if not broken.any():
            return ""
        return self._names[self._ends.searchsorted(broken.argmax(), side="right")]

    def to_blame(self, x: Vector) -> Mask:
        """The unknowns that keep a cost from being defined."""
        return unknowns_to_blame(self._values, x, self._broken(x))

    def _broken(self, x: Vector) -> Mask:
        values = self._values(x)
        broken = ~np.isfinite(values)
        broken[: self.signed] = ~(values[: self.signed] >= 0)
        return broken

    def _domain(self, x: Vector) -> tuple[Vector, Matrix]:
        assert self._edges is not None
        return self._edges.value(x), self._edges.jacobian(x)


class TapeField:
    """Implements ``reduction.model.Field``. It is NaN wherever a cost is not defined."""

    def __init__(
        self,
        tape: Tape,
        functions: list[tuple[Block, Operator]],
        dense_limit: float,
        guards: Guards | None,
        errors: DomainErrors | None = None,
    ) -> None:
        self.tape, self.guards, self._sums = tape, guards, Memo()
        self.errors, self._parts = errors or DomainErrors(), []
        for block, operator in functions:
            label = f"The operator of {name_of(block.variable)}, F"
            part = FunctionField(
                operator, block.variable.shape, dense_limit, self.errors, block.basis, label
            )
            self._parts.append((block.slice, part))
        self.affine = tape.affine and not guards and all(part.affine for _, part in self._parts)
        self.curved, self.has_functions = tape.curved.copy(), bool(functions or tape.functions)
        for own, part in self._parts:
            self.curved[own] |= part.curved

    @property
    def rounding(self) -> float:
        return max((part.rounding for _, part in self._parts), default=EPS)

    def value(self, x: Vector) -> Vector:
        if self.guards and self.guards.undefined(x):
            return np.full(x.size, np.nan)
        value = self.tape.value(x)
        for own, part in self._parts:
            value[own] += part.value(x[own])
        return value

    def to_blame(self, x: Vector) -> Mask:
        """The unknowns that keep an expression from being finite, or a cost from being defined."""
        is_blamed = unknowns_to_blame(self.tape.value, x)
        return is_blamed | self.guards.to_blame(x) if self.guards else is_blamed

    def excuse(self, x: Vector) -> str:
        who = self.guards.undefined(x) if self.guards else ""
        return who and f"{who} is not defined"

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        for call in self.tape.functions:
            call.spend, call.careful = differencing.spend, differencing.careful
        try:
            taped = self.tape.jacobian(x)
        finally:
            for call in self.tape.functions:
                call.spend, call.careful = lambda: None, True

        def summed() -> Matrix:
            jacobian = taped
            for own, part in self._parts:
                selection = sp.eye_array(own.stop - own.start, x.size, k=own.start, format="csr")
                block = part.jacobian(x[own], differencing.part(own))
                block = sp.csr_array(block) if isinstance(block, np.ndarray) else block
                jacobian = corner_sum(jacobian, congruent(block, selection))
            return jacobian

        return self._sums.get(summed, taped) if self.affine else summed()
