"""Finite differences by groups of columns, over a pattern that is given or learnt, and checked."""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Mask,
    Matrix,
    Vector,
    prefers_dense,
    probe,
    row_indices,
    with_data,
)

from . import patterns
from .differences import (
    LENGTHENINGS,
    LONGER,
    Function,
    forward_jacobian,
    has_turned,
    is_resolved,
    step_lengths,
)

# A row is wrong if a difference misses its prediction by this share of its terms, and does so by
# nearly as much, for its length, over a step that is this many times longer.
MISMATCH, AGREEING, FURTHER = 1e-3, 0.2, 30.0
# The checks end after so many that have raised a false alarm.
FALSE_ALARMS = 2


class _Moves:
    """The changes of a function when some entries of x move, within their bounds."""

    def __init__(self, function: Function, x: Vector, lower: Vector, upper: Vector) -> None:
        self._function, self._x, self._lower, self._upper = function, x, lower, upper
        self.value = function(x)

    def steps(self, lengths: Vector) -> Vector:
        """Steps of at most these lengths, forwards where there is room."""
        x = self._x
        forwards = self._upper - x >= np.minimum(lengths, x - self._lower)
        return np.clip(x + np.where(forwards, lengths, -lengths), self._lower, self._upper) - x

    def change(self, step: Vector) -> Vector:
        return self._function(np.clip(self._x + step, self._lower, self._upper)) - self.value


class SparseDifferences:
    """The Jacobians of one function. A small or a dense one is taken column by column."""

    def __init__(self, pattern: Matrix | None) -> None:
        self._pattern: Matrix = None
        self._dense, self._false_alarms = False, 0
        self._given = pattern is not None
        if pattern is not None:
            self._adopt(pattern)

    def jacobian(
        self, function: Function, x: Vector, lower: Vector, upper: Vector, rounding: float
    ) -> Matrix:
        """F′(x). A pattern that a check finds to be incomplete is mended first."""
        if not self._given and (self._dense or x.size <= SMALL_ORDER):
            return forward_jacobian(function, x, lower, upper, rounding)
        moves = _Moves(function, x, lower, upper)
        lengths = step_lengths(function, x, moves.value, lower, upper, rounding)
        known, matrix = self._pattern, None
        if known is not None:
            matrix = self._by_groups(moves, lengths, rounding)
        if matrix is None or (
            self._false_alarms < FALSE_ALARMS and _misses(matrix, moves, lengths)
        ):
            steps = moves.steps(LONGER * lengths * np.abs(probe(x.size)))
            wider = patterns.probed(lambda chosen: moves.change(steps * chosen) != 0, x.size)
            if wider is not None:
                self._adopt(wider if known is None else wider + known)
                matrix = self._by_groups(moves, lengths, rounding)
            else:
                matrix = forward_jacobian(function, x, lower, upper, rounding)
            seen = sp.csr_array(matrix != 0)
            self._adopt(seen if known is None else seen + known)
            self._false_alarms += known is not None and known.nnz == self._pattern.nnz
        elif not np.isfinite(matrix.data).all() and not self._given:
            matrix = forward_jacobian(function, x, lower, upper, rounding)  # it tries both ways
        if sp.issparse(matrix):
            matrix.eliminate_zeros()
            return matrix.toarray() if prefers_dense(x.size, matrix.nnz) else matrix
        return matrix

    def _adopt(self, pattern: Matrix) -> None:
        self._pattern, self._colours = pattern, patterns.colours(pattern)
        self._dense = self._colours.max() >= pattern.shape[1] / 2
        order = np.argsort(self._colours[pattern.indices], kind="stable")
        ends = np.bincount(self._colours[pattern.indices]).cumsum()
        self._groups = [group for group in np.split(order, ends[:-1]) if group.size]

    def _by_groups(self, moves: _Moves, lengths: Vector, rounding: float) -> Matrix:
        """The entries of the pattern. Columns that are lost in rounding get longer steps."""
        pattern = self._pattern
        rows, columns = row_indices(pattern), pattern.indices

        def changes(steps: Vector) -> Vector:
            found = np.zeros(pattern.nnz)
            for group in (group for group in self._groups if steps[columns[group]].any()):
                chosen = self._colours == self._colours[columns[group[0]]]
                found[group] = moves.change(steps * chosen)[rows[group]]
            return found

        def any_in_column(marked: Mask) -> Mask:
            return np.bincount(columns[marked], minlength=lengths.size) > 0

        steps, sizes = moves.steps(lengths), np.abs(moves.value)[rows]
        change, vague = changes(steps), steps != 0
        for _ in range(LENGTHENINGS):
            vague &= ~any_in_column(is_resolved(change, sizes, rounding))
            lengths = lengths * LONGER
            longer = changes(longer_steps := moves.steps(lengths) * vague)
            vague &= ~any_in_column(has_turned(longer, change, moves.value, rounding))
            change, steps = (
                np.where(vague[columns], longer, change),
                np.where(vague, longer_steps, steps),
            )
        slopes = change / np.where(steps, steps, 1.0)[columns]
        return with_data(pattern, slopes).copy()


def _misses(matrix: Matrix, moves: _Moves, lengths: Vector) -> bool:
    """Whether the Jacobian is wrong at first order. Curvature and noise vary with the step."""
    misses, wrong = [], np.ones(lengths.size, bool)
    for factor in (FURTHER, FURTHER**2):
        step = moves.steps(factor * lengths * np.abs(probe(lengths.size, 1)))
        misses.append((moves.change(step) - matrix @ step) / factor)
        wrong &= np.abs(misses[-1]) > MISMATCH * (abs(matrix) @ np.abs(step)) / factor
        if not wrong.any():
            return False
    return bool((wrong & (np.abs(misses[0] - misses[1]) <= AGREEING * np.abs(misses[1]))).any())
