"""How near a generator's point is to an answer, as far as values of F and projections tell."""

import math
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Vector, norm, probe

from ..reduction.iterate import Iterate
from ..reduction.projection import compact
from ..verdict.screening import NEAR
from .own_problem import BackendSet, CountedField


class Visit(NamedTuple):
    """The nearest point of the set to an iterate, with its value and its residual.

    A point just off a bound has a large residual, however near the answer it is. ``nearness`` is
    that of a projected step where this is less.
    """

    point: Vector
    value: Vector
    residual: float
    nearness: float


class Visitor:
    """Visits the points of one run, and keeps the ``best``."""

    def __init__(self, field: CountedField, feasible: BackendSet) -> None:
        self._field, self._set, self._lifted = field, feasible, feasible.kkt.lifted
        region = self._lifted.region
        self.is_box = self._lifted.size == self._lifted.primal and not region.cones
        self._lower, self._upper = compact(region.lower), compact(region.upper)
        self._is_bounded = bool(np.isfinite(self._lower).any() or np.isfinite(self._upper).any())
        self._terms = self._most_terms = 0.0
        self._step_size = 1.0
        self.best: Visit | None = None

    @property
    def scale(self) -> float:
        """No residual is small beside zero, so terms that vanish are measured by earlier ones."""
        return max(self._terms, NEAR * self._most_terms)

    def visit(self, point: Vector, renews_scale: bool) -> Visit:
        is_projected = point is self._set.last or np.array_equal(point, self._set.last)
        if not is_projected:
            nearest = self._set.projector(point)
            point = point if np.array_equal(nearest, point) else nearest
        is_finite = point is self._set.last or np.isfinite(point).all()
        value = self._field.watched(point) if is_finite else point * np.nan
        if renews_scale:
            self._measure_terms(point, value)
        visit = Visit(point, value, *self._residuals(point, value, is_projected))
        if self.best is None or visit.nearness < self.best.nearness:
            self.best = visit
        return visit

    def pair(self, visit: Visit) -> Iterate | None:
        """The point, the multipliers and the normal of a projected step, unless none is needed."""
        if self.is_box and visit.residual <= 2 * visit.nearness:
            return self.bare_pair(visit)
        step_size, in_x = self._step_size, self._lifted.in_x
        found = self._set.projector.pair(visit.point - step_size * visit.value)
        point = np.where(in_x, found.point, found.point / step_size)
        return self._set.kkt.pair(point, np.where(in_x, found.normal / step_size, found.normal))

    def bare_pair(self, visit: Visit) -> Iterate:
        """The point with no multipliers."""
        lifted = self._lifted
        point = np.append(visit.point, np.zeros(lifted.size - lifted.primal))
        value = np.append(visit.value, lifted.constraint_value(point)[lifted.primal :])
        return Iterate(point, value, lifted.region.best_normal(point, value, np.zeros_like(point)))

    def _measure_terms(self, point: Vector, value: Vector) -> None:
        """The size of F's terms, from one more value nearby. A point at zero has the size 1."""
        size = norm(point) or 1.0
        way = (np.abs(point) if point.any() else 1.0) * probe(point.size)
        padded = np.append(point + NEAR * way, np.zeros(self._lifted.size - point.size))
        beside = self._lifted.region.project(padded)[: point.size]
        distance = norm(beside - point)
        change = norm(self._field.evaluated(beside) - value) if distance else 0.0
        terms = norm(value) + change * size / (distance or 1.0)
        if 0 < terms < np.inf:
            self._terms, self._most_terms = terms, max(terms, self._most_terms)
            self._step_size = size / terms

    def _residuals(self, point: Vector, value: Vector, is_projected: bool) -> tuple[float, float]:
        """A visit's residual and nearness. While projected points gain, one serves as both."""
        if not self.is_box:
            residual = self._natural_residual(point, value)
            return residual, residual
        residual = self._box_residual(point, value)
        is_gaining = self.best is None or residual < self.best.nearness
        if (is_projected and is_gaining) or not self._is_bounded:
            return residual, residual
        return residual, min(residual, self._natural_residual(point, value))

    def _natural_residual(self, point: Vector, value: Vector) -> float:
        """A projected step over its step size."""
        return norm(point - self._set.projector(point - self._step_size * value)) / self._step_size

    def _box_residual(self, point: Vector, value: Vector) -> float:
        """The least ‖F + ν‖: that of the entries which no bound stops."""
        if not self._is_bounded:
            return math.sqrt(value @ value)
        falls = value > 0
        force = ((falls & (point > self._lower)) | (~falls & (point < self._upper))).astype(float)
        force *= value
        return math.sqrt(force @ force)
