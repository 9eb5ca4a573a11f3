"""The size of a sparse matrix's factors, counted without making them (Liu, 1990)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from .matrices import Indices, Matrix, row_indices, with_data


def factor_entries(pattern: Matrix) -> int:
    """The entries of L and U, if the pattern is made symmetric and eliminated in its own order.

    A row of L is the union of the paths that lead from its entries up the elimination tree.
    """
    order = pattern.shape[0]
    lower = sp.csr_array(sp.tril(abs(pattern) + abs(pattern.T), -1) + sp.eye_array(order))
    places, depths = _preorder(_parents(lower))
    visits = sp.csr_array((lower.data, places[lower.indices], lower.indptr), lower.shape)
    visits.sort_indices()
    same_row = np.diff(row_indices(visits)) == 0
    before, after = visits.indices[:-1][same_row], visits.indices[1:][same_row]
    # Each path is new up to just below where it joins that of the entry before.
    new = depths[after] - _range_minima(depths, before + 1, after + 1) + 1
    return order + 2 * int(new.sum())


def _parents(lower: Matrix) -> list[int]:
    """The elimination tree, in which roots have the parent ``order``. A spanning tree fixes it."""
    order = lower.shape[0]
    edges = minimum_spanning_tree(with_data(lower, row_indices(lower).astype(float) + 1)).tocoo()
    low, high = np.sort([edges.row, edges.col], axis=0)[:, np.argsort(edges.data)].tolist()
    parents, tops = [order] * order, list(range(order))
    for node, later in zip(low, high, strict=True):
        while (top := tops[node]) != node:
            tops[node], node = later, top
        parents[node] = tops[node] = later
    return parents


def _preorder(parents: list[int]) -> tuple[Indices, Indices]:
    """The place of each node in a walk from the roots, and the depth at each place."""
    order = len(parents)
    sizes, offsets = [1] * (order + 1), [0] * order
    for node, parent in enumerate(parents):
        offsets[node] = sizes[parent]
        sizes[parent] += sizes[node]
    places, depths = [0] * (order + 1), [0] * (order + 1)
    for node in reversed(range(order)):
        above = places[parents[node]]
        places[node] = above + offsets[node]
        depths[places[node]] = depths[above] + 1
    return np.array(places[:-1]) - 1, np.array(depths[1:])


def _range_minima(values: Indices, starts: Indices, stops: Indices) -> Indices:
    """``values[start:stop].min()`` for each pair, from two windows whose length is a power of 2."""
    minima, levels = np.zeros(starts.size, np.intp), np.frexp(stops - starts)[1] - 1
    for level in range(levels.max(initial=-1) + 1):
        own, width = levels == level, 2**level
        minima[own] = np.minimum(values[starts[own]], values[stops[own] - width])
        values = np.minimum(values[:-width], values[width:])
    return minima
