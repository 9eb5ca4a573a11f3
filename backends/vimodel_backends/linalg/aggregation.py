"""A multilevel preconditioner for systems of PDEs, on which classical multigrid breaks down.

Each field, such as one direction of displacement, is constant on groups of neighbouring nodes. The
finest level only adds its diagonal to the coarse correction, so an iteration costs little more
than the product with the matrix.
"""

import numpy as np
import scipy.sparse as sp

from .matrices import (
    Indices,
    Matrix,
    Product,
    Vector,
    magnitudes,
    row_indices,
    row_maxima,
    with_data,
)
from .multigrid import level_vector, narrow

MOST_FIELDS, COARSEST = 6, 300
# A field's constant is as good as null if it leaves at most this share of most rows.
NULL = 1e-2
# Where the fields are not known, a negative entry joins two unknowns if it is this share of its
# row's most negative one. In a near M-matrix, the positive entries sum to at most the second share.
STRONG, FEW_POSITIVE = 0.4, 0.1
# Constants on groups are too stiff, so their correction counts this many times (Blaheta, 1986).
OVERCORRECTION = 1.5
# The fields of a node come together, so a row meets at most this many nodes for each entry.
SHARED = 0.8
SAMPLE = 2000


def fields(matrix: Matrix, level: Vector) -> Indices:
    """The unknowns of each field, as a row. They alternate, or follow field after field."""
    order = matrix.shape[0]
    rows = matrix[np.random.default_rng(0).integers(order, size=SAMPLE)]
    sizes = magnitudes(rows) @ level
    for count in (count for count in range(MOST_FIELDS, 1, -1) if order % count == 0):
        for layout in (np.arange(order).reshape(-1, count).T, np.arange(order).reshape(count, -1)):
            constants = np.zeros((order, count))
            constants[layout, np.arange(count)[:, None]] = level[layout]
            coupled = np.median((magnitudes(rows) @ constants).min(axis=1)) > 0
            nodes = np.empty(order, np.intp)
            nodes[layout] = np.arange(order // count)
            met = np.unique(row_indices(rows) * order + nodes[rows.indices]).size
            if (
                coupled
                and met < SHARED * rows.nnz
                and np.median(np.abs(rows @ constants).max(axis=1) / sizes) <= NULL
            ):
                return layout
    return np.arange(order)[None]


def is_like_an_m_matrix(matrix: Matrix) -> bool:
    """Whether few entries beside the diagonal are positive, as classical multigrid needs."""
    own = matrix.diagonal().sum()
    return bool(np.maximum(matrix.data, 0).sum() - own <= FEW_POSITIVE * own)


class Aggregation:
    """The groups of a CSR matrix, some of whose unknowns may be in other ``units``."""

    def __init__(self, matrix: Matrix, units: Vector | None) -> None:
        level = level_vector(matrix, units)
        layout, self._steps = fields(matrix, level), []
        self._levels: list[Matrix] = []
        coarse = narrow(matrix, float)
        while coarse.shape[0] > COARSEST:
            groups = _groups(coarse, layout)
            count, (width, _) = int(groups.max()) + 1, layout.shape
            if 2 * count > groups.size:
                break
            labels = np.empty(coarse.shape[0], np.int32)
            labels[layout] = groups * width + np.arange(width)[:, None]
            step = sp.csr_array((level, labels, np.arange(labels.size + 1, dtype=np.int32)))
            self._steps.append((step, step.T.tocsr()))
            self._levels.append(coarse := self._steps[-1][1] @ (coarse @ step))
            layout, level = np.arange(count * width).reshape(-1, width).T, np.ones(count * width)

    def cycle(self, matrix: Matrix, added: Vector) -> Product:
        """An approximate inverse of the matrix plus a diagonal, in which ∞ freezes an unknown."""
        from pyamg.relaxation.relaxation import gauss_seidel

        own, steps = np.abs(matrix.diagonal()), self._steps
        inverse, weights = 1 / (own + added), np.nan_to_num(own / (own + added))
        if not steps:
            return inverse.__mul__
        # A coarse correction passes an unknown that is held by, which costs about its own entry.
        extra, levels = own * (1 - weights), []
        for (step, back), coarse in zip(steps, self._levels, strict=True):
            extra = back @ (step.data**2 * extra)
            levels.append(narrow(coarse + sp.diags_array(extra), float))
        small = levels[-1].shape[0] <= COARSEST
        bottom = np.linalg.pinv(levels[-1].toarray()) if small else None

        def corrected(depth: int, rhs: Vector) -> Vector:
            if depth == len(levels) - 1 and bottom is not None:
                return bottom @ rhs
            solution, level = np.zeros_like(rhs), levels[depth]
            gauss_seidel(level, solution, rhs, sweep="forward")
            if depth < len(levels) - 1:
                step, back = steps[depth + 1]
                below = corrected(depth + 1, back @ (rhs - level @ solution))
                solution += OVERCORRECTION * (step @ below)
            gauss_seidel(level, solution, rhs, sweep="backward")
            return solution

        down, up = (steps[0][1], steps[0][0])
        return lambda rhs: (
            inverse * rhs + OVERCORRECTION * weights * (up @ corrected(0, down @ (weights * rhs)))
        )


def _groups(matrix: Matrix, layout: Indices) -> Indices:
    """The group of each node. One that has no neighbour joins the first."""
    from pyamg.aggregation.aggregate import standard_aggregation

    if layout.shape[0] > 1:
        graph = matrix[layout[0]][:, layout[0]]
    else:
        pulls = with_data(matrix, np.maximum(-matrix.data, 0.0))
        most = row_maxima(pulls, np.ones(matrix.shape[0]))[row_indices(matrix)]
        graph = with_data(matrix, 1.0 * (pulls.data > STRONG * most)).copy()
        graph.eliminate_zeros()
    members = standard_aggregation(narrow(graph + graph.T, float))[0].tocoo()
    groups = np.zeros(layout.shape[1], np.intp)
    groups[members.row] = members.col
    return groups
