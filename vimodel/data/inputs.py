"""The one place that turns users' data into private float64 arrays."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vimodel_backends.linalg.matrices import Matrix, Vector

from ..errors import ModelError

# Bounds of this magnitude are infinite, as in the MPS and AMPL conventions. The margin admits
# a 1e20 that was stored in single precision or printed with few digits.
INFINITY = 0.999e20
INEQUALITY_ADVICE = "For lhs >= rhs or lhs == rhs, write lhs - rhs."


def subscript(name: str, position: int, shape: tuple[int, ...], order: Any = "C") -> str:
    """``name[i, j]`` for a flat position in an array of this shape."""
    if not shape:
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(position, shape, order)))}]"


def real_array(data: Any, name: str) -> Vector:
    """A float64 copy of anything array-like. Its values are not checked. Masked ones become NaN."""
    if data is None:
        raise ModelError(f"{name} is None, but must be an array of numbers.")
    try:
        array = np.asarray(data.toarray() if sp.issparse(data) else _unmasked(data))
        if array.dtype.kind in "cSU":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype == object and any(map(np.iscomplexobj, array.flat)):
            raise TypeError("it has a complex entry")
        return np.array(array, dtype=float, order="C")
    except (RuntimeError, TypeError, ValueError) as error:  # the first from a tensor in training
        raise ModelError(f"{name} must be an array of real numbers: {error}") from error


def _unmasked(data: Any) -> Any:
    if isinstance(data, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in data):
        return [_unmasked(item) for item in data]
    return np.where(data.mask, np.nan, data.data) if np.ma.is_masked(data) else data


def finite_array(data: Any, name: str) -> Vector:
    """A float64 copy with no NaN or infinity."""
    array = real_array(data, name)
    _refuse(~np.isfinite(array), array, name)
    return array


def bound_array(data: Any, name: str, missing: float) -> Vector:
    """A float64 copy with no NaN, in which None stands for ``missing`` and 1e20 for infinity."""
    if data is None:
        return np.array(missing)
    if isinstance(data, list | tuple):
        data = [missing if entry is None else entry for entry in data]
    array = real_array(data, name)
    _refuse(np.isnan(array), array, name)
    return np.where(np.abs(array) >= INFINITY, np.copysign(np.inf, array), array)


def _refuse(bad: Any, array: Vector, name: str) -> None:
    if bad.any():
        position = int(np.argmax(bad))
        where = subscript(name, position, array.shape)
        masked = " or masked" if np.isnan(array.flat[position]) else ""
        raise ModelError(f"{where} is {array.flat[position]}{masked}, but must be a number.")


def as_matrix(data: Any, name: str) -> Matrix:
    """A private copy as a 2-D ndarray or a canonical csr_array, or the LinearOperator itself."""
    is_operator = isinstance(data, LinearOperator)
    if not (is_operator or sp.issparse(data)):
        return np.atleast_2d(real_array(data, name))
    if np.dtype(data.dtype).kind == "c":
        raise ModelError(f"{name} must be real, but its type is {data.dtype}.")
    if is_operator:
        return data
    matrix = sp.csr_array(data.reshape(1, -1) if data.ndim == 1 else data, dtype=float, copy=True)
    matrix.sum_duplicates()
    if max(matrix.nnz, *matrix.shape) < 2**31:  # products are bound by the memory that they read
        matrix.indices, matrix.indptr = (
            part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr)
        )
    return matrix


def finite_matrix(data: Any, name: str) -> Matrix:
    """``as_matrix``, with every stored entry finite."""
    matrix = as_matrix(data, name)
    if isinstance(matrix, np.ndarray):
        if matrix.ndim != 2:
            raise ModelError(f"{name} must be a matrix, but has shape {matrix.shape}.")
        _refuse(~np.isfinite(matrix), matrix, name)
    elif sp.issparse(matrix) and not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        bad = np.argmax(~np.isfinite(entries.data))
        raise ModelError(
            f"{name}[{entries.row[bad]}, {entries.col[bad]}] is {entries.data[bad]}, "
            "but must be a number."
        )
    return matrix


def same_layout(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether two shapes list their entries alike, as a vector, a row and a column do."""
    if first == second:
        return True
    first, second = (tuple(side for side in shape if side != 1) for shape in (first, second))
    flat = len(first) <= 1 or len(second) <= 1
    return first == second or (flat and math.prod(first) == math.prod(second))


def spread(array: Vector, shape: tuple[int, ...], name: str) -> Vector:
    """An array broadcast to ``shape`` and flattened."""
    if not array.ndim:
        return np.full(math.prod(shape), array)
    if same_layout(array.shape, shape):
        return array.ravel()
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise ModelError(f"{name} has shape {array.shape}, but x has shape {shape}.") from None


def positive_number(value: Any, name: str, zero: bool = False) -> float:
    """A real number above zero, or at it if ``zero``."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not (value > 0 or (zero and value == 0)):
        sign = "nonnegative" if zero else "positive"
        raise ModelError(f"{name} must be a {sign} number, not {value!r}.")
    return float(value)


def function(value: Any, name: str) -> Any:
    """Something callable."""
    if not callable(value):
        raise ModelError(f"{name} must be a function, not {type(value).__name__}.")
    return value
