"""Labelled data is read by position, so inputs that label the same thing must list it alike."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import ModelError


@dataclass(frozen=True)
class Labels:
    """The labels of a pandas object along one axis.

    ``axis`` is the axis that they index, counted from the last, and ``first`` where they begin.
    """

    name: str
    index: Any
    axis: int = -1
    first: int = 0


def of_matrix(data: Any, name: str) -> tuple[list[Labels], list[Labels]]:
    """The labels of a table's rows and those of its columns. A series is one row."""
    axes = _axes(data)
    if len(axes) < 2:
        return [], [Labels(name, index) for index in axes]
    return [Labels(f"the rows of {name}", axes[0])], [Labels(f"the columns of {name}", axes[1])]


def of_array(data: Any, name: str) -> list[Labels]:
    """The labels of something that is shaped as x is. A single row or column is a vector."""
    axes = [index for index in _axes(data) if len(index) > 1]
    return [Labels(name, index, axis - len(axes)) for axis, index in enumerate(axes)]


def of_rows(matrix: Any, offset: Any) -> list[Any] | None:
    """The labels of some constraints, from their table or their right-hand sides."""
    axes = _axes(matrix)[:-1] + _axes(offset)
    return list(axes[0]) if axes else None


def along(known: list[Labels], shape: tuple[int, ...]) -> list[list[Any]]:
    """For each axis of x, each entry's label or else its position. Empty if nothing is labelled."""
    sides = [axis for axis, side in enumerate(shape) if side > 1]
    found: list[list[Any]] = [list(range(side)) for side in shape] if known else []
    for item in reversed(known):  # so that those of x0 count most
        if -item.axis <= len(sides) and item.first + len(item.index) <= shape[sides[item.axis]]:
            found[sides[item.axis]][item.first : item.first + len(item.index)] = item.index
    return found


def entry(name: str, position: int, axes: list[list[Any]]) -> str:
    """``name[label, label]`` for a flat position."""
    places = np.unravel_index(position, [len(axis) for axis in axes])
    return f"{name}[{', '.join(str(a[k]) for a, k in zip(axes, places, strict=True))}]"


def shifted(labels: list[Labels], first: int) -> list[Labels]:
    """The same labels, for a block that begins at this entry."""
    return [replace(item, first=first) for item in labels]


def agreeing(labels: list[Labels], known: list[Labels] | None = None) -> list[Labels]:
    """The labels, unless one has the same as an earlier or a ``known`` one in another order."""
    for position, new in enumerate(labels):
        for old in (item for item in (known or []) + labels[:position] if item.axis == new.axis):
            short, long = sorted((old, new), key=lambda item: len(item.index))
            offset = short.first - long.first
            part = long.index[max(offset, 0) : max(offset + len(short.index), 0)]
            if len(part) != len(short.index) or part.equals(short.index):
                continue
            if set(part) == set(short.index) and list(part) != list(short.index):
                raise ModelError(
                    f"The labels of {old.name} and of {new.name} are the same, but in different "
                    "orders. Data is read by position, so reindex one to match the other."
                )
    return labels


def check_order(data: Any, name: str, axes: list[list[Any]], owner: str) -> None:
    """Refuse a pandas object that has the labels of ``axes`` in another order, or transposed."""
    import pandas as pd

    long = [pd.Index(axis) for axis in axes if len(axis) > 1]
    given = of_array(data, name)
    agreeing(given, [Labels(owner, index, axis - len(long)) for axis, index in enumerate(long)])
    own, found = list(map(set, long)), [set(item.index) for item in given]
    if found != own and found == own[::-1]:
        raise ModelError(
            f"The rows of {name} have the labels of the columns of {owner}. Data is read by "
            "position, so transpose it."
        )


def is_labelled(data: Any) -> bool:
    """Whether it is a pandas series or table."""
    return hasattr(data, "axes") and hasattr(data, "iloc")


def _axes(data: Any) -> list[Any]:
    return list(data.axes) if is_labelled(data) else []
