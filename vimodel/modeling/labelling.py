"""``vi.variable``: a CVXPY variable whose axes have labels."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from ..data import inputs
from ..data.labels import check_order, is_labelled
from ..errors import ModelError
from .expressions.labelled import set_axes


def variable(*labels: Iterable[Any], **attributes: Any) -> cp.Variable:
    """A ``cp.Variable`` with one axis for each list of labels, and with CVXPY's ``attributes``.

    Messages, printing and ``to_frame`` show the labels. It is still indexed by position.

    >>> price = vi.variable(["DE", "FR"], name="price", nonneg=True)
    >>> vi.Problem({price: price - [30, 40]}, [price[1] <= 35])
    Problem, each variable with its operator
      price ([DE, FR]) >= 0: price - [30, 40]
    subject to
      price[FR] <= 35
    """
    if "shape" in attributes:
        raise ModelError("The labels give the variable its shape, so leave out shape=.")
    axes = [_axis(given, position) for position, given in enumerate(labels)]
    if "value" in attributes:
        attributes["value"] = _by_position(attributes["value"], "value", axes)
    if isinstance(attributes.get("bounds"), list | tuple):
        attributes["bounds"] = [_by_position(side, "bounds", axes) for side in attributes["bounds"]]
    shape = tuple(map(len, axes))
    try:
        leaf = cp.Variable(shape, **attributes)
    except (TypeError, ValueError) as error:
        raise ModelError(f"CVXPY refuses this variable of shape {shape}: {error}") from error
    set_axes(leaf, axes)
    return leaf


def _axis(given: Any, position: int) -> list[Any]:
    what = f"The labels of axis {position}"
    if isinstance(given, str | bytes):
        raise ModelError(
            f"{what} must be a list, not the string {given!r}. For a name, write name={given!r}."
        )
    if isinstance(given, int | np.integer):
        raise ModelError(f"{what} must be a list, not a number. Write range({given}).")
    if isinstance(given, set | frozenset):
        raise ModelError(f"{what} are a set, which has no order. Pass a sorted list.")
    is_flat = isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1
    if not is_flat or isinstance(given, cp.Expression):
        raise ModelError(f"{what} must be a flat list, not this {type(given).__name__}.")
    axis = list(given)
    if not axis:
        raise ModelError(f"{what} are empty. An axis needs at least one.")
    try:
        counts = Counter(axis)
    except TypeError as error:
        raise ModelError(
            f"{what} must be hashable, as strings, numbers and tuples are: {error}. "
            "Pass each axis as an argument of its own."
        ) from None
    if len(counts) < len(axis):
        raise ModelError(f"{what} must differ, but {counts.most_common(1)[0][0]} is repeated.")
    return axis


def _by_position(data: Any, name: str, axes: list[list[Any]]) -> Any:
    """A pandas object as an array, once its labels have been checked. Anything else as it is."""
    if not is_labelled(data):
        return data
    check_order(data, name, axes, "the variable")
    return inputs.real_array(data, name)
