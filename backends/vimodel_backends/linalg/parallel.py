"""Which rows of a sparse matrix are multiples of one another."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .matrices import Indices, Matrix, Vector, row_indices, with_data


class Multiples(NamedTuple):
    """Row i is ``factors[i] · unit[leaders[i]]``, and a leader is the first row of its kind.

    Each row of ``unit`` begins with a 1. An empty row has the factor 0.
    """

    leaders: Indices
    factors: Vector
    unit: Matrix


def multiples(matrix: Matrix, tolerance: float) -> Multiples:
    """Rows are sorted into kinds by a hash, and then compared with their leader entry by entry."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    count, rows = matrix.shape[0], row_indices(matrix)
    lengths, firsts = np.diff(matrix.indptr), matrix.indptr[:-1]
    factors = np.append(matrix.data, 0.0)[firsts] * (lengths > 0)
    unit = with_data(matrix, matrix.data / factors[rows])
    _, first, kinds = np.unique(_hashes(unit, rows), return_index=True, return_inverse=True)
    leaders = np.where(lengths == lengths[first[kinds]], first[kinds], np.arange(count))
    twins = np.arange(unit.nnz) + (firsts[leaders] - firsts)[rows]
    is_close = np.abs(unit.data - unit.data[twins]) <= tolerance * np.abs(unit.data)
    strays = rows[~is_close | (unit.indices != unit.indices[twins])]
    leaders[strays] = strays
    return Multiples(leaders, factors, unit)


def _hashes(matrix: Matrix, rows: Indices) -> Indices:
    """They read the entries in single precision, and so do not see their rounding."""
    rng = np.random.default_rng(0)
    salts = rng.integers(np.iinfo(np.int64).max, size=matrix.shape[1])
    with np.errstate(over="ignore"):
        bits = matrix.data.astype(np.float32).view(np.int32)
    hashes = np.zeros(matrix.shape[0], np.int64)
    np.add.at(hashes, rows, salts[matrix.indices] * (2 * bits.astype(np.int64) + 1))
    return hashes
