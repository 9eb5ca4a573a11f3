"""What linear constraints alone settle (Andersen and Andersen, 1995), and their multipliers.

The usual reductions that read an objective do not hold for a variational inequality.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    EPS,
    Indices,
    Mask,
    Matrix,
    Vector,
    magnitudes,
    probe,
    row_indices,
    row_maxima,
    with_data,
)

ROUNDS = 20
# Two sums are equal if they differ by this share of their terms.
EQUAL = 16 * EPS
# A variable that other rows share is taken out only through this share of its row's largest entry.
PIVOT = 1e-2
# A forcing row's multiplier may be any large number. At the very least one, a bound that cannot be
# left would have no force, and pass for a kink. So it is this share larger.
FIRM = 1e-8


class Contradiction(Exception):
    """The rows cannot hold. The diagnosis of the whole model will say why."""


class Step(NamedTuple):
    """Entries of removed rows. Each row takes the least multiplier that balances its unknowns.

    That multiplier has the sign ``side``, or any sign if that is 0. It is zero unless the unknown
    is at ``limits``, where those are given.
    """

    rows: Indices
    columns: Indices
    coefficients: Vector
    side: float
    limits: Vector | None = None


class RowReductions:
    """Of ``matrix @ x ≤ offset``, with equality where ``equal``, and x between the bounds.

    Rows that are not ``alive`` are gone, and ``counts`` says why.
    """

    def __init__(
        self, matrix: Matrix, offset: Vector, equal: Mask, lower: Vector, upper: Vector
    ) -> None:
        self.matrix, self.offset, self.equal = matrix, offset, equal
        self.lower, self.upper, self.alive = lower.copy(), upper.copy(), np.ones(offset.size, bool)
        self.counts = dict.fromkeys(("empty", "single", "forcing", "repeated"), 0)
        self._steps: list[Step] = []
        self._rows, self._sizes = row_indices(matrix), magnitudes(matrix)
        for _ in range(ROUNDS):
            if not self._round():
                break
        self._drop_repeats()

    @property
    def fixed(self) -> Mask:
        """The unknowns that have only one value."""
        return self.lower == self.upper

    def definitions(self, links: Vector, own: Mask) -> tuple[Indices, Indices, Vector]:
        """Remove equations that each define a variable, and return them, those, and the pivots.

        An unknown has so many ``links`` to others in F′, and maybe a slope of its ``own``. Putting
        its definition in its place must add no entries, and its bounds must hold of themselves.
        """
        rows, columns, data, rest, _ = self._entries()
        count, size = self.offset.size, self.lower.size
        others = np.bincount(rows, minlength=count)[rows] - 1
        shared = np.bincount(columns, minlength=size)[columns] - 1
        degree = links[columns] + 2 * shared
        added = (others - 1) * degree + (others**2 - 1) * own[columns] - 2 * (others + 1)
        large = (
            np.abs(data) >= PIVOT * row_maxima(self._sizes, np.where(self.fixed, 0.0, 1.0))[rows]
        )
        least, most = (self._others_sum(rows, ends) for ends in self._extremes(columns, data))
        low, high = np.sort([(rest[rows] - most) / data, (rest[rows] - least) / data], axis=0)
        free = (low >= self.lower[columns]) & (high <= self.upper[columns])
        # Taking out a bounded variable that other rows share saves little, and can jam a barrier.
        free &= (shared == 0) | (np.isinf(self.lower) & np.isinf(self.upper))[columns]
        good = np.flatnonzero(self.equal[rows] & (added <= 0) & (large | (shared == 0)) & free)
        good = good[np.argsort(added[good], kind="stable")]
        for key in (rows, columns):
            good = good[np.sort(np.unique(key[good], return_index=True)[1])]
        # No definition may read another's variable. Of two that clash, the later in a shuffle goes.
        rank, owner = np.full(count, np.nan), np.full(size, np.nan)
        rank[rows[good]] = owner[columns[good]] = np.random.default_rng(0).permutation(good.size)
        clash = np.abs(rank[rows] - owner[columns]) > 0
        good = good[~np.isin(rank[rows[good]], np.maximum(rank[rows], owner[columns])[clash])]
        self._remove(Step(rows[good], columns[good], data[good], 0.0))
        return rows[good], columns[good], data[good]

    def multipliers(self, known: Vector, x: Vector, value: Vector) -> Vector:
        """Those of all rows, from the ``known`` ones of the rows that are left and from F(x)."""
        duals = np.zeros(self.offset.size)
        duals[self.alive] = known
        for rows, columns, coefficients, side, limits in reversed(self._steps):
            wanted = -(value + self.matrix.T @ duals)[columns] / coefficients
            wanted = wanted if limits is None else wanted * (x[columns] == limits)
            if side:
                least = np.maximum(side * wanted, 0.0) + FIRM * np.abs(wanted) * (limits is None)
                np.maximum.at(needed := np.zeros(duals.size), rows, least)
                duals += side * needed
            else:
                duals[rows] = wanted
        return duals

    def _entries(self) -> tuple[Indices, Indices, Vector, Vector, Vector]:
        """The live entries, and each row's offset less its fixed part, with the size of that."""
        matrix, values = self.matrix, np.where(self.fixed, self.lower, 0.0)
        live = self.alive[self._rows] & ~self.fixed[matrix.indices]
        rest, terms = self.offset - matrix @ values, np.abs(self.offset) + self._sizes @ abs(values)
        return self._rows[live], matrix.indices[live], matrix.data[live], rest, terms

    def _extremes(self, columns: Indices, data: Vector) -> tuple[Vector, Vector]:
        ends = data * self.lower[columns], data * self.upper[columns]
        return np.minimum(*ends), np.maximum(*ends)

    def _others_sum(self, rows: Indices, terms: Vector) -> Vector:
        """For each entry, the sum of the others in its row. Infinite ones all have one sign."""
        endless = np.where(np.isinf(terms), np.sign(terms), 0.0)
        finite = np.where(endless, 0.0, terms)
        total, beyond = (np.bincount(rows, part)[rows] - part for part in (finite, endless))
        return np.where(beyond, np.copysign(np.inf, beyond), total)

    def _round(self) -> bool:
        rows, columns, data, rest, terms = self._entries()
        count, before = rest.size, np.count_nonzero(self.alive)
        lengths = np.bincount(rows, minlength=count)
        empty = self.alive & (lengths == 0)
        if (np.where(self.equal, np.abs(rest), -rest) > EQUAL * terms)[empty].any():
            raise Contradiction
        self.alive &= ~empty
        self.counts["empty"] += int(empty.sum())
        if (single := lengths[rows] == 1).any():
            own = rows[single]
            self._tighten(own, columns[single], data[single], rest[own], terms[own])
            return True
        for side, ends in zip((1.0, -1.0), self._extremes(columns, data), strict=True):
            reach, sizes = (np.bincount(rows, part, count) for part in (ends, np.abs(ends)))
            forcing = (np.abs(reach - rest) <= EQUAL * (terms + sizes)) & np.isfinite(reach)
            if (chosen := (forcing & (self.equal | (side > 0)))[rows]).any():
                step = Step(rows[chosen], columns[chosen], data[chosen], side)
                down, up = (step.columns[sign * step.coefficients > 0] for sign in (side, -side))
                if np.intersect1d(down, up).size:
                    raise Contradiction
                self.upper[down], self.lower[up] = self.lower[down], self.upper[up]
                self._remove(step, "forcing")
                break
        return bool(np.count_nonzero(self.alive) < before)

    def _tighten(
        self, rows: Indices, columns: Indices, data: Vector, rest: Vector, terms: Vector
    ) -> None:
        """Rows with one unknown become its bounds. The tightest on each side takes the force."""
        limits, room = rest / data, np.zeros(self.lower.size)
        np.maximum.at(room, columns, EQUAL * terms / np.abs(data))
        for sign, own, other in ((1.0, self.upper, self.lower), (-1.0, self.lower, self.upper)):
            near = np.abs(limits - other[columns]) <= room[columns]
            limits = np.where(near, other[columns], limits)
            facing = np.flatnonzero(self.equal[rows] | (sign * data > 0))
            facing = facing[np.argsort(sign * limits[facing], kind="stable")]
            best = facing[np.unique(columns[facing], return_index=True)[1]]
            best = best[sign * limits[best] < sign * own[columns[best]]]
            own[columns[best]] = limits[best]
            for side in (1.0, -1.0):
                part = best[side * sign * data[best] > 0]
                self._remove(Step(rows[part], columns[part], data[part], side, limits[part]))
        if (self.lower > self.upper).any():
            raise Contradiction
        self.alive[rows] = False
        self.counts["single"] += rows.size

    def _drop_repeats(self) -> None:
        """Of rows that are multiples of each other, keep an equation or the tightest."""
        rows, columns, data, rest, terms = self._entries()
        if not rows.size:
            return
        live = sp.csr_array((data, (rows, columns)), self.matrix.shape)
        first = np.append(live.data, 1.0)[live.indptr[:-1]]
        scale = np.where(self.equal, first, np.abs(first))
        unit, level = with_data(live, live.data / scale[rows]), rest / scale
        marks = (unit @ probe(live.shape[1])).astype(np.float32)
        order = np.lexsort([level, ~self.equal, marks])
        order = order[self.alive[order]]
        leaders = order[np.searchsorted(marks[order], marks[order])]
        later, leaders = order[order != leaders], leaders[order != leaders]
        if not later.size:
            return
        apart = abs(unit[later] - unit[leaders]) - EQUAL * abs(unit[later])
        slack, room = level[later] - level[leaders], EQUAL * (terms / np.abs(scale))[later]
        same = row_maxima(sp.csr_array(apart.maximum(0)), np.ones(live.shape[1])) == 0
        repeated = later[same & (np.where(self.equal[later], np.abs(slack), -slack) <= room)]
        self.alive[repeated], self.counts["repeated"] = False, repeated.size

    def _remove(self, step: Step, kind: str = "") -> None:
        if step.rows.size:
            self._steps.append(step)
            self.alive[step.rows] = False
        if kind:
            self.counts[kind] += np.unique(step.rows).size
