"""The verdict on a point."""

import math
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Vector

from ..polish.correction import Newton
from ..polish.terms import Terms
from ..reduction.iterate import Iterate

# With this relative error, even a point that has a gap is not worth another solve.
AMPLE = 1e-10


@dataclass(frozen=True)
class Certificate:
    """The verdict on a primal-dual point, in the user's units.

    ``fault`` is an objection that more steps will hardly remove, and a ``final`` answer is one
    that they will hardly improve. ``relative_error`` is the largest error of an unknown over its
    size, and ``diverging`` is an unknown that Newton's method would take much further out.
    The verdict rests on ``newton``, and on the ``terms`` of the rows.
    """

    pair: Iterate
    passes: bool
    fault: str = ""
    final: bool = False
    error: Vector | None = None
    relative_error: float = math.nan
    diverging: int | None = None
    newton: Newton | None = None
    terms: Terms | None = None

    @property
    def unbounded(self) -> Indices:
        """The entries whose error cannot be bounded."""
        return np.isinf([] if self.error is None else self.error).nonzero()[0]
