"""The forms a Jacobian takes, and the operations that work on all of them."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dgemv, dnrm2
from scipy.sparse.linalg import LinearOperator

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
# An ndarray, a csr_array, a LowRank, or any other LinearOperator (called matrix-free).
Matrix = Any
Product = Callable[[Vector], Vector]

EPS = float(np.finfo(float).eps)
# Below this order, or above this fill, dense arithmetic beats sparse bookkeeping.
SMALL_ORDER = 100
DENSE_FILL = 0.15
# Work that is optional multiplies out a low-rank term only if it has at most this many entries.
LARGEST_PRODUCT = 1e7
# So many numbers fit in a fast cache.
STRIP = 2**15


class LowRank(LinearOperator):
    """``base + left @ right`` with three sparse factors, never multiplied out."""

    def __init__(self, base: Matrix, left: Matrix, right: Matrix) -> None:
        super().__init__(float, base.shape)
        self.base, self.left, self.right = base, left, right

    def _matvec(self, vector: Vector) -> Vector:
        return self.base @ vector + self.left @ (self.right @ vector)

    __matmul__ = _matmat = _matvec

    def _adjoint(self) -> "LowRank":
        return LowRank(self.base.T, self.right.T, self.left.T)

    _transpose = _adjoint


class Products(LinearOperator):
    """A matrix-free operator that wraps another, and leaves the checks of a vector to that one."""

    def __init__(self, shape: tuple[int, int], product: Product, transposed: Product) -> None:
        super().__init__(float, shape)
        self._product, self._transposed = product, transposed

    def _matvec(self, vector: Vector) -> Vector:
        return self._product(vector.ravel())

    def _rmatvec(self, vector: Vector) -> Vector:
        return self._transposed(vector.ravel())

    def __matmul__(self, other: Any) -> Any:
        plain = type(other) is np.ndarray and other.ndim == 1
        return self._product(other) if plain else super().__matmul__(other)


def norm(vector: Vector) -> float:
    """The Euclidean norm, free of overflow."""
    return float(dnrm2(vector)) if vector.size else 0.0


def times(matrix: Matrix, vector: Vector) -> Vector:
    """``matrix @ vector``, with a dense matrix on the BLAS that also factorises it.

    NumPy and SciPy each ship a BLAS, and their threads slow each other when calls alternate.
    """
    if not isinstance(matrix, np.ndarray):
        return matrix @ vector
    if len(matrix) > SMALL_ORDER and matrix.flags.c_contiguous:
        return dgemv(1.0, matrix.T, vector, trans=1)
    return matrix.dot(vector)  # which is called in half the time of the operator


def largest(vector: Vector) -> float:
    """The largest magnitude, or 0 for an empty vector."""
    return float(np.maximum.reduce(np.abs(vector), None)) if vector.size else 0.0


def median(values: Vector) -> float:
    """That of some numbers. On a few of them, NumPy's own takes ten times as long."""
    middle = [(values.size - 1) // 2, values.size // 2]
    low, high = np.partition(values, middle)[middle]
    return float(low + high) / 2


@functools.lru_cache(maxsize=8)
def probe(size: int, seed: int = 0) -> Vector:
    """A fixed vector of mixed signs and uneven magnitudes near 1, which no matrix row cancels."""
    rng = np.random.default_rng(seed)
    vector = rng.uniform(0.5, 1.5, size) * rng.choice([-1.0, 1.0], size)
    vector.flags.writeable = False
    return vector


def is_matrix_free(matrix: Matrix) -> bool:
    """Whether only products with the matrix are available."""
    return isinstance(matrix, LinearOperator) and not isinstance(matrix, LowRank)


def prefers_dense(order: int, entries: float) -> bool:
    """Whether a square matrix with this many nonzeros is better stored dense."""
    return order <= SMALL_ORDER or entries >= DENSE_FILL * order * order


def stored_entries(matrix: Matrix) -> int:
    """How many numbers an explicit matrix holds."""
    if isinstance(matrix, LowRank):
        return matrix.base.nnz + matrix.left.nnz + matrix.right.nnz
    return int(matrix.nnz if sp.issparse(matrix) else matrix.size)


def sparse_part(jacobian: Matrix) -> Matrix:
    """A Jacobian without its terms of low rank, as a CSR matrix."""
    return sp.csr_array(jacobian.base if isinstance(jacobian, LowRank) else jacobian)


def multiplied_entries(matrix: Matrix) -> int:
    """A bound on the entries that multiplying out an explicit matrix adds to it."""
    if not isinstance(matrix, LowRank):
        return 0
    heights = np.bincount(matrix.left.indices, minlength=matrix.right.shape[0])
    return int(heights @ np.diff(matrix.right.indptr))


def multiplied_out(matrix: Matrix) -> Matrix:
    """An explicit matrix as an ndarray or a csr_array."""
    if isinstance(matrix, LowRank):
        return sp.csr_array(matrix.base + matrix.left @ matrix.right)
    return matrix


def to_dense(matrix: Matrix) -> Vector:
    """An explicit matrix as an ndarray.

    >>> from scipy.sparse import eye_array
    >>> vi.backends.to_dense(eye_array(1, format="csr"))
    array([[1.]])
    """
    if isinstance(matrix, LowRank) and matrix.left.nnz > DENSE_FILL * np.prod(matrix.left.shape):
        return matrix.base.toarray() + matrix.left.toarray() @ matrix.right.toarray()
    matrix = multiplied_out(matrix)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def diagonal(matrix: Matrix) -> Vector:
    """The diagonal of an explicit matrix."""
    if isinstance(matrix, LowRank):
        return matrix.base.diagonal() + (matrix.left * matrix.right.T).sum(axis=1)
    return matrix.diagonal()


def row_of(matrix: Matrix, row: int) -> Vector:
    """One row of an explicit matrix, which entries in other rows do not spoil."""
    if isinstance(matrix, LowRank):
        return to_dense(matrix.base[[row]] + matrix.left[[row]] @ matrix.right)[0]
    return to_dense(matrix[[row]])[0]


def row_indices(matrix: Matrix) -> Indices:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_data(matrix: Matrix, data: Vector) -> Matrix:
    """A CSR matrix with the pattern of ``matrix`` and other values."""
    result = copy.copy(matrix)  # the constructor would check the pattern again
    result.data = data
    return result


def padded(matrix: Matrix, rows: int, columns: int) -> Matrix:
    """A CSR matrix extended with zero rows and columns."""
    if matrix.shape == (rows, columns):
        return matrix
    extra = np.full(rows - matrix.shape[0], matrix.indptr[-1], matrix.indptr.dtype)
    pointers = np.concatenate([matrix.indptr, extra])
    return sp.csr_array((matrix.data, matrix.indices, pointers), shape=(rows, columns))


def skew_coupling(matrix: Matrix, first: int) -> Matrix:
    """The skew matrix [[0, Aᵀ], [−A, 0]], with the rows of A numbered from ``first``."""
    order = first + matrix.shape[0]
    pointers = np.concatenate([np.zeros(first, matrix.indptr.dtype), matrix.indptr])
    below = sp.csr_array((matrix.data, matrix.indices, pointers), shape=(order, order))
    return below.T.tocsr() - below


def scaled(matrix: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """``diag(rows) @ matrix @ diag(columns)``, in the form of ``matrix``."""
    if isinstance(matrix, np.ndarray):
        result = matrix * columns
        result *= rows[:, None]
        return result
    if sp.issparse(matrix):
        factors = np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
        return with_data(matrix, matrix.data * factors)
    if isinstance(matrix, LowRank):
        ones = np.ones(matrix.right.shape[0])
        return LowRank(
            scaled(matrix.base, rows, columns),
            scaled(matrix.left, rows, ones),
            scaled(matrix.right, ones, columns),
        )
    return Products(
        matrix.shape,
        lambda vector: rows * (matrix @ (columns * vector)),
        lambda vector: columns * matrix.rmatvec(rows * vector),
    )


def congruent(matrix: Matrix, basis: Matrix) -> Matrix:
    """``basisᵀ · matrix · basis`` for a CSR basis, in the form of ``matrix``."""
    gather = transposed(basis)
    if is_matrix_free(matrix):
        return Products(
            (basis.shape[1], basis.shape[1]),
            lambda vector: gather @ (matrix @ (basis @ vector)),
            lambda vector: gather @ matrix.rmatvec(basis @ vector),
        )
    if isinstance(matrix, LowRank):
        return LowRank(congruent(matrix.base, basis), gather @ matrix.left, matrix.right @ basis)
    product = gather @ matrix @ basis
    return product.sorted_indices() if sp.issparse(product) else np.ascontiguousarray(product)


def magnitudes(matrix: Matrix) -> Matrix:
    """An explicit matrix with every stored number replaced by its absolute value."""
    if isinstance(matrix, LowRank):
        return LowRank(magnitudes(matrix.base), magnitudes(matrix.left), magnitudes(matrix.right))
    return with_data(matrix, np.abs(matrix.data)) if sp.issparse(matrix) else np.abs(matrix)


def row_maxima(matrix: Matrix, weights: Vector) -> Vector:
    """The largest entry in each row of ``matrix @ diag(weights)``, for a nonnegative matrix."""
    if isinstance(matrix, np.ndarray):
        return _dense_row_maxima(matrix, weights)
    if isinstance(matrix, LowRank):
        through_factors = row_maxima(matrix.left, row_maxima(matrix.right, weights))
        return np.maximum(row_maxima(matrix.base, weights), through_factors)
    maxima = np.zeros(matrix.shape[0])
    filled = np.flatnonzero(np.diff(matrix.indptr))
    if filled.size:
        entries = matrix.data * weights[matrix.indices]
        maxima[filled] = np.maximum.reduceat(entries, matrix.indptr[filled])
    return maxima


def _dense_row_maxima(matrix: Vector, weights: Vector) -> Vector:
    """By strips that stay in the cache, along whichever axis is contiguous."""
    if matrix.size <= STRIP:
        return (matrix * weights).max(axis=1, initial=0.0)
    maxima = np.zeros(len(matrix))
    by_rows = not matrix.flags.f_contiguous
    height = max(STRIP // max(matrix.shape[int(by_rows)], 1), 1)
    for first in range(0, matrix.shape[1 - by_rows], height):
        strip = slice(first, first + height)
        if by_rows:
            maxima[strip] = (matrix[strip] * weights).max(axis=1, initial=0.0)
        else:
            np.maximum(maxima, (matrix[:, strip] * weights[strip]).max(axis=1), out=maxima)
    return maxima


def transposed(matrix: Matrix) -> Matrix:
    """The transpose, with sparse parts in CSR form."""
    if isinstance(matrix, LowRank):
        return LowRank(transposed(matrix.base), transposed(matrix.right), transposed(matrix.left))
    return matrix.T.tocsr() if sp.issparse(matrix) else matrix.T


def all_finite(matrix: Matrix) -> bool:
    """Whether every stored number is finite. True of a matrix-free operator."""
    if isinstance(matrix, LowRank):
        return all(map(all_finite, (matrix.base, matrix.left, matrix.right)))
    if is_matrix_free(matrix):
        return True
    return bool(np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all())
