"""Whether to factorise or to iterate, from a matrix and the predicted cost of each.

Costs are counted in multigrid iterations. Nothing here depends on the units of the unknowns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .matrices import Indices, LowRank, Mask, Matrix, magnitudes, norm, probe, sparse_part, times

# Below this order an LU takes a few milliseconds whatever its fill.
SMALLEST_ORDER = 3000
# Iterating needs a matrix whose rows are led by their diagonal: the rest of a row is at most this
# many times as large. At most so many other rows, and terms of low rank, can be set apart.
LED, MOST_APART = 4.0, 12
# An LU takes about w³ + this · n steps for a separator of w unknowns, and an iteration as long as
# the second many of those steps for each entry. Both are measured on grids.
STEPS_PER_ROW, STEPS_PER_ENTRY = 75.0, 0.75
# A Newton step usually takes this many iterations, the upkeep of the hierarchy included.
USUAL_ITERATIONS = 20.0
# A matrix counts as symmetric if its skew part is below about this share.
SKEW = 1e-9
# Minimum degree is quadratic in the length of a row, so rows this much above √n go last.
LONG_ROW = 10.0


@dataclass(frozen=True)
class Plan:
    """``affordable`` iterations take as long as one LU. With none, the matrix is factorised."""

    reason: str
    affordable: float = 0.0


def plan(jacobian: Matrix) -> Plan:
    """How to solve the Newton systems of an explicit Jacobian."""
    order = jacobian.shape[0]
    if isinstance(jacobian, np.ndarray) or order < SMALLEST_ORDER:
        return Plan("LU, since the matrix is small or dense")
    rank = jacobian.right.shape[0] if isinstance(jacobian, LowRank) else 0
    matrix = sparse_part(jacobian)
    if rank + np.count_nonzero(apart := rows_apart(matrix)) > MOST_APART:
        return Plan("sparse LU, since iterations need a strong diagonal and few multipliers")
    core = matrix[~apart][:, ~apart] if apart.any() else matrix
    fill = separator(core) ** 3
    cost = (fill + STEPS_PER_ROW * order) / (STEPS_PER_ENTRY * matrix.nnz)
    if cost < USUAL_ITERATIONS or fill < matrix.nnz:
        return Plan("sparse LU, since its factors are predicted to be cheap")
    return Plan(
        "iterative (CG or BiCGSTAB, with the diagonal or multigrid), since an LU is "
        f"predicted to cost {cost:.0f} iterations",
        cost,
    )


def rows_apart(matrix: Matrix) -> Mask:
    """The rows that their diagonal does not lead, such as those of multipliers."""
    diagonal = matrix.diagonal()
    if is_symmetric(matrix, diagonal > 0):  # then its diagonal is strong enough for CG
        return diagonal <= 0
    weights = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    return (weights == 0) | (weights * times(magnitudes(matrix), weights) > 1 + LED)


def is_symmetric(matrix: Matrix, among: Mask | bool = True) -> bool:
    """Whether some rows and columns are symmetric, as far as two random vectors show."""
    u, v = (probe(matrix.shape[0], seed) * among for seed in (1, 2))
    image = times(matrix, u) * among
    return abs(float(v @ image - u @ times(matrix, v))) <= SKEW * norm(image)


def long_rows(rows: Indices, columns: Indices, order: int) -> Mask:
    """The unknowns with so many entries that they are eliminated last, as a market's price is."""
    degree = np.maximum(np.bincount(rows, minlength=order), np.bincount(columns, minlength=order))
    return degree > LONG_ROW * np.sqrt(order)


def separator(matrix: Matrix) -> float:
    """About how many unknowns cut a matrix's graph in two: the width of a search by breadth."""
    labels = connected_components(matrix, directed=False)[1]
    node = int(np.argmax(labels == np.bincount(labels).argmax()))
    for _ in range(2):  # the second search starts at the far end of the first
        reached, before = breadth_first_order(matrix, node, directed=False)
        node = int(reached[-1])
    depth, back = 1, node
    while depth * depth < 100 * reached.size and (back := before[back]) >= 0:
        depth += 1
    return float(reached.size / depth) if back < 0 else 1.0
