"""The labels that ``vi.variable`` leaves on a variable, and the names that they give."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ...data import inputs, labels
from ...display.showing import NUMBERS
from .naming import name_of

Axes = list[list[Any]]


def set_axes(variable: Any, axes: Axes) -> None:
    """Give a variable a list of labels for each axis."""
    internals.set_note(variable, "axes", axes)


def axes_of(node: Any) -> Axes:
    """The labels of each axis. It is empty for anything but a labelled variable."""
    return internals.note(node, "axes") or []


def constraint_axes(constraint: Any) -> Axes:
    """The labels of an entrywise constraint, if one side is a whole labelled variable."""
    if not internals.is_kind(constraint, "Inequality", "Equality", "NonNeg", "NonPos", "Zero"):
        return []
    sides = (side for side in constraint.args if side.shape == constraint.shape)
    return next(filter(None, map(axes_of, sides)), [])


def entry_name(variable: cp.Variable, position: int) -> str:
    """``price[FR, wind]``, or without labels ``price[1, 1]``, for a flat position."""
    if axes := axes_of(variable):
        return labels.entry(name_of(variable), position, axes)
    return inputs.subscript(name_of(variable), position, variable.shape)


def listing(axis: Sequence[Any]) -> str:
    """Some labels in brackets: all of a few, or else the first and the last."""
    shown = axis if len(axis) <= NUMBERS else [axis[0], "...", axis[-1]]
    return f"[{', '.join(map(str, shown))}]"


def labelled_key(key: Any, axes: Axes) -> str | None:
    """An index with labels in place of positions, or None for one that spans axes, as a mask."""
    parts = key if isinstance(key, tuple) else (key,)
    indexing = [part for part in parts if part is not None and part is not Ellipsis]
    texts, axis = [], 0
    for part in parts:
        if part is None:
            texts.append("None")
        elif part is Ellipsis:
            texts.append("...")
            axis += len(axes) - len(indexing)
        elif np.ndim(part) > 1 or isinstance(part, bool | np.bool_):
            return None
        else:
            texts.append(_selected(axes[axis], part))
            axis += 1
    return ", ".join(texts)


def _selected(axis: list[Any], part: Any) -> str:
    if isinstance(part, slice):
        return ":" if part == slice(None) else listing(axis[part])
    if np.ndim(part) == 0:
        return str(axis[int(part)])
    return listing([axis[position] for position in np.arange(len(axis))[np.asarray(part)]])
