"""What ``print`` and notebooks show of a model or a set. It is ASCII, but for users' own names."""

import html
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

# A list shows so many items, and an array so many numbers.
ITEMS, NUMBERS = 12, 6


class Shown:
    """A class whose ``_lines`` are its text."""

    def _lines(self) -> list[str]:
        return [f"{type(self).__name__}()"]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def some(items: Sequence[Any], lines: Callable[[Any], list[str]]) -> list[str]:
    """The lines of the first few items, indented."""
    shown = [line for item in items[:ITEMS] for line in lines(item)]
    more = [f"... and {len(items) - ITEMS} more"] * (len(items) > ITEMS)
    return [f"  {line}" for line in shown + more]


def numbers(value: Any) -> str:
    """A number, a small array, or else an array's shape."""
    shape = np.shape(value)
    if np.prod(shape) > NUMBERS:
        return f"<{'x'.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'numbers'}>"
    if isinstance(value, LinearOperator):
        return "<operator>"
    array = value.toarray() if sp.issparse(value) else np.asarray(value)
    if not shape:
        return f"{array.item():.10g}"
    return f"[{', '.join(map(numbers, np.asarray(array)))}]"


def called(function: Any) -> str:
    """The name of a Python function."""
    name = getattr(function, "__name__", type(function).__name__)
    return "function" if name == "<lambda>" else name
