"""An order and signs for plain equations, in which the system is as near monotone as is easy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from vimodel_backends.linalg.matrices import (
    Indices,
    Matrix,
    Vector,
    row_indices,
    row_maxima,
    with_data,
)

# An equation is matched through an entry of at least this share of its largest, if all can be.
SHARES = (0.99, 0.3, 1e-3)


def matched(jacobian: Matrix, loose: Indices) -> tuple[Indices, Vector]:
    """A row and its sign for each unknown. Only the ``loose`` rows move, among themselves.

    A row takes an unknown that it depends on, and rises with it. One that has none left, such as
    a constraint, takes the unknown whose column mirrors it, as its multiplier's does.
    """
    size = jacobian.shape[0]
    order, signs = np.arange(size), np.sign(jacobian.diagonal())
    rows = columns = loose
    for direct in (True, False):
        if not rows.size:
            break
        if direct:
            scores = jacobian[rows][:, columns]
        else:
            settled = np.setdiff1d(np.arange(size), columns)
            pushed = (
                sp.diags_array(np.where(signs[settled] < 0, 1.0, -1.0)) @ jacobian[order[settled]]
            )
            scores = jacobian[rows][:, settled] @ pushed[:, columns]
        partners = _strongest(sp.csr_array(scores))
        found = np.flatnonzero(partners >= 0)
        order[columns[partners[found]]] = rows[found]
        if found.size:
            signs[columns[partners[found]]] = np.sign(scores[found, partners[found]])
        rows, columns = np.delete(rows, found), np.delete(columns, partners[found])
    order[columns], signs[columns] = rows, 1.0
    return order, signs


def _strongest(scores: Matrix) -> Indices:
    """The column of each row in a largest matching, or −1."""
    sizes = with_data(scores, np.abs(scores.data))
    shares = sizes.data / row_maxima(sizes, np.ones(sizes.shape[1]))[row_indices(sizes)]
    matchings = []
    for least in (*SHARES, 0.0):
        pattern = with_data(sizes, 1.0 * (shares > least)).copy()
        pattern.eliminate_zeros()
        matchings.append(maximum_bipartite_matching(pattern, "column"))
        if matchings[-1].min() >= 0:
            break
    return max(matchings, key=lambda partners: np.count_nonzero(partners >= 0))
