"""The point that is checked, with the multipliers that suit it best."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    diagonal,
    is_matrix_free,
    row_indices,
    sparse_part,
    times,
)
from vimodel_backends.work import Work

from ..diagnosis import residuals
from ..driver.outcome import Outcome
from ..polish.terms import CANCELLED, FEWEST_DIGITS, ROUGHLY_CANCELLED, Terms
from ..reduction.evaluation import VANISHED, Evaluator
from ..reduction.iterate import Iterate
from ..reduction.jacobian_sums import corner_sum
from ..reduction.lifting import Lifted
from ..reduction.scaling.equilibration import scaling_at
from ..reduction.scaling.factors import Scaling
from ..result import Stats, Status
from ..studies.affine import solve_affine
from .subject import Subject

# The step that estimates multipliers is this share of x, so that it meets only near constraints.
SHORT_STEP = 1e-4


class Point:
    """The user's values, which may break their bounds. A variable with none is nearest to zero.

    Only ``bare``, which has no multipliers, may be used unless F ``is_finite`` there.
    """

    def __init__(self, subject: Subject) -> None:
        self.lifted = lifted = Lifted(subject.model)
        self.work = Work(dense_limit=subject.dense_limit)
        self.evaluator = Evaluator(lifted, Stats(), self.work, careful=True)
        self._last = subject.last
        start, has_value = lifted.start(), np.zeros(lifted.size, bool)
        has_value[: lifted.primal] = subject.has_value
        is_added = lifted.in_x & ~lifted.is_declared
        start = np.where(has_value | is_added, start, lifted.region.clip(start))
        self.bare = self._pair(lifted.model.kinks.completed(start) if lifted.model.kinks else start)
        self.is_finite = bool(np.isfinite(self.bare.value).all())

    @cached_property
    def _is_last_point(self) -> bool:
        """Whether the last solve ended here, and the model has not changed."""
        last, lifted = self._last, self.lifted
        if not (last and _has_same_region(last, lifted) and lifted.starts_at(last.pair.point)):
            return False
        change = np.abs(self.evaluator.raw_value(last.pair.point) - last.pair.value)
        return bool((change <= VANISHED)[last.result.success | ~lifted.is_kink].all())

    @cached_property
    def is_last_answer(self) -> bool:
        """Whether that solve has certified it, to more than a ``tol``."""
        last = self._last
        return bool(last and np.isfinite(last.error).any() and self._is_last_point)

    @cached_property
    def pair(self) -> Iterate:
        """The primal-dual point."""
        if self._last and self.is_last_answer:
            return self._last.pair
        if self._is_open.any() or self.lifted.region.cones:
            return self._with_multipliers()
        return self.bare

    @cached_property
    def terms(self) -> Terms:
        """Those of the rows at the pair."""
        return self._terms_at(self.pair)

    @cached_property
    def scaling(self) -> Scaling:
        """Units in which the entries can be compared."""
        if self._last and self._last.scaling and self.is_last_answer:
            return self._last.scaling
        if self.evaluator.jacobian(self.bare.point) is None:
            return Scaling.identity(self.lifted.size)
        return scaling_at(self.evaluator, self.bare)

    @cached_property
    def shares(self) -> Vector:
        """How far each row is from holding."""
        if self.is_last_answer:
            return np.zeros(self.lifted.size)
        found = residuals.shares(self.terms, self.lifted.summed(self.pair.point))
        # A constraint that holds is not off, whatever the estimate of its multiplier.
        is_broken = self.lifted.region.level(np.abs(self.lifted.region.escaping(-self.pair.value)))
        found[~self.lifted.in_x & (is_broken <= residuals.OFF * self.terms.entries)] = 0.0
        return found * ~_rows_of_noise(self.terms) if (found > residuals.OFF).any() else found

    @cached_property
    def rows_off(self) -> Indices:
        """Those of the user's rows that do not hold, worst first."""
        if self.failure:
            return residuals.worst_of_a_failure(self.lifted, self.shares)
        is_off = self.shares > residuals.OFF
        if not self.is_last_answer:  # far out, large terms that cancel can dwarf a whole constant
            constants, is_real = self.terms.constants, self.shares > ROUGHLY_CANCELLED
            misses_constant = self.shares * self.terms.entries > FEWEST_DIGITS * constants
            is_off |= is_real & misses_constant & (constants > 0)
        return residuals.furthest_off(self.lifted, self.shares * is_off, 0.0)

    @cached_property
    def failure(self) -> Status | None:
        """The status of the last solve, if it failed and ended here."""
        last = self._last
        has_failed = last and not last.result.success and self._is_last_point
        return last.result.status if last and has_failed else None

    @cached_property
    def excess(self) -> Vector:
        """How far each entry is outside its bounds or its cone, if that is more than rounding."""
        region, point = self.lifted.region, self.bare.point
        excess = (point - region.project(point)) * self.lifted.is_declared
        return excess * (np.abs(excess) > residuals.OFF * region.level(self.terms.own_sizes))

    @cached_property
    def is_answer(self) -> bool:
        """Whether nothing is off."""
        return self.is_finite and not (self.excess.any() or self.rows_off.size)

    @cached_property
    def is_movable(self) -> Mask:
        """The entries that are not fixed."""
        return self.lifted.region.lower < self.lifted.region.upper

    @cached_property
    def _is_open(self) -> Mask:
        """The entries that x does not determine: multipliers, and risers at their own place."""
        lifted, bare = self.lifted, self.bare
        if not lifted.is_kink.any() or is_matrix_free((terms := self._terms_at(bare)).jacobian):
            return ~lifted.in_x
        is_riser = lifted.is_kink & (diagonal(terms.jacobian) == 0)
        return ~lifted.in_x | (is_riser & (np.abs(bare.value) <= residuals.OFF * terms.entries))

    def _pair(self, point: Vector, normal: Vector | None = None) -> Iterate:
        value = self.evaluator.raw_value(point)
        normal = np.zeros_like(point) if normal is None else normal
        return Iterate(point, value, self.lifted.region.best_normal(point, value, normal))

    def _terms_at(self, pair: Iterate) -> Terms:
        jacobian: Matrix = self.evaluator.jacobian(pair.point)
        if jacobian is None:
            jacobian = sp.csr_array((pair.point.size, pair.point.size))
        return Terms(self.evaluator, pair, jacobian)

    def _with_multipliers(self) -> Iterate:
        """Those of a short projected step along −F, which leave the least relative residuals.

        A constraint that is broken counts as just met, so that it is blamed alone.
        """
        lifted, region, bare = self.lifted, self.lifted.region, self.bare
        terms, in_x = self._terms_at(bare), ~self._is_open
        forces = np.where(terms.entries > 0, terms.entries, 1 / self.scaling.weights)
        sizes = np.where(terms.own_sizes > 0, terms.own_sizes, self.scaling.units)
        if is_matrix_free(terms.jacobian):
            forces, sizes = 1 / self.scaling.weights, self.scaling.units
        stiffness = sp.diags_array(in_x * forces / (SHORT_STEP * sizes), format="csr")
        coupling = lifted.constraint_jacobian(bare.point)
        if (risers := self._is_open & lifted.in_x).any():
            columns = sparse_part(terms.jacobian) @ sp.diags_array(risers.astype(float))
            coupling = corner_sum(sp.csr_array(columns - columns.T), coupling)
        origin = region.project(bare.point)
        value = bare.value + times(coupling, origin - bare.point) * ~in_x
        value += region.escaping(-value) * ~in_x
        if not np.isfinite(value).all():
            return bare
        step = solve_affine(corner_sum(stiffness, coupling), origin, value, region, origin).pair
        return self._pair(np.where(in_x, bare.point, step.point), step.normal)


def _rows_of_noise(terms: Terms) -> Mask:
    """The rows without a constant, all of whose unknowns are lost in the rounding of some row."""
    if is_matrix_free(terms.jacobian):
        return np.zeros(terms.entries.size, bool)
    slopes, point = sparse_part(terms.jacobian), terms.pair.point
    columns, sizes = slopes.indices, np.abs(slopes.data)
    is_lost = sizes * np.abs(point[columns]) <= CANCELLED * terms.entries[row_indices(slopes)]
    is_noise = np.zeros(point.size, bool)
    is_noise[columns[is_lost & (sizes > 0)]] = True
    return (terms.constants == 0) & (terms.of(point * ~is_noise) == 0) & (terms.of(point) > 0)


def _has_same_region(last: Outcome, lifted: Lifted) -> bool:
    old, new = last.lifted.region, lifted.region
    return np.array_equal(old.lower, new.lower) and np.array_equal(old.upper, new.upper)
