"""A Python function on the tape, with the user's Jacobian or else with differences."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Matrix, Vector, is_matrix_free, padded

from ...data import inputs
from ...errors import ModelError
from ...operators.functions import FunctionField, Operator
from ...reduction.domain_errors import DomainErrors, Undefined
from ...reduction.model import Differencing


class Call:
    """Implements ``graph.Function``. Its argument and its value are padded to one length.

    Differences keep the argument within ``limits``, and call ``spend`` before each evaluation.
    """

    def __init__(
        self,
        name: str,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        shapes: tuple[tuple[int, ...], tuple[int, ...]],
        limits: tuple[float, float],
        errors: DomainErrors,
    ) -> None:
        self.name, self.jac, self._fun, self._shapes = name, jac, fun, shapes
        self._limits, self._errors = limits, errors
        self._inputs, self._outputs = map(math.prod, shapes)
        self._size = max(self._inputs, self._outputs)
        self._square = FunctionField(Operator(self.value), (self._size,), math.inf, errors)
        self.spend: Callable[[], object] = lambda: None
        self.careful = True

    def value(self, argument: Vector) -> Vector:
        value = np.zeros(self._size)
        if (given := self._called(self._fun, self.name, argument)) is Undefined:
            return value * np.nan
        own, shape = inputs.real_array(given, f"The value of {self.name}"), self._shapes[1]
        if not inputs.same_layout(own.shape, shape):
            raise ModelError(
                f"{self.name} returns the shape {own.shape}, but {shape} is expected. "
                "Pass shape= to vi.apply if that is meant."
            )
        value[: self._outputs] = own.ravel()
        return value

    def jacobian(self, argument: Vector) -> Matrix:
        matrix = self._given(argument) if self.jac else self._differenced(argument)
        if is_matrix_free(matrix):
            raise ModelError(f"The Jacobian of {self.name} must be a matrix. Give a sparse jac.")
        return padded(sp.csr_array(matrix), self._size, self._size)

    def transposed(self) -> "Call":
        """The function from an argument u and weights w, one after the other, to J(u)ᵀw."""

        def product(both: Vector) -> Vector:
            self.careful = True  # these differences become part of the operator
            return self.jacobian(both[: self._size]).T @ both[self._size :]

        shapes, limits = ((2 * self._size,), (self._size,)), (-np.inf, np.inf)
        name = f"the gradient of {self.name}"
        return Call(name, product, None, shapes, limits, self._errors)

    def _called(self, function: Callable[..., Any], name: str, argument: Vector) -> Any:
        """What is not finite has come from elsewhere, and is not passed to the user's code."""
        own = argument[: self._inputs]
        if not np.isfinite(own).all():
            return Undefined
        return self._errors.call(name, function, own.reshape(self._shapes[0]).copy())

    def _given(self, argument: Vector) -> Matrix:
        assert self.jac is not None
        name, shape = f"jac of {self.name}", (self._outputs, self._inputs)
        if (given := self._called(self.jac, name, argument)) is Undefined:
            return sp.eye_array(*shape) * np.nan
        if not (sp.issparse(given) or is_matrix_free(given)):
            given = inputs.real_array(given, name)
            is_entrywise = given.shape == self._shapes[0] == self._shapes[1]
            if is_entrywise:
                return sp.diags_array(given.ravel())
            if inputs.same_layout(given.shape, self._shapes[1] + self._shapes[0]):
                given = given.reshape(shape)
        if given.shape != shape:
            raise ModelError(f"The {name} has shape {given.shape}, but must have shape {shape}.")
        return given

    def _differenced(self, argument: Vector) -> Matrix:
        lower, upper = (np.full(self._size, limit) for limit in self._limits)
        inside = np.minimum(lower, argument), np.maximum(upper, argument)
        return self._square.jacobian(argument, Differencing(*inside, self.spend, self.careful))
