"""Collects the blocks of a ``vi.sets`` set into a flat region with rows."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import Cone, Oracle
from vimodel_backends.linalg.matrices import Indices, Matrix, Vector
from vimodel_backends.region import Region

from ..data import labels
from ..reduction.domain_errors import DomainErrors
from ..reduction.model import Model, Rows, SmoothRows


class Assembly:
    """Sets add their blocks in order. With ``project``, balls and simplices become projections."""

    def __init__(
        self, start: Vector, project: bool, dense_limit: float, errors: DomainErrors
    ) -> None:
        self._start, self._project, self.dense_limit = start.ravel(), project, dense_limit
        self.errors, self.place = errors, ""
        self.projected_simplices: list[Indices] = []
        self.size = 0
        self.projectable = False
        self.smooth: list[SmoothRows] = []
        self.labels: list[labels.Labels] = []
        self._used = 0
        self._whole: Rows | None = None
        self._bounds: list[tuple[Vector, Vector]] = []
        self._bases: list[Matrix | int] = []
        self._cones: list[Cone] = []
        self._row_cones: list[Cone] = []
        self._entries: list[tuple[Indices, Indices, Vector]] = []
        self._offsets: list[Vector] = [np.zeros(0)]
        self._equal: list[Any] = [np.zeros(0, bool)]
        self._first_rows = [0]
        self._labels: list[tuple[str, list[Any] | None]] = []
        self._reported: list[tuple[bool, Indices]] = []

    def next_start(self, shape: tuple[int, ...]) -> Vector:
        """The entries of x0 that the next block covers."""
        return self._start[self._used : self._used + math.prod(shape)]

    def add_labels(self, new: list[labels.Labels]) -> None:
        """Take the labels that a set gives the next block."""
        self.labels += self.label_check()(new)

    def label_check(self) -> Callable[[list[labels.Labels]], list[labels.Labels]]:
        """Checks the labels of what a function on the next block returns."""
        first = self._used
        return lambda new: labels.agreeing(labels.shifted(new, first), self.labels)

    def add_block(
        self, shape: tuple[int, ...], lower: Any = -np.inf, upper: Any = np.inf, basis: Any = None
    ) -> Indices:
        """Take the next entries of x, and return their coordinates in the flat vector."""
        entries = math.prod(shape)
        size = entries if basis is None else basis.shape[1]
        self._bounds.append((np.full(size, lower, float), np.full(size, upper, float)))
        self._bases.append(size if basis is None else basis)
        self._used, self.size = self._used + entries, self.size + size
        return np.arange(self.size - size, self.size)

    def add_cone(self, cone: Cone) -> None:
        """Keep a block in a cone."""
        self._cones.append(cone)

    def add_projection(self, block: Indices, project: Callable[[Vector], Vector]) -> None:
        """Keep a block in a set that the user projects on."""
        self.add_cone(Oracle(block[None], project))

    def offer_projection(self, block: Indices, project: Callable[[Vector], Vector]) -> bool:
        """Take a set's own projection if projections are wanted, and say whether it was taken."""
        self.projectable = True
        if self._project:
            self.add_cone(Oracle(block[None], project, trusted=True))
        return self._project

    def add_rows(
        self,
        block: Indices,
        matrix: Matrix,
        offset: Any,
        label: str,
        equal: bool = False,
        cone: Callable[[Indices], Cone] | None = None,
        reported: bool = False,
        names: list[Any] | None = None,
    ) -> None:
        """Constrain ``offset − matrix @ x[block]``. A {} in ``label`` is a row or its name."""
        entries, first = sp.coo_array(matrix), self._first_rows[-1]
        rows = np.arange(first, first + len(offset))
        self._entries.append((entries.row + first, block[entries.col], entries.data))
        self._offsets.append(np.asarray(offset, float))
        self._equal.append(np.full(rows.size, equal))
        self._first_rows.append(first + rows.size)
        self._labels.append((label + self.place, names))
        if cone:
            self._row_cones.append(cone(rows[None]))
        if reported:
            self._reported.append((False, rows))

    def add_model(self, model: Model) -> None:
        """Make a model's set the only block."""
        self.add_block((model.region.size,), model.region.lower, model.region.upper)
        self._cones += model.region.cones
        self._whole = model.rows
        self._first_rows.append(count := model.rows.offset.size)
        self._reported.append((False, np.arange(count)))
        for rows in model.smooth:
            self.add_smooth(rows)

    def add_smooth(self, rows: SmoothRows) -> None:
        """Add nonlinear inequalities."""
        first = sum(earlier.count for earlier in self.smooth)
        self._reported.append((True, np.arange(first, first + rows.count)))
        self.smooth.append(rows)

    def region(self) -> Region:
        """The bounds and cones of all blocks."""
        lower, upper = (np.concatenate(side) for side in zip(*self._bounds, strict=True))
        return Region(lower, upper, tuple(self._cones))

    def rows(self) -> Rows:
        """The linear constraints of all blocks."""
        if not self._entries:
            return self._whole or Rows.none(self.size)
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sp.csr_array((values, (rows, columns)), shape=(self._first_rows[-1], self.size))
        matrix.eliminate_zeros()
        offset, equal = np.concatenate(self._offsets), np.concatenate(self._equal)
        return Rows(matrix, offset, equal, tuple(self._row_cones), self._row_name)

    def basis(self) -> Matrix:
        """The map from the flat vector to the entries of x, or None if it is the identity."""
        if self.size == self._used:
            return None
        parts = [sp.eye_array(part) if isinstance(part, int) else part for part in self._bases]
        return sp.csr_array(sp.block_diag(parts))

    def reported(self, multipliers: Vector) -> Vector:
        """Of the multipliers of all rows, then all inequalities, those that users get to see."""
        parts = [multipliers[rows + self._first_rows[-1] * late] for late, rows in self._reported]
        return np.concatenate([np.zeros(0), *parts])

    def _row_name(self, row: int) -> str:
        group = bisect.bisect_right(self._first_rows, row) - 1
        (label, names), own = self._labels[group], row - self._first_rows[group]
        return label.format(names[own] if names else own)
