"""Rows that follow from one another, or contradict one another."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg import graphs
from vimodel_backends.linalg.matrices import (
    EPS,
    Indices,
    LowRank,
    Mask,
    Matrix,
    is_matrix_free,
    magnitudes,
    row_indices,
    scaled,
    times,
    transposed,
)
from vimodel_backends.linalg.parallel import multiples
from vimodel_backends.linalg.ruiz import ruiz_factors
from vimodel_backends.null_spaces import is_regular, left_null_vector

from ..polish.faces import FAINT
from ..polish.terms import DIGITS, FEWEST_DIGITS, ROUGHLY_CANCELLED, ROUNDINGS, Terms
from ..reduction.iterate import Iterate
from .point import Point
from .samples import generic_point

# Rows are read this far from the user's point, relatively, where no slope vanishes by chance.
SPREADS = (0.3, 0.1, 1e-3, 1e-6)


class Dependence(NamedTuple):
    """Rows with a combination that is constant. If it is not zero, they ``contradict``."""

    rows: Indices
    contradict: bool


def dependences(point: Point) -> list[Dependence] | None:
    """None if the Jacobian is not known as a matrix.

    The condition of a bounded variable is an inequality. It counts as an equation at an answer
    that is off the bounds. Away from an answer it is dependent only if it repeats another.
    """
    region, samples = point.lifted.region, _samples(point)
    if (first := next(samples, None)) is None or is_matrix_free(first.jacobian):
        return None
    movable = point.is_movable
    rows = movable & ~region.in_cones & (first.of(movable.astype(float)) > 0)
    rows &= point.lifted.is_declared | ~point.lifted.in_x
    is_equation = np.isinf(region.lower) & np.isinf(region.upper)
    if point.is_answer:
        is_equation |= (region.lower < point.pair.point) & (point.pair.point < region.upper)
        found = []
    else:
        found = list(_repeated(first, rows & ~is_equation & point.lifted.in_x, movable))
    try:
        return found + list(_combined(point, first, samples, rows & is_equation))
    except SubproblemError:
        return None


def _samples(point: Point) -> Iterator[Terms]:
    evaluator, start = point.evaluator, point.bare.point
    for seed, spread in enumerate(SPREADS):
        sample = generic_point(point.lifted.region, start, spread, seed)
        pair = evaluator.pair(sample, np.zeros_like(sample))
        if pair and (jacobian := evaluator.jacobian(pair.point)) is not None:
            yield Terms(evaluator, pair, jacobian)


def _repeated(at: Terms, rows: Mask, movable: Mask) -> Iterator[Dependence]:
    """Rows that are positive multiples of one another, in their slopes and in their values."""
    entries, jacobian = np.flatnonzero(rows), at.jacobian
    if entries.size < 2:
        return
    parts = [jacobian.base, jacobian.left] if isinstance(jacobian, LowRank) else [jacobian]
    parts[0] = sp.csr_array(parts[0])[:, np.flatnonzero(movable)]
    leaders, factors, _ = multiples(sp.hstack(parts, "csr")[entries], ROUNDINGS * EPS)
    values, sizes = (part[entries] / factors for part in (at.pair.value, at.entries))
    order = np.lexsort((values, factors > 0, leaders))
    is_twin = (np.diff(leaders[order]) == 0) & (np.diff(factors[order] > 0) == 0)
    is_twin &= np.abs(np.diff(values[order])) <= ROUNDINGS * EPS * np.abs(sizes[order[1:]])
    pairs = entries[order[:-1][is_twin]], entries[order[1:][is_twin]]
    if is_twin.any():
        yield Dependence(np.unique(pairs), contradict=False)


def _combined(point: Point, at: Terms, others: Iterator[Terms], rows: Mask) -> Iterator[Dependence]:
    """By a generic combination in which the slopes cancel, judged on each connected part."""
    if not rows.any():
        return
    scaling = point.scaling
    row_factors, columns = scaling.weights * rows, scaling.units * point.is_movable
    matrix = scaled(at.jacobian, row_factors, columns)
    if is_regular(matrix, rows, point.work):
        return
    left, right = ruiz_factors(matrix)
    matrix = scaled(matrix, left, right)
    if (null := left_null_vector(matrix, rows, point.work)) is None:
        return
    null = null / np.abs(null).max()
    null[np.abs(null) <= FAINT] = 0.0
    row_parts, column_parts = _connected_parts(matrix, null != 0)
    count = max(row_parts.max(), column_parts.max()) + 1

    mirrored = transposed(matrix)
    rest = np.abs(times(mirrored, null))
    gross = times(magnitudes(mirrored), np.abs(null))
    is_left = rest > np.minimum(ROUGHLY_CANCELLED, FEWEST_DIGITS * gross)
    cancels = np.bincount(column_parts, is_left, count) == 0

    def combination(terms: Terms) -> tuple[Any, Any]:
        weights = null * left * row_factors
        value = np.bincount(row_parts, weights * terms.pair.value, count)
        return value, np.bincount(row_parts, np.abs(weights) * terms.entries, count)

    if point.lifted.affine:  # far from the origin, rounding would hide the constants
        value, size = combination(_at_the_origin(at))
    else:
        value, size = combination(at)
        other_value, other_size = combination(next(others, at))
        cancels &= np.abs(value - other_value) <= DIGITS * (size + other_size)
    is_zero = np.abs(value) <= ROUGHLY_CANCELLED * size
    for contradict in (True, False):
        entries = np.flatnonzero((null != 0) & (cancels & (is_zero != contradict))[row_parts])
        if entries.size:
            yield Dependence(entries[np.argsort(row_parts[entries], kind="stable")], contradict)


def _at_the_origin(terms: Terms) -> Terms:
    value = terms.evaluator.raw_value(terms.origin)
    return Terms(terms.evaluator, Iterate(terms.origin, value, 0 * value), terms.jacobian)


def _connected_parts(matrix: Matrix, rows: Mask) -> tuple[Indices, Indices]:
    """The number of each row's and each column's part, where these rows join their columns."""
    size = matrix.shape[0]
    if isinstance(matrix, LowRank):  # a shared sum is a further column, and a further row
        is_used = times(magnitudes(transposed(matrix.left)), rows.astype(float)) > 0
        rows = np.append(rows, is_used)
        own = sp.eye_array(is_used.size)
        matrix = sp.block_array([[matrix.base, matrix.left], [matrix.right, own]])
    matrix = sp.csr_array(matrix)
    first, order = row_indices(matrix), matrix.shape[0]
    is_link = rows[first] & (matrix.data != 0)
    parts = graphs.parts(2 * order, first[is_link], order + matrix.indices[is_link], [])
    return parts[:size], parts[order : order + size]
