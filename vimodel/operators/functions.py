"""Operators given as Python functions or as a matrix, and their flat, checked forms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    EPS,
    Matrix,
    Products,
    Vector,
    congruent,
    is_matrix_free,
    times,
)
from vimodel_backends.work import DEFAULT_DENSE_LIMIT

from ..data import inputs, labels
from ..data.storing import Stored
from ..display.showing import Shown, called, numbers
from ..errors import ModelError
from ..reduction.domain_errors import DomainErrors, Undefined
from ..reduction.model import Differencing
from .careful_differences import careful_jacobian
from .differences import directional_jacobian
from .sparse_differences import SparseDifferences


class Operator(Shown, Stored):
    """A Python function ``fun(x)`` with the shape of x, and optionally its Jacobian ``jac(x)``.

    The Jacobian is an array, a sparse matrix or a ``LinearOperator``, over the entries of x in
    row-major order. Without it, ``jac_sparsity`` may say which of its entries can be nonzero.

    >>> F = vi.Operator(lambda x: x**3 - 8, jac=lambda x: np.diag(3 * x**2))
    >>> vi.solve(F, [1.0]).x.round(6)
    array([2.])
    """

    _absent: ClassVar = {"_pattern": None, "_labels": []}

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None = None,
        jac_sparsity: Any = None,
    ) -> None:
        if jac is not None and jac_sparsity is not None:
            raise ModelError("jac_sparsity is for finite differences. Give it or jac, not both.")
        self._pattern = None if jac_sparsity is None else _pattern(jac_sparsity)
        self.fun = inputs.function(fun, "F")
        self.jac = None if jac is None else inputs.function(jac, "jac")
        self._labels: list[labels.Labels] = []

    def __call__(self, x: Any) -> Any:
        return self.fun(x)

    def jacobian(self, x: Any) -> Matrix:
        """F′(x) over the entries of x in row-major order, from ``jac`` or else from differences.

        >>> vi.Operator(lambda x: x**2).jacobian([3.0]).round(6)
        array([[6.]])
        """
        point = inputs.finite_array(x, "x")
        field = FunctionField(self, point.shape, DEFAULT_DENSE_LIMIT, DomainErrors())
        free = np.full(point.size, np.inf)
        with np.errstate(all="ignore"):
            matrix = field.jacobian(point.ravel(), Differencing(-free, free, careful=True))
        return matrix.copy() if field.affine and hasattr(matrix, "copy") else matrix

    def _applied(self, name: str) -> str:
        return f"{called(self.fun)}({name})"

    def _lines(self) -> list[str]:
        return [f"F(x) = {self._applied('x')}"]


class Affine(Operator):
    """F(x) = M x + q, for an array, a sparse matrix or a ``LinearOperator`` M.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> F(np.ones(2))
    array([0., 0.])
    """

    def __init__(self, M: Any, q: Any = 0.0) -> None:
        self.M = inputs.finite_matrix(M, "M")
        rows, columns = self.M.shape
        if rows != columns:
            raise ModelError(f"M must be square, but has shape {self.M.shape}.")
        offset = inputs.finite_array(q, "q")
        if offset.size not in (1, rows):
            raise ModelError(f"q has {offset.size} entries, but M has {rows} rows.")
        self.q = np.full(rows, offset.ravel())
        super().__init__(self._value, self._jacobian)
        self._labels = labels.agreeing(sum(labels.of_matrix(M, "M"), []) + labels.of_array(q, "q"))

    def _applied(self, name: str) -> str:
        return f"{numbers(self.M)} @ {name} + {numbers(self.q)}"

    def _value(self, x: Any) -> Vector:
        if np.size(x) != self.q.size:
            raise ModelError(f"M has shape {self.M.shape}, but x has {np.size(x)} entries.")
        return (times(self.M, np.ravel(x)) + self.q).reshape(np.shape(x))

    def _jacobian(self, x: Any) -> Matrix:
        return self.M


class FunctionField:
    """An ``Operator`` on flat vectors. It hands out copies, and copies and checks what it gets.

    ``basis`` maps the flat vector to the row-major entries of the argument, where these differ.
    ``known`` are the labels that other inputs give those entries.
    """

    def __init__(
        self,
        operator: Operator,
        shape: tuple[int, ...],
        dense_limit: float,
        errors: DomainErrors,
        basis: Matrix = None,
        label: str = "F",
        known: list[labels.Labels] | None = None,
    ) -> None:
        self.known = list(known or [])
        self.known += labels.agreeing(getattr(operator, "_labels", []), self.known)
        self._operator, self._shape, self._basis, self._label = operator, shape, basis, label
        self._size, self._errors = math.prod(shape), errors
        self.affine, self.rounding = isinstance(operator, Affine), EPS
        self.curved = not self.affine
        if isinstance(operator, Affine):
            if operator.q.size != self._size:
                raise ModelError(f"M has shape {operator.M.shape}, but x has {self._size} entries.")
            self._constant = self._reduced(self._guarded(operator.M))
            self._is_explicit = self._constant is operator.M
        if (pattern := getattr(operator, "_pattern", None)) is not None:
            if pattern.shape != (self._size, self._size):
                raise ModelError(
                    f"jac_sparsity has shape {pattern.shape}, but x has {self._size} entries."
                )
            pattern = pattern if basis is None else congruent(1.0 * pattern, abs(basis)) != 0
        unknowns = self._size if basis is None else basis.shape[1]
        self._differences = SparseDifferences(pattern)
        self._as_a_matrix = pattern is not None or 8.0 * unknowns**2 <= dense_limit

    def value(self, x: Vector) -> Vector:
        if type(affine := self._operator) is Affine and self._is_explicit:  # it needs no checks
            return times(affine.M, x) + affine.q
        name = f"{self._label}(x)"
        given = self._errors.call(name, self._operator.fun, self._argument(x))
        if given is Undefined:
            return np.full(x.size, np.nan)
        if type(given) is not np.ndarray and hasattr(given, "detach"):  # a tensor with a gradient
            given = given.detach().cpu()
        if _is_single(given):
            self.rounding = float(np.finfo(np.float32).eps)
        if type(given) is not np.ndarray or given.dtype == bool:
            self._vet(given, name)
        value = inputs.real_array(given, name)
        if not inputs.same_layout(value.shape, self._shape):
            raise ModelError(
                f"{self._label}(x) has shape {value.shape}, but x has shape {self._shape}."
            )
        return value.ravel() if self._basis is None else self._basis.T @ value.ravel()

    def excuse(self, x: Vector) -> str:
        return ""

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        if self.affine:
            return self._constant
        if self._operator.jac is None:

            def counted(point: Vector) -> Vector:
                differencing.spend()
                return self.value(point)

            differences = self._differences.jacobian if self._as_a_matrix else directional_jacobian
            taken = partial(differences, counted, x, differencing.lower, differencing.upper)
            if not differencing.careful:
                return taken(self.rounding)
            return careful_jacobian(taken, self.rounding, x.size)
        given = self._errors.call("jac(x)", self._operator.jac, self._argument(x))
        if given is Undefined:
            return sp.eye_array(x.size, format="csr") * np.nan
        self._agree(sum(labels.of_matrix(given, "jac(x)"), []))
        matrix = inputs.as_matrix(given, "jac(x)")
        if matrix.shape == 2 * self._shape and len(self._shape) > 1:
            matrix = matrix.reshape(self._size, self._size)
        if matrix.shape != (self._size, self._size):
            raise ModelError(
                f"jac(x) has shape {matrix.shape}, but x has {self._size} entries, "
                f"so it must have shape {(self._size, self._size)}."
            )
        return self._reduced(self._guarded(matrix))

    def _vet(self, given: Any, name: str) -> None:
        """Advise on the usual mistakes in what a function returns."""
        listed = isinstance(given, list | tuple) and len(given) > 0
        if listed and len(given) == 2 and np.shape(given[1]) in _jacobian_shapes(self._size):
            raise ModelError(
                f"{name} returns a pair, like (F, J). Return only F, and pass J's function as jac."
            )
        if np.asarray(given[0] if listed else given).dtype == bool:
            raise ModelError(f"{name} returns True or False. {inputs.INEQUALITY_ADVICE}")
        self._agree(labels.of_array(given, name))

    def _agree(self, new: list[labels.Labels]) -> None:
        names = {item.name for item in self.known}
        self.known += [item for item in labels.agreeing(new, self.known) if item.name not in names]

    def _argument(self, x: Vector) -> Vector:
        return (x.copy() if self._basis is None else self._basis @ x).reshape(self._shape)

    def _guarded(self, matrix: Matrix) -> Matrix:
        if not is_matrix_free(matrix):
            return matrix
        name = f"A product with the Jacobian of {self._label}"
        return Products(
            matrix.shape,
            lambda vector: inputs.real_array(matrix.matvec(vector.copy()), name),
            lambda vector: inputs.real_array(matrix.rmatvec(vector.copy()), name),
        )

    def _reduced(self, matrix: Matrix) -> Matrix:
        return matrix if self._basis is None else congruent(matrix, self._basis)


def _is_single(given: Any) -> bool:
    """Whether it has single precision, in any library's array or in a list of such."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    kind = getattr(first, "dtype", None)
    return kind == np.float32 if isinstance(kind, np.dtype) else "float32" in str(kind).lower()


def _pattern(given: Any) -> Matrix:
    matrix = inputs.as_matrix(given, "jac_sparsity")
    if is_matrix_free(matrix) or matrix.ndim != 2:
        raise ModelError("jac_sparsity must be a square array or sparse matrix.")
    return sp.csr_array(matrix != 0)


def _jacobian_shapes(size: int) -> list[tuple[int, ...]]:
    return [(size, size)] if size > 1 else [(), (1,), (1, 1)]
