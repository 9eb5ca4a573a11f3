"""The standard form: a cost, equations, bounds, and pairs of bounds of which one must be met.

Slacks follow the statement's own unknowns. Everything is scaled to be about 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Matrix, Vector, largest, probe, with_data

from ...autodiff.forms import Form, stack
from ...autodiff.program import Program
from ...autodiff.slopes import slopes_of
from ...reduction.scaling.equilibration import power_of_two
from .statement import Limited, Statement, singles, with_bounds

# The terms of a scaled row count as at least this large.
LEAST_TERMS = 1e-3
# A size below this share of the largest is only rounding.
NOISE = 1e-13


class Pairs(NamedTuple):
    """Each array has two rows, one for each bound: its unknown, its sign and its value.

    The sign is 1 for a lower bound, and −1 for an upper one.
    """

    entries: Indices
    signs: Vector
    bounds: Vector

    def distances(self, point: Vector) -> Vector:
        """From each bound."""
        return self.signs * (point[self.entries] - self.bounds)


class Slopes(NamedTuple):
    """Those of the cost, and of the equations."""

    gradient: Vector
    jacobian: Matrix


class Standard:
    """The statement's ``own`` unknowns are scaled by their sizes near the ``start``."""

    def __init__(self, given: Statement, start: Vector) -> None:
        given = with_bounds(given)
        self._given, self.own = given, given.graph.unknowns
        self.lower, self.upper = given.lower.copy(), given.upper.copy()
        self._slack_rows: list[Indices] = []
        self._slack_signs: list[Vector] = []
        self._forms: list[Form] = []
        self._add_rows(given.rows)
        self._add_pairs(given.paired, given.forces)
        self._compile(stack([given.cost, *self._forms]))
        self._scale(np.clip(start, self.lower[: self.own], self.upper[: self.own]))
        self.first_cost = float(np.nan_to_num(self.values(self.point(start))[0]))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.lower.size

    def point(self, own: Vector) -> Vector:
        """The scaled point for the statement's unknowns, with each slack as near as it may be."""
        point = np.clip(np.append(own, np.zeros(self.size - self.own)) / self.units, *self.box)
        point[self.own :] = 0.0
        point[self.own :] = np.nan_to_num(self.values(point)[1])[self._rows_of] * self._signs
        return np.clip(point, *self.box)

    def unscaled(self, point: Vector) -> Vector:
        """The statement's unknowns."""
        return (point * self.units)[: self.own]

    @property
    def box(self) -> tuple[Vector, Vector]:
        """The lower and the upper bounds."""
        return self.lower, self.upper

    def values(self, point: Vector) -> tuple[float, Vector]:
        """The cost and the equations."""
        found = self._outputs(self.unscaled(point)) * self._weights
        slacks = np.bincount(self._rows_of, self._signs * point[self.own :], self.count)
        return float(found[0]), found[1:] - slacks

    def cost(self, point: Vector) -> float:
        """In the statement's units."""
        return self.values(point)[0] / self._weights[0]

    def slopes(self, point: Vector) -> Slopes:
        """The Jacobian has the same pattern at every point."""
        entries = self._first(self.unscaled(point)) * self._first_factors
        own = self._of_cost
        gradient = np.bincount(self._first_places[1][:own], entries[:own], self.size)
        data = np.append(entries[own:], -self._signs)[self.pattern.data]
        return Slopes(gradient.astype(float, copy=False), with_data(self.pattern, data))

    def curvatures(self, point: Vector, multipliers: Vector) -> Vector:
        """The entries of the Lagrangian's Hessian at ``curved``, on and above its diagonal."""
        weights = np.append(1.0, multipliers) * self._weights
        self._second.load(self._given.data | {self._multipliers: weights})
        return self._second(self.unscaled(point)) * self._second_factors

    def _add_rows(self, rows: Limited) -> Indices:
        """Return the slack of each, or −1 for an equation."""
        first, is_equation = sum(form.size for form in self._forms), rows.lower == rows.upper
        self._forms.append(rows.form + Form.constant(np.where(is_equation, -rows.lower, 0.0)))
        slacks, own = np.full(rows.form.size, -1), np.flatnonzero(~is_equation)
        slacks[own] = self._add_slacks(first + own, 1.0, rows.lower[own], rows.upper[own])
        return slacks

    def _add_slacks(self, rows: Indices, sign: float, lower: Vector, upper: Vector) -> Indices:
        self._slack_rows.append(rows)
        self._slack_signs.append(np.full(rows.size, sign))
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return np.arange(self.size - rows.size, self.size)

    def _add_pairs(self, paired: Limited, forces: Form) -> None:
        """A force is the difference of two slacks, which complement the two limits."""
        entries, columns, weights = singles(paired.form, self.own)
        is_bare = (weights == 1) & (paired.form.offset[entries] == 0)
        entries, columns = entries[is_bare], columns[is_bare]
        np.maximum.at(self.lower, columns, paired.lower[entries])
        np.minimum.at(self.upper, columns, paired.upper[entries])
        unknowns = np.full(forces.size, -1)
        is_own = np.ones(entries.size, bool)  # no other bound is tighter than a limit of the pair
        for limits, box in ((paired.lower, self.lower), (paired.upper, self.upper)):
            is_own &= np.isinf(limits[entries]) | (limits[entries] == box[columns])
        unknowns[entries[is_own]] = columns[is_own]
        is_free = np.isinf(paired.lower) & np.isinf(paired.upper)
        others = np.flatnonzero((unknowns < 0) & ~is_free)
        unknowns[others] = self._add_rows(paired.take(others))
        live = np.flatnonzero(paired.lower < paired.upper)
        first, parts = sum(form.size for form in self._forms), []
        self._forms.append(forces.take(live))
        for sign, limits in ((1.0, paired.lower[live]), (-1.0, paired.upper[live])):
            own = np.flatnonzero(np.isfinite(limits))
            zeros, ones = np.zeros(own.size), np.ones(own.size)
            slacks = self._add_slacks(first + own, sign, zeros, np.inf * ones)
            parts.append([[unknowns[live][own], slacks], [sign * ones, ones], [limits[own], zeros]])
        places, signs, bounds = np.concatenate(parts, axis=2)
        self.pairs = Pairs(places.astype(np.intp), signs, bounds)

    def _compile(self, outputs: Form) -> None:
        graph, unknowns = self._given.graph, np.arange(self.own)
        self._rows_of: Indices = np.concatenate(self._slack_rows)
        self._signs: Vector = np.concatenate(self._slack_signs)
        self.count = outputs.size - 1
        rows, columns, first = slopes_of(graph, outputs, unknowns, np.inf)
        self._first_places, self._of_cost = (rows, columns), int(np.count_nonzero(rows == 0))
        self._is_curved = is_curved = graph.varies(first)
        self.is_affine, self.has_linear_cost = (
            not is_curved[rows > 0].any(),
            not is_curved[rows == 0].any(),
        )
        gradient, self._multipliers = graph.weighted_gradient(outputs)
        above, beside, second = slopes_of(graph, gradient, unknowns, np.inf)
        upper = np.flatnonzero(above <= beside)
        self.curved = above[upper], beside[upper]
        forms = outputs, first, second.take(upper)
        self._outputs, self._first, self._second = (Program(graph, form) for form in forms)
        self._outputs.load(self._given.data)
        self._first.load(self._given.data)
        places = (
            np.append(rows[self._of_cost :] - 1, self._rows_of),
            np.append(columns[self._of_cost :], np.arange(self.own, self.size)),
        )
        self.pattern = sp.csr_array((np.arange(places[0].size), places), (self.count, self.size))

    def _sizes(self, start: Vector) -> Vector:
        """Each unknown's own size or, if that is more, the least at which it would rival a row.

        Constant slopes come first, since one that varies may all but vanish at the start.
        """
        (rows, columns), sizes = self._first_places, np.abs(start)
        slopes = np.nan_to_num(np.abs(self._first(start)), posinf=0.0) * (rows > 0)
        limits = np.zeros(1 + self.count)
        for side in self.box:
            np.maximum.at(
                limits, 1 + self._rows_of, np.nan_to_num(np.abs(side[self.own :]), posinf=0)
            )
        constants = np.nan_to_num(np.abs(self._outputs(start)), posinf=0.0) + limits
        is_known = np.zeros(self.own, bool)
        for is_trusted in (~self._is_curved, np.ones(rows.size, bool)):
            while True:  # each round reaches unknowns whose rows have held only zeros
                terms = constants + np.bincount(rows, slopes * sizes[columns], constants.size)
                ratios = terms[rows] / slopes
                is_rival = (ratios > NOISE * largest(sizes)) & (ratios < np.inf)
                rivals = np.full(self.own, np.inf)
                np.minimum.at(rivals, columns[is_rival], ratios[is_rival])
                is_new = np.isin(np.arange(self.own), columns[is_rival & is_trusted]) & ~is_known
                if not is_new.any():
                    break
                sizes, is_known = (
                    np.where(is_new, np.maximum(sizes, rivals), sizes),
                    is_known | is_new,
                )
        widths = (self.upper - self.lower)[: self.own]
        sizes = np.where(
            sizes > NOISE * largest(sizes), sizes, np.where(widths < np.inf, widths, 1.0)
        )
        return np.where(widths > 0, np.minimum(sizes, widths), 1.0)

    def _scale(self, start: Vector) -> None:
        """Each row's largest term is 1, at the start or beside it. Factors are powers of two."""
        (rows, columns), sizes = self._first_places, power_of_two(self._sizes(start))
        lower, upper = self.lower[: self.own], self.upper[: self.own]
        step = sizes * np.abs(probe(self.own)) / 10
        beside = np.clip(np.where(start + step < upper, start + step, start - step), lower, upper)
        slopes = [np.nan_to_num(np.abs(self._first(at)), posinf=0.0) for at in (beside, start)]
        terms = np.zeros(1 + self.count)
        np.maximum.at(terms, rows, np.clip(slopes[1], slopes[0], 10 * slopes[0]) * sizes[columns])
        self._weights = 1 / power_of_two(np.where(terms > 0, terms, 1.0))
        self.units = np.append(sizes, 1 / self._weights[1:][self._rows_of])
        self._first_factors = self._weights[rows] * sizes[columns]
        self._second_factors = sizes[self.curved[0]] * sizes[self.curved[1]]
        self.lower, self.upper = self.lower / self.units, self.upper / self.units
        self.pairs = self.pairs._replace(bounds=self.pairs.bounds / self.units[self.pairs.entries])

    def violation(self, point: Vector) -> float:
        """The largest residual of an equation, as a share of its terms. NaN counts as infinite."""
        cost, residuals = self.values(point)
        jacobian = self.slopes(point).jacobian
        sizes = with_data(jacobian, np.nan_to_num(np.abs(jacobian.data), posinf=0.0))
        worst = largest(residuals / (sizes @ np.abs(point) + LEAST_TERMS))
        return worst if np.isfinite(cost + worst) else np.inf
