"""Users' smooth inequalities g(x) ≤ 0, checked and completed with derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Matrix, Vector, is_matrix_free
from vimodel_backends.work import check_dense

from ..data import inputs, labels
from ..errors import ModelError
from ..operators.careful_differences import CENTRAL_DOUBT, central_jacobian
from ..operators.differences import forward_jacobian
from ..reduction.domain_errors import Undefined
from .blocks import Assembly


class InequalityRows:
    """The inequalities on one consecutive block of the flat vector."""

    def __init__(
        self,
        g: Callable[..., Any],
        jac: Callable[..., Any] | None,
        hess: Callable[..., Any] | None,
        assembly: Assembly,
        shape: tuple[int, ...],
    ) -> None:
        self._place, self._errors, dense_limit = (
            assembly.place,
            assembly.errors,
            assembly.dense_limit,
        )
        agree, start = assembly.label_check(), assembly.next_start(shape).reshape(shape)
        block = assembly.add_block(shape)
        self._g, self._jac, self._hess = g, jac, hess
        self._shape, self._block = start.shape, block
        first = self._first_value(start)
        self.count = inputs.real_array(first, "g(x)").size
        self._agree, self._row_labels = agree, labels.of_array(first, "g(x)")
        if jac is None:
            check_dense(self.count * block.size, dense_limit, "g without jac", "Pass a sparse jac")
        if hess is None:
            check_dense(block.size**2, dense_limit, "g without hess", "Pass a sparse hess")

    def value(self, x: Vector) -> Vector:
        return self._value(x[self._block])

    def jacobian(self, x: Vector) -> Matrix:
        local = sp.csr_array(self._jacobian(x[self._block]))
        data = local.data, local.indices + self._block[0], local.indptr
        return sp.csr_array(data, shape=(self.count, x.size))

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        own, size = x[self._block], self._block.size
        if self._hess is not None:
            given = self._errors.call(
                "hess(x, w)", self._hess, own.reshape(self._shape), weights.copy()
            )
            local = self._checked(given, "hess(x, w)", (size, size))
        elif not weights.any():
            local = sp.csr_array((size, size))
        elif self._jac is None:
            local = central_jacobian(lambda z: weights @ self._jacobian(z), own, CENTRAL_DOUBT**1.5)
        else:
            free = np.full(size, np.inf)
            local = forward_jacobian(lambda z: weights @ self._jacobian(z), own, -free, free)
        entries = sp.coo_array((local + local.T) / 2)
        places = self._block[entries.row], self._block[entries.col]
        return sp.csr_array((entries.data, places), shape=(x.size, x.size))

    def force(self, x: Vector, weights: Vector) -> Vector:
        priced = np.flatnonzero(weights)
        return weights[priced] @ self.jacobian(x)[priced] if priced.size else np.zeros_like(x)

    def name(self, row: int) -> str:
        return f"g(x)[{row}] <= 0{self._place}"

    def _first_value(self, start: Vector) -> Any:
        """g at the start or, if it is not defined there, elsewhere. It shows the number of rows."""
        for point in (start.copy(), np.abs(start) + 1, 0 * start + 1e-3, -np.abs(start) - 1):
            if (given := self._errors.call("g(x)", self._g, point)) is not Undefined:
                return given
        message = f"g(x) is not defined at x0. Start inside its domain.{self._errors.quoted()}"
        raise ModelError(message) from self._errors.last

    def _value(self, own: Vector) -> Vector:
        given = self._errors.call("g(x)", self._g, own.reshape(self._shape).copy())
        if given is Undefined:
            return np.full(self.count, np.nan)
        value = inputs.real_array(given, "g(x)").ravel()
        if value.size != self.count:
            raise ModelError(f"g(x) had {self.count} entries at x0, but now has {value.size}.")
        return value

    def _jacobian(self, own: Vector) -> Matrix:
        if self._jac is None:
            return central_jacobian(self._value, own)
        given = self._errors.call("the jac(x) of g", self._jac, own.reshape(self._shape).copy())
        rows, columns = labels.of_matrix(given, "the jac(x) of g")
        labels.agreeing(rows, self._row_labels)
        self._agree(columns)
        return self._checked(given, "The jac(x) of g", (self.count, own.size))

    def _checked(self, given: Any, name: str, shape: tuple[int, int]) -> Matrix:
        if given is Undefined:
            return sp.eye_array(*shape, format="csr") * np.nan
        matrix = inputs.as_matrix(given, name)
        if is_matrix_free(matrix):
            raise ModelError(f"{name} must be an array or a sparse matrix, not a LinearOperator.")
        nested = matrix.shape == (self.count, *self._shape)
        if not nested and not inputs.same_layout(matrix.shape, shape):
            raise ModelError(f"{name} has shape {matrix.shape}, but must have shape {shape}.")
        return matrix.reshape(shape)
