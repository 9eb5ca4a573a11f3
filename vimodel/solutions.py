"""What ``Problem.solutions`` returns."""

from collections.abc import Iterable

import numpy as np

from .data.storing import Stored
from .display.showing import ITEMS
from .result import Result


class Solutions(Stored, list[Result]):
    """Distinct certified results. It is ``complete`` only with a proof that there are no others.

    ``message`` says how the search ended.

    >>> x = cp.Variable(bounds=[-1, 1])
    >>> found = vi.Problem({x: -x}).solutions()
    >>> [float(result.x) for result in found], found.complete
    ([-1.0, 0.0, 1.0], True)
    """

    def __init__(self, results: Iterable[Result], complete: bool, message: str) -> None:
        super().__init__(results)
        self.complete, self.message = complete, message

    def __repr__(self) -> str:
        points = [np.array2string(np.ravel(item.x), 1000, 6, threshold=8) for item in self[:ITEMS]]
        rest = [f"and {len(self) - ITEMS} more"] * (len(self) > ITEMS)
        return "\n  ".join([self.message, *points, *rest])
