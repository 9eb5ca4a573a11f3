"""The smooth piece of an expression that holds at a point, and the kinks that the point is on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Indices, Matrix, Vector

from ...errors import ModelError
from .atoms import differentiated_arguments, reduced_entries, rule_for, with_arguments
from .values import Values
from .walking import Fold, Given, quoted

PIECEWISE_LINEAR = ("abs", "norm1", "norm_inf", "maximum", "minimum", "max", "min", "sum_largest")


class Kink(NamedTuple):
    """An atom at a kink. It has a derivative only if the entries of ``gaps`` stay at zero."""

    atom: Any
    gaps: Any


class Pieces:
    """Replaces each piecewise-linear atom that ``varies`` by its linear piece at a point.

    ``values`` are those at the point. ``blurred`` are those within its error, and tell a tie.
    """

    def __init__(self, varies: Callable[[Any], bool], values: Values, blurred: Values) -> None:
        self._varies, self._values, self._blurred = varies, values, blurred
        self.kinks: list[Kink] = []
        self.smooth = Fold(self._piece, self._operands)

    def _operands(self, node: Any) -> list[Any]:
        if not self._varies(node):
            return []
        return [node.expression] if isinstance(node, Given) else differentiated_arguments(node)

    def _piece(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, Given) and args:
            return args[0]
        if not (node.args and self._varies(node)):
            return node
        if is_kind(node, *PIECEWISE_LINEAR):
            slopes, gaps = _linear_piece(node, *self._entries(node))
            self._note(node, gaps, args)
            return internals.memorised(cp.reshape(_times(slopes, args), node.shape, order="C"))
        if is_kind(node, "Table"):
            self._note_knots(node, args[0])
        elif rule_for(node) is None:
            raise ModelError(
                f"The atom {type(node).__name__} in {quoted(node)} cannot be differentiated. "
                "Take the sensitivity of its argument, or difference its values at two results."
            )
        if is_kind(node, "Pnorm") and internals.exponent(node) > 1:
            self._note(node, _apex_gaps(node, *self._entries(node)), args)
        is_same = all(new is old for new, old in zip(args, self._operands(node), strict=True))
        return node if is_same else with_arguments(node, args)

    def _entries(self, node: Any) -> tuple[Vector, Vector]:
        """The entries of all arguments, and their errors."""
        here, near = (
            np.concatenate([values(argument) for argument in node.args], axis=None)
            for values in (self._values, self._blurred)
        )
        with np.errstate(invalid="ignore"):
            return here, np.nan_to_num(np.abs(near - here))

    def _note_knots(self, table: Any, x: Any) -> None:
        """The tape has a table's slopes between its knots."""
        here, near = (values(table.args[0]).ravel() for values in (self._values, self._blurred))
        knots = self._values(table.args[1])
        is_near = np.abs(here[:, None] - knots) <= np.abs(near - here)[:, None]
        if (is_near[:, 1:] & (np.diff(knots) == 0)).any():
            raise ModelError(
                f"The answer is on a riser of {quoted(table)}, whose value there does not follow "
                "from its argument. Write this expression with the variables that it equals."
            )
        on_knots = np.flatnonzero(is_near.any(axis=1))[:, None]
        self._note(table, _rows(on_knots, np.ones(on_knots.shape), here.size), [x])

    def _note(self, node: Any, gaps: Matrix, args: list[Any]) -> None:
        if gaps.shape[0]:
            self.kinks.append(Kink(node, _times(gaps, args)))


def _times(matrix: Matrix, args: list[Any]) -> Any:
    return cp.Constant(matrix) @ cp.hstack([cp.vec(argument, order="C") for argument in args])


def _linear_piece(node: Any, entries: Vector, errors: Vector) -> tuple[Matrix, Matrix]:
    """An atom's slopes by the entries of its arguments, and the gaps between those that tie.

    Up to its sign, each of these atoms sums the greatest few of some signed entries.
    """
    if is_kind(node, "norm1"):
        slopes, gaps = _magnitudes(entries, errors)
        groups = reduced_entries(node)
        return _rows(groups, np.ones(groups.shape), entries.size) @ slopes, gaps
    if is_kind(node, "abs"):
        return _magnitudes(entries, errors)
    groups = _rivals(node) if is_kind(node, "maximum", "minimum") else reduced_entries(node)
    sense = -1.0 if is_kind(node, "minimum", "min") else 1.0
    signs = np.full(groups.shape, sense)
    if is_kind(node, "norm_inf"):
        groups, signs = np.hstack([groups, groups]), np.hstack([signs, -signs])
    count = internals.largest_count(node) if is_kind(node, "sum_largest") else 1
    order = np.argsort(-signs * entries[groups], axis=1, kind="stable")
    groups, signs = (np.take_along_axis(part, order, axis=1) for part in (groups, signs))
    shares = np.clip(count - np.arange(groups.shape[1]), 0, 1)
    cuts = np.flatnonzero(np.diff(shares)).tolist()
    ties = [_ties(groups, signs, last, entries, errors) for last in cuts]
    gaps = sp.vstack([sp.csr_array((0, entries.size)), *ties], format="csr")
    return _rows(groups, sense * signs * shares, entries.size), gaps


def _magnitudes(entries: Vector, errors: Vector) -> tuple[Matrix, Matrix]:
    places = np.arange(entries.size)[:, None]
    zeros = places[np.abs(entries) <= errors]
    slopes = _rows(places, np.sign(entries)[:, None], entries.size)
    return slopes, _rows(zeros, np.ones(zeros.shape), entries.size)


def _rivals(node: Any) -> Indices:
    """For each entry of an entrywise atom, the entry of each argument that it compares."""
    columns, first = [], 0
    for argument in node.args:
        places = first + np.arange(argument.size).reshape(argument.shape)
        columns.append(np.broadcast_to(places, node.shape).ravel())
        first += argument.size
    return np.column_stack(columns)


def _ties(groups: Indices, signs: Vector, last: int, entries: Vector, errors: Vector) -> Matrix:
    """Where sorted entries tie across the cut after ``last``, their differences from that one."""
    signed, slack = signs * entries[groups], errors[groups]
    with np.errstate(invalid="ignore"):
        is_tied = np.abs(signed - signed[:, [last]]) <= slack + slack[:, [last]]
    is_tied &= is_tied[:, last + 1 :].any(axis=1, keepdims=True)
    is_tied[:, last] = False
    rows, columns = np.nonzero(is_tied)
    pairs = np.column_stack([groups[rows, columns], groups[rows, last]])
    return _rows(pairs, np.column_stack([signs[rows, columns], -signs[rows, last]]), entries.size)


def _apex_gaps(norm: Any, entries: Vector, errors: Vector) -> Matrix:
    """The entries of the vectors whose norm is zero."""
    groups = reduced_entries(norm)
    zeros = groups[(np.abs(entries) <= errors)[groups].all(axis=1)].reshape(-1, 1)
    return _rows(zeros, np.ones(zeros.shape), entries.size)


def _rows(columns: Indices, weights: Vector, width: int) -> Matrix:
    """The matrix whose rows have these weights in these columns. It stores no zero."""
    rows, places = np.nonzero(weights)
    entries = weights[rows, places], (rows, columns[rows, places])
    return sp.csr_array(entries, shape=(len(columns), width))
