"""Sparse LU factorisation that orders once per pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ..errors import SubproblemError, TooDense
from ..memory import fits
from ..packages import is_installed
from ..work import Work
from . import supernodal
from .curvature import Curvature
from .fill import factor_entries
from .matrices import Indices, LowRank, Matrix, Vector, row_indices, with_data
from .planning import long_rows, separator
from .superlu import DIAGONAL_PIVOTS, lu

# SciPy's LU takes about so many bytes for each entry of its factors, as its arrays grow. Factors
# are counted only if there is no room for the second many times the square of a separator.
ENTRY_BYTES, SEPARATOR_SQUARES = 18.0, 200.0


class SparseFactoriser:
    """Assembles ``matrix + curvature`` into a stored, fill-reducing pattern and factorises it.

    Rank-one terms border the matrix, [[A, U], [V, −I]], and are never multiplied out. The
    pattern only grows, so a Jacobian that drops and regains entries is ordered once.
    """

    def __init__(self) -> None:
        self._order = self._panel = 0
        self._analysis: Any = None
        self._scipy_only = False
        self._source = self._place = np.zeros(0, np.intp)
        self._indices = self._pointers = np.zeros(0, np.int32)
        self._rows = self._columns = self._keys = self._slots = np.zeros(0, np.intp)

    def factor(
        self, matrix: Matrix, curvature: Curvature, pivot: bool, work: Work
    ) -> Callable[[Vector], Vector]:
        """Factorise, with row pivoting if asked, and return the solve."""
        if self._analysis is not None and not supernodal.is_usable():
            self.drop_supernodal()
        size = matrix.shape[0]
        rows, columns, values, order = _triplets(matrix, curvature)
        self._locate(rows, columns, order)
        data = np.bincount(self._slots, values, self._keys.size)
        place, source = self._place, self._source
        total = sp.csc_array((data, self._indices, self._pointers), shape=(order, order))
        frozen = place[np.flatnonzero(curvature.diagonal == np.inf)]
        if frozen.size:
            total = _decoupled(total, frozen)
        if self._analysis is None or pivot:
            floor = np.append(curvature.diagonal, np.ones(order - size))[source]
            inverse = self._superlu(total, floor, pivot, work)
        else:
            work.log("Factorising with the supernodal LU of the extra `fast`, as the fill is large")
            try:
                inverse = supernodal.factor(self._analysis, total)
            except TooDense:
                raise
            except (RuntimeError, ValueError) as error:
                raise SubproblemError("the Newton matrix is singular") from error

        def solve(rhs: Vector) -> Vector:
            permuted = (rhs if order == size else np.append(rhs, np.zeros(order - size)))[source]
            permuted[frozen] = 0.0
            return inverse(permuted)[place[:size]]

        return solve

    def drop_supernodal(self) -> bool:
        """Keep to SciPy's LU from now on, and say whether that is a change."""
        if self._analysis is None:
            return False
        self._scipy_only, self._order, self._analysis = True, 0, None
        return True

    def _superlu(
        self, total: Matrix, floor: Vector, pivot: bool, work: Work
    ) -> Callable[[Vector], Vector]:
        if floor.max() == np.inf:
            total = total.copy()
            total.eliminate_zeros()
        try:
            # relax=1: relaxed supernodes add up to 75% of fill on a minimum-degree ordering.
            factors = (
                lu(total, "COLAMD", diag_pivot_thresh=0.1)
                if pivot
                else lu(total, "NATURAL", floor, relax=1, panel_size=self._panel, **DIAGONAL_PIVOTS)
            )
        except RuntimeError as error:
            raise SubproblemError("the Newton matrix is singular") from error
        except MemoryError as error:  # the fill of row pivoting is not known beforehand
            raise SubproblemError("there is no memory for factors with row pivoting") from error
        self._panel = _panel_size(factors.nnz / self._order)
        if supernodal.pays(factors.nnz, self._order) and not is_installed("rslab"):
            work.log("These factors are large. The extra vimodel[fast] would speed them up.")
        return factors.solve

    def _locate(self, rows: Indices, columns: Indices, order: int) -> None:
        """Find each entry's slot in the stored pattern, ordering anew if the pattern must grow."""
        if order != self._order:
            self._analyse(rows, columns, order)
        elif np.array_equal(rows, self._rows) and np.array_equal(columns, self._columns):
            return
        keys = self._place[columns] * order + self._place[rows]
        slots = np.searchsorted(self._keys, keys)
        if not np.array_equal(self._keys.take(slots, mode="clip"), keys):
            old_columns, old_rows = np.divmod(self._keys, order)
            self._analyse(
                np.append(rows, self._source[old_rows]),
                np.append(columns, self._source[old_columns]),
                order,
            )
            slots = np.searchsorted(self._keys, self._place[columns] * order + self._place[rows])
        self._rows, self._columns, self._slots = rows, columns, slots

    def _analyse(self, rows: Indices, columns: Indices, order: int) -> None:
        self._order, self._panel = 0, 8
        ones, self._analysis = np.ones(rows.size, np.float32), None
        if rows.size >= supernodal.ENTRIES and not self._scipy_only:
            self._analysis = supernodal.analysis(
                sp.csc_array((ones, (rows, columns)), (order, order))
            )
        ordered = self._analysis is not None  # it keeps an ordering of its own
        self._source = np.arange(order) if ordered else _minimum_degree(rows, columns, order)
        self._place = np.argsort(self._source)
        pattern = sp.csc_array((ones, (self._place[rows], self._place[columns])), (order, order))
        if not (ordered or _surely_fits(pattern)):
            supernodal.check_factors(ENTRY_BYTES * factor_entries(pattern))
        self._order, self._indices = order, pattern.indices.astype(np.int32)
        self._pointers = pattern.indptr.astype(np.int32)
        self._keys = row_indices(pattern) * order + pattern.indices


