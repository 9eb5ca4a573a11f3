"""What is enough where no method can give every entry digits of its own.

That is so in the tail of a solution that fades away over many entries, and in a conic problem whose
answer is degenerate. An entry then borrows the terms of those that it is tied to, in units that
are computed from the model and the point alone.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import (
    Indices,
    Mask,
    Vector,
    is_matrix_free,
    row_indices,
    sparse_part,
)

from ..iterate import Iterate
from ..reduction.units import units_at
from .terms import Terms

# The share of the borrowed terms that is allowed, without cones and with them.
BORROWED, BORROWED_IN_CONES = 1e-12, 1e-9
# Neighbours are tied if their terms differ by less than this factor. Terms that exceed the
# constants by more than it lend no more, since an unknown without a cost can drift to any size.
GRADUAL = 1e4
# The complementarity gap may be this share of the work of the constants.
GAP = 1e-8


def relaxed(terms: Terms) -> tuple[Iterate, Vector, float]:
    """The pair, whose normal may now have a gap; the borrowed allowance; and the gap's excess."""
    pair, region, jacobian = terms.pair, terms.lifted.region, terms.jacobian()
    if jacobian is None:
        return pair, 0 * pair.point, 0.0
    cones = [cone for cone in region.cones if not isinstance(cone, Oracle)]
    weights = units_at(terms.evaluator, pair, local=True).weights
    levels, constants = terms.entries * weights, terms.constants()
    # An entry without a constant has no size of its own to keep it apart.
    sizeless = (constants <= terms.entries / GRADUAL) & (bool(cones) or is_matrix_free(jacobian))
    if is_matrix_free(jacobian):
        groups = np.where(sizeless | (levels == levels.max()), 0, 1 + np.arange(levels.size))
        parts = 0 * groups
    else:
        groups, parts = _groups(terms, levels, sizeless)
    ceiling = GRADUAL * _highest(constants * weights, parts)
    lent = np.minimum(_highest(levels, groups), np.where(ceiling > 0, ceiling, np.inf))
    borrowed = (BORROWED_IN_CONES if cones else BORROWED) * lent / weights
    if not cones:
        return pair, borrowed, 0.0
    point, value = pair.point, pair.value
    slack = np.where(value > 0, point - region.lower, region.upper - point)
    pressed = np.isfinite(slack) & (np.abs(pair.force) > terms.share * terms.entries + borrowed)
    normal = np.where(pressed, -value, pair.normal)
    gaps, units = np.where(pressed, slack * np.abs(value), 0.0), region.units_near(terms.entries)
    for cone in cones:
        own, push = cone.indices, -value[cone.indices] / units[cone.indices]
        normal[own] = (push - cone.project(push)) * units[own]
        gaps[own] = np.abs((point[own] * normal[own]).mean(axis=1, keepdims=True))
    gap, work, budget = (
        np.bincount(parts, part)
        for part in (gaps, terms.entries * np.abs(point), constants * np.abs(point))
    )
    allowed = GAP * np.where(budget > GAP * GAP * work, np.minimum(budget, work), work / GRADUAL)
    excess = float((gap[gap > 0] / allowed[gap > 0]).max(initial=0.0))
    return Iterate(point, value, normal, float(gap.sum())), borrowed, excess


def _highest(values: Vector, groups: Indices) -> Vector:
    highest = np.zeros(groups.max() + 1)
    np.maximum.at(highest, groups, values)
    return highest[groups]


def _groups(terms: Terms, levels: Vector, sizeless: Mask) -> tuple[Indices, Indices]:
    """The sets of entries that are tied together, and the model's independent parts."""
    matrix = sparse_part(terms.jacobian())
    first, second = row_indices(matrix)[matrix.data != 0], matrix.indices[matrix.data != 0]
    low = np.where(levels[first] < levels[second], first, second)
    tied = sizeless[low] | (np.maximum(levels[first], levels[second]) <= GRADUAL * levels[low])
    cones = [cone.indices for cone in terms.lifted.region.cones]

    def components(rows: Indices, columns: Indices) -> Indices:
        rows = np.concatenate([rows, *(cone[:, :-1].ravel() for cone in cones)])
        columns = np.concatenate([columns, *(cone[:, 1:].ravel() for cone in cones)])
        graph = sp.coo_array((np.ones(rows.size, bool), (rows, columns)), matrix.shape)
        return connected_components(graph, directed=False)[1]

    return components(first[tied], second[tied]), components(first, second)
