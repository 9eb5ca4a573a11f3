"""The KKT lifting, and the way back from multipliers and normals to users' constraints."""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    EPS,
    SMALL_ORDER,
    Indices,
    Mask,
    Matrix,
    Vector,
    largest,
    magnitudes,
    padded,
    skew_coupling,
    to_dense,
    transposed,
)
from vimodel_backends.memo import Memo
from vimodel_backends.region import Region

from .iterate import Iterate
from .jacobian_sums import corner_sum
from .layout import Layout, batched, layout_of
from .model import Differencing, Model

# Bounds that cross by no more than this, relatively, are one bound written in two ways.
ROUNDING = 1e-13
# Writing an answer to a symmetric variable and reading it back changes it by less than this share.
STORED = 100 * EPS


class Lifted:
    """The paper's option [c]: F̃(x, ξ) = (F(x) + ∇g(x)ᵀξ, −g(x)) over a box and cones.

    The unknown lists x, the multipliers of the lifted rows, then those of the smooth ones.
    ``conflict`` lists constraints that contradict each other on their face, if there are any.
    """

    layout: Layout
    region: Region
    _jacobians: Memo
    _magnitudes: tuple[Memo, Memo]
    _stating: Memo
    limits: Vector

    def __init__(self, model: Model, previous: "Lifted | None" = None) -> None:
        self.model, self.primal = model, model.region.size
        self.affine = model.operator.affine and not model.smooth
        has_linear_rows = model.nonconvex.is_linear if model.nonconvex else not model.smooth
        self.has_constant_jacobian = model.operator.affine and has_linear_rows
        region, rows = model.region, model.rows
        if previous and previous.layout.fits(region, rows):
            self.layout, self._jacobians = previous.layout, previous._jacobians
            self._magnitudes = previous._magnitudes
        else:
            self.layout, self._jacobians = layout_of(region, rows), Memo()
            self._magnitudes = Memo(), Memo()
        self._linear = self.primal + self.layout.lifted.size
        self.size = self._linear + sum(part.count for part in model.smooth)
        self._offset = rows.offset[self.layout.lifted]
        self.conflict: list[str] = []
        if (
            previous
            and previous.model.region is region
            and previous.model.rows is rows
            and previous.size == self.size
            and not model.nonconvex
        ):
            self.region, self.conflict = previous.region, previous.conflict
            self.limits, self._stating = previous.limits, previous._stating
        else:
            self._stating = Memo()
            self.region = self._region()

    @cached_property
    def in_x(self) -> Mask:
        """Which entries of the unknown belong to x. The others are multipliers."""
        return np.arange(self.size) < self.primal

    @cached_property
    def is_declared(self) -> Mask:
        """Which entries are the user's own variables, and not added ones or multipliers."""
        declared = self.model.declared
        return np.arange(self.size) < (self.primal if declared is None else declared)

    @cached_property
    def is_kink(self) -> Mask:
        """Which entries stand for kinks."""
        count = self.model.kinks.count if self.model.kinks else 0
        return self.in_x & (np.arange(self.size) >= self.primal - count)

    def start(self) -> Vector:
        """The model's start with zero multipliers."""
        return np.concatenate([self.model.start, np.zeros(self.size - self.primal)])

    def starts_at(self, point: Vector) -> bool:
        """Whether the model's start is this point's x, but for the rounding of being stored."""
        x = point[: self.primal]
        return largest(x - self.model.start) <= STORED * largest(x)

    def value(self, point: Vector) -> Vector:
        """F̃."""
        value = self.model.operator.value(point[: self.primal])
        if self.size == self.primal:
            return value
        total = self.constraint_value(point)
        total[: self.primal] += value
        return total

    def jacobian(self, point: Vector, spend: Callable[[], Any], careful: bool = False) -> Matrix:
        """F̃′. ``spend`` is called for each evaluation of F that finite differences make."""
        differencing = Differencing(self.region.lower, self.region.upper, spend, careful)
        own = slice(self.primal)
        jacobian = self.model.operator.jacobian(point[own], differencing.part(own))
        if self.size == self.primal:
            return jacobian
        if self.affine:
            return self._jacobians.get(lambda: corner_sum(jacobian, self.layout.coupling), jacobian)
        is_small = self.size <= SMALL_ORDER
        of_constraints = self._dense_constraint_jacobian if is_small else self.constraint_jacobian
        if not self.has_constant_jacobian:
            return corner_sum(jacobian, of_constraints(point))
        (rows,), nonconvex = self.model.smooth, self.model.nonconvex
        assert nonconvex is not None
        parts = jacobian, rows.jacobian(point[own]), nonconvex.pushes(point[own])
        return self._jacobians.get(lambda: corner_sum(jacobian, of_constraints(point)), *parts)

    def magnitudes(self, jacobian: Matrix, mirrored: bool = False) -> Matrix:
        """|F̃′| or its transpose, which are kept for as long as the Jacobian is the same."""
        own = self._magnitudes[0].get(lambda: magnitudes(jacobian), jacobian)
        return self._magnitudes[1].get(lambda: transposed(own), own) if mirrored else own

    def summed(self, point: Vector) -> Vector:
        """The size of what each entry of F sums, where it was written as expressions, or zero."""
        sums = np.zeros(self.size)
        if self.model.terms:
            sums[: self.primal] = self.model.terms().value(point[: self.primal])
        return np.nan_to_num(sums, posinf=0.0)

    def constraint_value(self, point: Vector) -> Vector:
        """F̃ for F = 0."""
        value, x = np.zeros(self.size), point[: self.primal]
        if self.layout.coupling is not None:
            value[: self._linear] = self.layout.quick_coupling @ point[: self._linear]
            value[self.primal : self._linear] += self._offset
        for part, places in zip(self.model.smooth, self._smooth_places, strict=True):
            value[: self.primal] += part.force(x, point[places])
            value[places] = -part.value(x)
        return value

    def constraint_jacobian(self, point: Vector) -> Matrix:
        """F̃′ for F = 0."""
        x, size, coupling = point[: self.primal], self.size, self.layout.coupling
        total = sp.csr_array((size, size)) if coupling is None else padded(coupling, size, size)
        for part, places in zip(self.model.smooth, self._smooth_places, strict=True):
            slopes, first = part.jacobian(x), places.start
            if nonconvex := self.model.nonconvex:
                pushes = padded(nonconvex.pushes(x), part.count, first).T
                both = sp.block_array([[None, pushes], [-padded(slopes, part.count, first), None]])
                total = total + sp.csr_array(both)
            else:
                total = total + padded(skew_coupling(slopes, first), size, size)
        for part, places in zip(self.model.smooth, self._smooth_places, strict=True):
            total = corner_sum(part.hessian(x, point[places]), total)
        return total

    def _dense_constraint_jacobian(self, point: Vector) -> Vector:
        total, own = np.zeros((self.size, self.size)), slice(self.primal)
        if self.layout.coupling is not None:
            total[: self._linear, : self._linear] = self.layout.quick_coupling
        x, nonconvex = point[own], self.model.nonconvex
        for part, places in zip(self.model.smooth, self._smooth_places, strict=True):
            slopes = to_dense(part.jacobian(x))
            total[places, own] = -slopes
            total[own, places] = (to_dense(nonconvex.pushes(x)) if nonconvex else slopes).T
            hessian = to_dense(part.hessian(x, point[places]))
            total[: len(hessian), : len(hessian)] += hessian
        return total

    def pushes(self, point: Vector) -> Matrix:
        """For each multiplier, the direction of its force on x, as a row."""
        model, x = self.model, point[: self.primal]
        parts = [model.nonconvex.pushes] if model.nonconvex else [g.jacobian for g in model.smooth]
        return sp.vstack([model.rows.matrix[self.layout.lifted], *(f(x) for f in parts)], "csr")

    def smooth_multipliers(self, point: Vector) -> Vector:
        """Those of the rows that are not linear."""
        return point[self._linear :]

    def multipliers(self, point: Vector, normal: Vector) -> Vector:
        """The multiplier of every row of the model, then of every smooth inequality."""
        layout, rows = self.layout, self.model.rows
        if not rows.offset.size:
            return point[self._linear :].copy()
        duals = np.zeros(rows.offset.size)
        duals[layout.lifted] = point[self.primal : self._linear]
        duals[layout.members.rows] = normal[layout.members.columns] / layout.members.coefficients
        if (bounds := layout.bounds).rows.size:
            carrying = self.carrying(normal)[0]
            force = normal[bounds.columns[carrying]]
            duals[bounds.rows[carrying]] = force / bounds.coefficients[carrying]
        return np.append(duals, point[self._linear :])

    def carrying(self, normal: Vector) -> tuple[Indices, Indices]:
        """Among the bound rows, those that take a normal's force, and all that it presses on.

        Of several rows that state the same bound, the first takes all of its force.
        """
        columns = self.layout.bounds.columns
        pressed = np.flatnonzero(self._binding(normal[columns]))
        if not self.layout.repeats_bounds:
            return pressed, pressed
        return pressed[np.unique(columns[pressed], return_index=True)[1]], pressed

    def box(self, limits: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds, if the bound rows have these limits."""
        bounds, (lower, upper) = self.layout.bounds, self._declared()
        if not bounds.rows.size:
            return lower, upper
        above = (bounds.coefficients > 0) | self.model.rows.equal[bounds.rows]
        below = (bounds.coefficients < 0) | self.model.rows.equal[bounds.rows]
        np.minimum.at(upper, bounds.columns[above], limits[above])
        np.maximum.at(lower, bounds.columns[below], limits[below])
        touching = (lower > upper) & (lower - upper <= ROUNDING * np.abs(lower))
        upper[touching] = lower[touching]
        return lower, upper

    def box_rates(self, rates: Vector, touched: tuple[Mask, Mask]) -> tuple[Vector, Vector]:
        """How fast the ``touched`` lower and upper bounds move, if the bound rows have these rates.

        The others are infinite. Of several that state one bound, the one that tightens most counts.
        """
        bounds, sides = self.layout.bounds, []
        for sign, limit, own, on in zip(
            (-1.0, 1.0),
            (self.region.lower, self.region.upper),
            self._declared(),
            touched,
            strict=True,
        ):
            speeds, stating = np.where(own == limit, 0.0, np.inf), self._binding(np.full(1, sign))
            np.minimum.at(speeds, bounds.columns[stating], sign * rates[stating])
            sides.append(sign * np.where(on, speeds, np.inf))
        return sides[0], sides[1]

    def lets_go(self, ray: Vector, share: float) -> bool:
        """Whether x moves along a ray that no bound stops, nor a row by this share of its terms."""
        way, coupling = ray * self.in_x, self.layout.coupling
        if not way.any() or not np.array_equal(
            Region(self.region.lower, self.region.upper).escaping(way), way
        ):
            return False
        if coupling is None:
            return True
        rows = padded(coupling, self.size, self.size)
        broken = np.abs(self.region.escaping(-(rows @ way)))
        return bool((broken <= share * self.region.shared(magnitudes(rows) @ np.abs(way))).all())

    def marginals(self, pair: Iterate, solved: bool) -> Vector:
        """F plus every force on x but that of its bounds. Of an answer, the residual is dropped."""
        marginals = 0.0 - pair.normal if solved else pair.value.copy()
        for cone in self.region.cones:
            marginals[cone.indices] = 0.0 if solved else pair.force[cone.indices]
        return marginals[: self.primal]

    def name(self, entry: int) -> str:
        """The name of an entry of x, or of the constraint that a multiplier belongs to."""
        if entry < self.primal:
            return self.model.name(entry)
        if entry < self._linear:
            return self.model.rows.name(int(self.layout.lifted[entry - self.primal]))
        parts = zip(self.model.smooth, self._smooth_places, strict=True)
        return next(part.name(entry - rows.start) for part, rows in parts if entry < rows.stop)

    def row_name(self, entry: int) -> str:
        """The name of a row of F̃: a condition or a constraint."""
        if entry < self.primal and self.model.condition_name:
            return self.model.condition_name(entry)
        return self.name(entry)

    def bound_name(self, entry: int, side: float) -> str:
        """The name of what holds an entry of x from above (``side`` > 0) or from below."""
        if self.is_kink[entry]:
            return self.name(entry)
        bounds = self.layout.bounds
        rows = bounds.rows[(bounds.columns == entry) & self._binding(np.full(1, side))]
        rows = np.append(rows, self.layout.members.rows[self.layout.members.columns == entry])
        if rows.size:
            return self.model.rows.name(int(rows[0]))
        limit = (self.region.upper if side > 0 else self.region.lower)[entry]
        for cone in self.region.cones:
            for indices in cone.indices[(cone.indices == entry).any(axis=1)]:
                return f"the {cone.kind} set that holds {self.name(int(indices[0]))}"
        return f"the bound {self.name(entry)} {'<=' if side > 0 else '>='} {limit:.10g}"

    @cached_property
    def _smooth_places(self) -> list[slice]:
        ends = accumulate((part.count for part in self.model.smooth), initial=self._linear)
        return [slice(*pair) for pair in pairwise(ends)]

    def _declared(self) -> tuple[Vector, Vector]:
        """The bounds that no row states: those of the variables, and the multipliers' signs."""
        if self.size == self.primal:
            return self.model.region.lower.copy(), self.model.region.upper.copy()
        given, signs = self.model.region, np.where(self.layout.signed, 0.0, -np.inf)
        smooth = np.zeros(self.size - self._linear)
        if nonconvex := self.model.nonconvex:
            smooth[nonconvex.equal] = -np.inf
            for cone in nonconvex.cones:
                smooth[cone.indices] = -np.inf
        lower = np.concatenate([given.lower, signs, smooth])
        return lower, np.append(given.upper, np.full(self.size - self.primal, np.inf))

    def _binding(self, force: Vector) -> Mask:
        """Which bound rows define the side of the box that ``force`` presses on."""
        bounds, region = self.layout.bounds, self.region

        def stating() -> tuple[Mask, Mask, Mask]:
            room = 2 * ROUNDING * np.abs(self.limits)
            low, high = (
                np.abs(self.limits - side[bounds.columns]) <= room
                for side in (region.lower, region.upper)
            )
            return low, high, self.model.rows.equal[bounds.rows]

        low, high, equal = self._stating.get(stating, region)
        return ((force * bounds.coefficients > 0) | equal) & np.where(force > 0, high, low)

    def _region(self) -> Region:
        layout, rows, given = self.layout, self.model.rows, self.model.region
        self.limits = rows.offset[layout.bounds.rows] / layout.bounds.coefficients
        lower, upper = self.box(self.limits)
        moving = self.model.nonconvex.cones if self.model.nonconvex else ()
        duals = [cone.moved(self._linear + cone.indices).dual() for cone in moving]
        cones = batched([*given.cones, *layout.kept_cones, *layout.dual_cones, *duals])
        self.region = Region(lower, upper, cones)
        offsets = rows.offset[layout.void]
        broken = layout.void[(offsets < 0) | (rows.equal[layout.void] & (offsets != 0))]
        self.conflict = [rows.name(int(row)) for row in broken[:1]]
        for entry in np.flatnonzero(lower > upper)[:1]:
            self.conflict = [self.bound_name(int(entry), side) for side in (-1.0, 1.0)]
        return self.region