def _surely_fits(pattern: Matrix) -> bool:
    return fits(ENTRY_BYTES * pattern.shape[0] ** 2) or fits(
        ENTRY_BYTES * (pattern.nnz + SEPARATOR_SQUARES * separator(pattern) ** 2)
    )


def _panel_size(fill_per_column: float) -> int:
    """Wide panels pay only when the factors are dense enough to reuse them.

    SuperLU sizes an array by its default panel of 20, and a wider one corrupts its memory.
    """
    return 2 if fill_per_column < 60 else 8 if fill_per_column < 90 else 16


def _triplets(matrix: Matrix, curvature: Curvature) -> tuple[Indices, Indices, Vector, int]:
    """The entries of the bordered matrix, and its order."""
    order = matrix.shape[0]
    parts = []

    def add(part: Matrix, row_offset: int, column_offset: int) -> None:
        parts.append((row_indices(part) + row_offset, part.indices + column_offset, part.data))

    if isinstance(matrix, LowRank):
        add(matrix.base, 0, 0)
        add(matrix.left, 0, order)
        add(matrix.right, order, 0)
        order += matrix.right.shape[0]
    else:
        add(matrix, 0, 0)
    for indices, values in curvature.blocks:
        width = indices.shape[1]
        parts.append((indices.repeat(width), np.tile(indices, width).ravel(), values.ravel()))
    for indices, vectors, signs in curvature.spikes:
        border = np.arange(order, order + len(indices)).repeat(indices.shape[1])
        parts.append((indices.ravel(), border, vectors.ravel()))
        parts.append((border, indices.ravel(), (signs[:, None] * vectors).ravel()))
        order += len(indices)
    diagonal = np.full(order, -1.0)
    diagonal[: matrix.shape[0]] = curvature.diagonal
    parts.append((np.arange(order), np.arange(order), diagonal))
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return rows, columns, values, order


def _decoupled(matrix: Matrix, frozen: Indices) -> Matrix:
    """The matrix with the frozen rows and columns replaced by those of the identity."""
    free = np.ones(matrix.shape[0], bool)
    free[frozen] = False
    columns = row_indices(matrix)
    coupled = free[matrix.indices] & free[columns]
    return with_data(matrix, np.where(coupled, matrix.data, matrix.indices == columns))


def _minimum_degree(rows: Indices, columns: Indices, order: int) -> Indices:
    """A fill-reducing symmetric ordering: the unknown eliminated at each position."""
    long = long_rows(rows, columns, order)
    kept = (rows == columns) | ~(long[rows] | long[columns])
    rows, columns = rows[kept], columns[kept]
    dominant = np.where(rows == columns, 4.0 * order, 1.0)
    pattern = sp.csc_array((dominant, (rows, columns)), (order, order))
    # SciPy exposes the ordering only through a factorisation; this one drops every entry.
    place = spilu(
        pattern, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **DIAGONAL_PIVOTS
    ).perm_c
    return np.argsort(place + order * long)
