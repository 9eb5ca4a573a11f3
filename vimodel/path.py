"""What ``Problem.trace`` returns."""

from typing import Any, NamedTuple

import numpy as np

from .data.storing import Stored
from .display.diagrams import draw_diagram
from .result import Result

# A default plot has a line for each entry up to so many, and otherwise shows the extremes.
LINES = 8


class Marks(NamedTuple):
    """The parameter's values at some events, and the position of the result nearest to each."""

    values: list[float]
    places: list[int]


class Path(Stored, list[Result]):
    """Certified results along a curve of answers, with the parameter's ``values`` at each.

    ``folds`` are its values where the path turns, and ``kinks`` where the active set changes.
    ``message`` says where the path ends, and why.

    >>> x, push = cp.Variable(value=-2.0), cp.Parameter(value=-3.0)
    >>> path = vi.Problem({x: x**3 - 3 * x - push}).trace(push, 3.0)
    >>> path.folds.round(6), float(path.values[-1])
    (array([ 2., -2.]), 3.0)
    """

    def __init__(
        self,
        results: list[Result],
        values: list[float],
        folds: Marks,
        kinks: Marks,
        name: str,
        message: str,
    ) -> None:
        super().__init__(results)
        self.values, self.message, self._name = np.array(values), message, name
        self.folds, self.kinks = np.array(folds.values), np.array(kinks.values)
        self._places = {"fold": folds.places, "kink": kinks.places}

    def plot(self, expression: Any = None, ax: Any = None) -> Any:
        """Draw an expression or a dual value against the parameter, and return the axes.

        By default it draws the entries of the answer or, if those are many, their extremes.
        """
        if expression is None:
            heights, names = np.array([np.ravel(result.x) for result in self]), self._entry_names()
        else:
            heights = np.array([np.ravel(result[expression]) for result in self])
            own = getattr(expression, "id", None)
            names = self._entry_names(own) if self and own in self[0]._names else []
        if heights.ndim > 1 and heights.shape[1] > LINES:
            heights = np.column_stack([heights.max(1), heights.min(1)])
            names = ["largest entry", "least entry"]
        return draw_diagram(self.values, heights, self._places, self._name, names, ax)

    def _entry_names(self, key: int | None = None) -> list[str]:
        """Those of one variable, or of all."""
        first = self[0] if self else None
        return [
            first._entry_name(own, entry)
            for own in (first._names if first else ())
            if first and key in (None, own)
            for entry in range(min(np.size(first._values[own]), LINES))
        ]

    def __repr__(self) -> str:
        lines = [f"{len(self)} points. {self.message}"]
        for name, values in (("folds", self.folds), ("kinks", self.kinks)):
            lines += [f"{name}: {np.array2string(values, 1000, 6, threshold=8)}"] * bool(
                values.size
            )
        return "\n".join(lines)
