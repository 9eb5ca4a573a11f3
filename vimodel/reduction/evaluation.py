"""Counted evaluations of the lifted operator, and what to do where they are not finite."""

import itertools
import time
from collections.abc import Iterable, Iterator

import numpy as np

from vimodel_backends.cones.base import SymmetricCone
from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Matrix,
    Products,
    Vector,
    all_finite,
    is_matrix_free,
    largest,
    probe,
    row_of,
)
from vimodel_backends.memo import Memo
from vimodel_backends.work import Work

from ..errors import ModelError
from ..result import Stats
from .iterate import Iterate
from .lifting import Lifted

# A derivative that is infinite or undefined at a point is taken this far away, relatively.
# The first is not tiny, because a huge slope at a bound would throttle a first-order backend.
NUDGES = (1e-5, 1e-10)
# From a value this large, products would soon overflow.
OVERFLOWING = 1e60
# The tail of a diffusion fades below this, where the rounding of a row underflows.
VANISHED = 1e-280


class Evaluator:
    """The lifted operator in the user's units. ``trouble`` is its last non-finite entry.

    ``last_jacobian`` is the last finite one, from ``last_point``. Differences may be ``careful``.
    """

    def __init__(self, lifted: Lifted, stats: Stats, work: Work, careful: bool = False) -> None:
        self.lifted, self.stats, self.work, self.careful = lifted, stats, work, careful
        self.trouble: str | None = None
        self.last_jacobian: Matrix = None
        self.last_point = np.zeros(lifted.size)
        self._jacobians = Memo()

    def fresh(self, lifted: Lifted, careful: bool = False) -> "Evaluator":
        """Another evaluator that counts towards the same run."""
        return Evaluator(lifted, self.stats, self.work, careful)

    def raw_value(self, point: Vector) -> Vector:
        """F̃(point), finite or not."""
        started = time.perf_counter()
        value = self.lifted.value(point)
        self.stats.operator_seconds += time.perf_counter() - started
        self.stats.operator_evaluations += 1
        return value

    def value(self, point: Vector) -> Vector | None:
        """F̃(point), or None if it is not finite."""
        if not np.isfinite(point).all():
            return None
        value = self.raw_value(point)
        if np.isfinite(value).all():
            return value
        entry = int(np.argmax(~np.isfinite(value)))
        name = self.lifted.name(entry)
        if entry < self.lifted.primal:
            name = f"the operator of {name} (at {name} = {point[entry]:g})"
        excuse = self.lifted.model.operator.excuse(point[: self.lifted.primal])
        self.trouble = excuse or f"{name} is {value[entry]}"
        return None

    def jacobian(self, point: Vector) -> Matrix:
        """F̃′ at the point or, where it does not exist, just beside it. None if that fails too."""
        key = self.lifted.affine or point
        jacobian = self._jacobians.get(lambda: self._finite_jacobian(point), key)
        if jacobian is not None:
            self.last_jacobian, self.last_point = jacobian, point
        return jacobian

    def latest_jacobian(self, point: Vector) -> Matrix:
        """That at the point or, if it has none, the last that was finite."""
        self.jacobian(point)
        return self.last_jacobian

    def pair(self, point: Vector, normal: Vector) -> Iterate | None:
        """A point of the region with its best normal, given that in the cones. None as above."""
        region, point = self.lifted.region, self.lifted.region.clip(point)
        if (value := self.value(point)) is None:
            return None
        if self.lifted.affine:
            value[np.abs(value) + EPS * np.abs(point) < VANISHED] = 0.0
        return Iterate(point, value, region.best_normal(point, value, normal))

    def as_written(self, pair: Iterate) -> Iterate | None:
        """The pair with each kink at its value, where only the user's own rows have any force."""
        lifted = self.lifted
        if lifted.model.kinks is None:
            return pair
        if (found := self.pair(lifted.model.kinks.completed(pair.point), pair.normal)) is None:
            return None
        return Iterate(found.point, found.value * ~lifted.is_kink, found.normal * ~lifted.is_kink)

    def usable_start(self, point: Vector) -> Iterate | None:
        """The point with its value, if F and its Jacobian are finite and moderate there."""
        value = self.value(point)
        if value is None or largest(value) > OVERFLOWING or self.jacobian(point) is None:
            return None
        return Iterate(point, value, np.zeros_like(point))

    def finite_start(self, start: Vector, others: Iterable[Vector]) -> tuple[Vector, Vector]:
        """The projected start and its value or, if that is not finite, a point where it is.

        The ``others`` are tried before any guesses.
        """
        first_trouble, errors = None, self.lifted.model.errors
        for candidate in itertools.chain([start], others, self._guesses(start)):
            point = self.lifted.region.project(candidate)
            value = self.value(point)
            if value is not None and largest(value) > OVERFLOWING:
                self.trouble = f"the operator is as large as {largest(value):.0e}"
            elif value is not None and self.jacobian(point) is not None:
                self.trouble = None
                return point, value
            first_trouble = first_trouble or self.trouble
        raise ModelError(
            f"At the start, {first_trouble or 'the projection is not finite'}, and no other point "
            "tried was better. Check the data, give a start where the operator is finite, or add "
            f"the bounds that it needs.{errors.quoted()}"
        ) from errors.last

    def _guesses(self, start: Vector) -> Iterator[Vector]:
        region = self.lifted.region
        start = region.project(start)
        size = largest(start) or 1.0
        if start.any() and (is_blamed := self._to_blame(start)).any():  # a start was forgotten
            yield self.beside(start, np.median(np.abs(start[start != 0])) * is_blamed)
        for distance in (1.0, 1e-3, 1e3, 1e-8):  # away from a pole at a bound or at zero
            yield self.beside(start, distance * size)
        for share in (0.1, 1e-3, 1e-6, 0.0):  # back from an overflow
            yield self.beside(region.project(share * start), min(1.0, size))
        primal = self.lifted.in_x
        for sign in (1.0, -1.0):  # across the edge of a domain that the bounds do not state
            for distance in (2.0, 20.0, 2e3):
                yield start + sign * distance * size * primal * (1 + 0.1 * probe(start.size))
        for seed in range(8):
            yield size * probe(start.size, seed) * primal

    def _to_blame(self, point: Vector) -> Mask:
        lifted, is_blamed = self.lifted, np.zeros(point.size, bool)
        if lifted.model.to_blame:
            is_blamed[: lifted.primal] = lifted.model.to_blame(point[: lifted.primal])
        return is_blamed

    def beside(self, point: Vector, distance: Vector | float) -> Vector:
        """The point with x moved off its bounds and the boundaries of its cones."""
        region, primal = self.lifted.region, self.lifted.primal
        step = np.minimum(distance, (region.upper - region.lower) / 2)
        step = np.where(point + step < region.upper, step, -step)
        for cone in region.cones:
            if isinstance(cone, SymmetricCone):
                step[cone.indices] *= cone.identity()
        step[primal:] = 0.0
        return region.project(point + step)

    def _neighbours(self, point: Vector) -> Iterator[Vector]:
        """The point, then with only its entries at a bound or at zero moved, then with all."""
        yield point
        region, size = self.lifted.region, largest(point) or 1.0
        on_edge = (point == region.lower) | (point == region.upper) | (point == 0)
        for moved in (on_edge, 1.0) if on_edge.any() else (1.0,):
            for nudge in NUDGES:
                yield self.beside(point, nudge * size * moved)

    def _finite_jacobian(self, point: Vector) -> Matrix:
        for nearby in self._neighbours(point):
            started = time.perf_counter()
            jacobian = self.lifted.jacobian(nearby, self._spend, self.careful)
            self.stats.operator_seconds += time.perf_counter() - started
            self.stats.jacobian_evaluations += 1
            if is_matrix_free(jacobian):
                jacobian = self._counted(jacobian)
                if point[: self.lifted.primal].all():  # singular derivatives sit at zeros
                    return jacobian
            elif all_finite(jacobian):
                return jacobian
            broken = ~np.isfinite(jacobian @ probe(point.size))
            if is_matrix_free(jacobian) and not broken.any():
                return jacobian
        row = int(np.argmax(broken))
        self.trouble = f"the Jacobian is not finite in the row of {self.lifted.name(row)}"
        if not is_matrix_free(jacobian):
            column = int(np.argmax(~np.isfinite(row_of(jacobian, row))))
            self.trouble += f" and the column of {self.lifted.name(column)}"
        return None

    def _spend(self) -> None:
        self.stats.operator_evaluations += 1
        self.work.seconds_left()

    def _counted(self, jacobian: Matrix) -> Matrix:
        def product(vector: Vector, transpose: bool) -> Vector:
            self.stats.jacobian_products += 1
            return jacobian.rmatvec(vector) if transpose else jacobian @ vector

        return Products(jacobian.shape, lambda v: product(v, False), lambda v: product(v, True))
