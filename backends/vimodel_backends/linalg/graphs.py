"""Which unknowns a matrix joins."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .matrices import Indices, Mask, Matrix, is_matrix_free, row_indices, sparse_part


def links(matrix: Matrix, among: Mask) -> tuple[Indices, Indices]:
    """The pairs of these unknowns that share an entry. Without a matrix, all are joined."""
    if is_matrix_free(matrix):
        return np.flatnonzero(among)[:-1], np.flatnonzero(among)[1:]
    matrix = sparse_part(matrix)
    first, second = row_indices(matrix), matrix.indices
    kept = (matrix.data != 0) & among[first] & among[second]
    return first[kept], second[kept]


def parts(size: int, first: Indices, second: Indices, batches: list[Indices]) -> Indices:
    """The number of each unknown's connected part, under these links and within batches' rows."""
    first = np.concatenate([first, *(batch[:, :-1].ravel() for batch in batches)])
    second = np.concatenate([second, *(batch[:, 1:].ravel() for batch in batches)])
    graph = sp.coo_array((np.ones(first.size, bool), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1]
