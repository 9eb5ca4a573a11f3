"""Units fitted to the data by least squares on its logarithms (Curtis and Reid, 1972).

Unlike Ruiz's iteration, which has many fixed points, the fit follows any change of the user's
units exactly. So it finds sizes that only the constants show, such as that of a multiplier whose
constraint is flat at the start.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import toeplitz

from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Indices,
    LowRank,
    Matrix,
    Vector,
    largest,
    median,
    norm,
    row_indices,
    with_data,
)
from vimodel_backends.region import Region

# A number that the fit misses by this factor has half the weight in the next round, so that
# rounding noise and very distant bounds end up with none.
OUTLIER, ROUNDS = np.log(100.0), 3
# The pull towards the guess, which settles only what the data leaves open.
PULL = 1e-4
# Units end as powers of two, so their logarithms need few digits. SciPy's solver has no such test.
CG_STEPS, SETTLED = 60, 1e-2
# So many entries of a long row are enough to show its unit.
SAMPLE = 25
# Of a sparse matrix with more entries than this, about four to a row are read.
MANY = 1_000_000


def fitted_factors(
    region: Region, jacobian: Matrix, forces: Vector, places: list[Vector], guess: Vector
) -> Vector:
    """Factors f, in which the cones are still cones, that bring each fᵢ Jᵢⱼ fⱼ near 1.

    They also bring the ``forces`` times f, and the ``places`` over f, near one common size.
    """
    size = region.size
    parts = [(_sampled(jacobian.base if isinstance(jacobian, LowRank) else jacobian), 0, 1)]
    if isinstance(jacobian, LowRank):  # each term of low rank has a factor of its own
        parts += [(jacobian.left, size + 1, 1), (jacobian.right.T.tocsr(), size + 1, -1)]
    edges = [_edges(*part) for part in parts]
    everyone, common = np.arange(size), np.full(size, size)
    edges += [(everyone, common, -1, forces), *((everyone, common, 1, 1 / p) for p in places)]
    first, second, signs, numbers = (
        np.concatenate([np.full(edge[0].shape, edge[k]) for edge in edges]) for k in range(4)
    )
    logs = np.log(np.abs(numbers))
    known = np.isfinite(logs)
    nodes = max(second.max(), size) + 1
    basis = _cone_basis(region, nodes)
    kind = _FewEquations if nodes <= SMALL_ORDER and basis is None else _Equations
    equations = kind(first[known], second[known], signs[known], nodes)
    prior = fit = np.append(np.log(guess), np.zeros(nodes - size))
    logs, weights = logs[known], np.ones(known.sum())
    for _ in range(ROUNDS):
        (links, own), pull = equations.normal(weights), equations.gathered(weights * logs)
        if basis is not None:
            links = basis.T @ (links + sp.diags_array(own, format="csr")) @ basis
            own, pull = np.zeros(nodes), basis.T @ pull
        fit = _conjugate_gradients(links, own + PULL, PULL * prior - pull, fit)
        logarithms = fit if basis is None else basis @ fit
        weights = 1 / (1 + ((equations.sums(logarithms) + logs) / OUTLIER) ** 2) ** 2
    return np.exp(logarithms[:size])


def _edges(matrix: Matrix, first_column: int, sign: int) -> tuple[Indices, Indices, int, Vector]:
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns + first_column, sign, matrix[rows, columns]
    return row_indices(matrix), matrix.indices + first_column, sign, matrix.data


def _sampled(matrix: Matrix) -> Matrix:
    """A matrix with only some entries of the long rows and columns of a large one."""
    if sp.issparse(matrix) and matrix.nnz > MANY and (stride := matrix.nnz // matrix.shape[0] // 4):
        rows, short = row_indices(matrix), np.diff(matrix.indptr) <= 4
        kept = np.random.default_rng(0).integers(stride, size=rows.size, dtype=np.int32) == 0
        kept |= (rows == matrix.indices) | short[rows] | short[matrix.indices]
        return sp.csr_array((matrix.data[kept], (rows[kept], matrix.indices[kept])), matrix.shape)
    if not isinstance(matrix, np.ndarray) or len(matrix) <= 4 * SAMPLE:
        return matrix if isinstance(matrix, np.ndarray) else sp.csr_array(matrix)
    filled, order = matrix != 0, len(matrix)
    offsets = np.random.default_rng(0).random(order) < SAMPLE / order
    offsets[0] = True
    short = np.logical_or.outer(*(np.count_nonzero(filled, axis) <= 4 * SAMPLE for axis in (1, 0)))
    rows, columns = np.divmod(np.flatnonzero(filled & (short | toeplitz(offsets))), order)
    return sp.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


class _Equations:
    """The sums ``f[first] + sign · f[second]``, one for each number of the data."""

    def __init__(self, first: Indices, second: Indices, signs: Vector, nodes: int) -> None:
        ends = np.column_stack([first, second]).ravel()
        values = np.column_stack([np.ones(first.size), signs]).ravel()
        by_node = sp.csc_array((values, ends, 2 * np.arange(first.size + 1)), (nodes, first.size))
        self._transposed = sums = by_node.tocsr()
        self._own, self._sum = row_indices(sums), sums.indices
        others = (first + second)[self._sum] - self._own
        self._links = sp.csr_array((signs[self._sum], others, sums.indptr), (nodes, nodes))

    def sums(self, fit: Vector) -> Vector:
        """Their values."""
        return fit @ self._transposed

    def gathered(self, values: Vector) -> Vector:
        """The transpose of ``sums``."""
        return self._transposed @ values

    def normal(self, weights: Vector) -> tuple[Matrix, Vector]:
        """The matrix of the weighted normal equations, as a sparse part and a further diagonal."""
        spread, nodes = weights[self._sum], self._links.shape[0]
        own = np.bincount(self._own, spread, nodes).astype(float, copy=False)
        return with_data(self._links, self._links.data * spread), own


class _FewEquations:
    """The same without sparse matrices, which take longer to build than a small fit does."""

    def __init__(self, first: Indices, second: Indices, signs: Vector, nodes: int) -> None:
        self._first, self._second, self._signs, self._nodes = first, second, signs, nodes

    def sums(self, fit: Vector) -> Vector:
        return fit[self._first] + self._signs * fit[self._second]

    def gathered(self, values: Vector) -> Vector:
        return self._at_both_ends(values, self._signs * values)

    def normal(self, weights: Vector) -> tuple[Matrix, Vector]:
        nodes = self._nodes
        links = np.bincount(self._first * nodes + self._second, self._signs * weights, nodes**2)
        links = links.reshape(nodes, nodes)
        return links + links.T, self._at_both_ends(weights, weights)

    def _at_both_ends(self, at_first: Vector, at_second: Vector) -> Vector:
        total = np.bincount(self._first, at_first, self._nodes).astype(float, copy=False)
        return total + np.bincount(self._second, at_second, self._nodes)


def _conjugate_gradients(links: Matrix, own: Vector, rhs: Vector, fit: Vector) -> Vector:
    """Solve (links + diag(own)) f = rhs, until no single f would move by more than SETTLED."""
    inverse, direction, last = 1 / (links.diagonal() + own), np.zeros_like(fit), 1.0
    residual = rhs - links @ fit - own * fit
    for _ in range(CG_STEPS):
        if largest(move := inverse * residual) <= SETTLED:
            break
        size = float(residual @ move)
        direction, last = move + size / last * direction, size
        image = links @ direction + own * direction
        length = size / float(direction @ image)
        fit, residual = fit + length * direction, residual - length * image
    return fit


def unevenness(factors: Vector, forces: Vector, places: list[Vector]) -> float:
    """The typical logarithmic distance of the scaled forces and places from their common size."""
    logs = np.log(np.abs(np.concatenate([forces * factors, *(p / factors for p in places)])))
    logs = logs[np.isfinite(logs)]
    if not logs.size:
        return 0.0
    return norm(np.minimum(np.abs(logs - median(logs)), 2 * OUTLIER)) / logs.size**0.5


def _cone_basis(region: Region, nodes: int) -> Matrix | None:
    """The map from free logarithms to those that leave every cone as it is."""
    if not region.cones:
        return None
    ends, weights = np.tile(np.arange(nodes)[:, None], 2), np.full((nodes, 2), 0.5)
    for cone in region.cones:
        first, second, weight = cone.unit_rule() or ([0], [0], 0.5)
        ends[cone.indices, 0], ends[cone.indices, 1] = (
            cone.indices[:, first],
            cone.indices[:, second],
        )
        weights[cone.indices, 0], weights[cone.indices, 1] = weight, 1 - weight
    return sp.csr_array((weights.ravel(), ends.ravel(), 2 * np.arange(nodes + 1)), (nodes, nodes))
