"""The Euclidean projection on a model's set: in closed form if it has one, and else by a solve."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Product, Vector, row_indices
from vimodel_backends.region import Region

from ..errors import ModelError
from .iterate import Iterate
from .lifting import Lifted
from .model import Model, PlainField


class Projector:
    """``solve`` gives a model's lifted answer. It may keep what it has learnt of the last."""

    def __init__(self, lifted: Lifted, solve: Callable[[Model], Iterate]) -> None:
        if lifted.model.nonconvex:
            raise ModelError(
                "This set moves with the answer or is not convex, so it has no projection. Only "
                "the methods 'hipnex', 'npe' and 'go2' take such a set."
            )
        self._lifted, self._solve = lifted, solve
        self._identity = sp.eye_array(lifted.primal, format="csr")
        self._last: Vector | None = None
        self._closed_form = None if lifted.conflict else _closed_form(lifted)

    def __call__(self, point: Vector) -> Vector:
        if self._closed_form:
            return self._closed_form(point)
        if not np.isfinite(point).all():
            return point * np.nan
        return self.pair(point).point[: point.size].copy()

    def pair(self, point: Vector) -> Iterate:
        """The projection with its multipliers and its normal, in the lifted unknowns."""
        lifted = self._lifted
        if lifted.size == lifted.primal and not lifted.conflict:
            nearest, normal = lifted.region.pair(point, np.zeros_like(point))
            return Iterate(nearest, -normal, normal)
        field = PlainField(True, point.copy().__rsub__, lambda _: self._identity)
        found = self._solve(posed(lifted.model, field, point if self._last is None else self._last))
        self._last = found.point[: point.size]
        return found


def posed(model: Model, operator: PlainField, start: Vector) -> Model:
    """The model's set with another operator."""
    return Model(operator, start, model.region, model.rows, model.smooth, model.name)


def _closed_form(lifted: Lifted) -> Product | None:
    model, size = lifted.model, lifted.primal
    cones = tuple(cone for cone in lifted.region.cones if cone.indices.max() < size)
    region = Region(lifted.region.lower[:size], lifted.region.upper[:size], cones)
    if lifted.size == size:
        return region.project if cones else _clipping(region)
    if model.smooth or cones:
        return None
    rows = lifted.layout.lifted
    matrix, offset = sp.csr_array(model.rows.matrix[rows]), model.rows.offset[rows]
    if np.bincount(matrix.indices).max(initial=0) > 1:
        return None
    if lifted.layout.dual_cones:
        return _balls(lifted, region, matrix, offset)
    knapsacks = _Knapsacks(region, matrix, offset, model.rows.equal[rows])
    return knapsacks if knapsacks.have_room else None


def compact(bound: Vector) -> Vector | float:
    """A bound that is the same for all entries is quicker as one number."""
    return float(bound[0]) if (bound == bound[0]).all() else bound


def _clipping(box: Region) -> Product:
    lower, upper = compact(box.lower), compact(box.upper)
    return lambda point: np.clip(point, lower, upper)


class _Knapsacks:
    """A box and rows that share no unknown, as simplices do.

    Each row's multiplier is the root of a broken line, found by bisection among its kinks.
    """

    def __init__(self, box: Region, matrix: Matrix, offset: Vector, is_equal: Mask) -> None:
        self._box, self._offset, self._is_equal = box, offset, is_equal
        self._columns, self._gains = matrix.indices, matrix.data
        self._rows, self._firsts = row_indices(matrix), 2 * matrix.indptr
        self._lower, self._upper = box.lower[self._columns], box.upper[self._columns]
        ends = np.sort([self._gains * self._lower, self._gains * self._upper], axis=0)
        least, most = map(self._sums, ends)
        self.have_room = bool(((least <= offset) & ((offset <= most) | ~is_equal)).all())

    def __call__(self, point: Vector) -> Vector:
        own = point[self._columns]
        spans = np.sort([(own - side) / self._gains for side in (self._lower, self._upper)], axis=0)
        kinks = spans.ravel()[np.lexsort((spans.ravel(), np.tile(self._rows, 2)))]
        low, high = self._firsts[:-1] - 1, self._firsts[1:].copy()
        while (is_open := high - low > 1).any():
            middle = np.where(is_open, (low + high) // 2, self._firsts[:-1])
            is_over = self._sums(self._gains * self._at(own, kinks[middle])) > self._offset
            low, high = (
                np.where(is_open & is_over, middle, low),
                np.where(is_open & ~is_over, middle, high),
            )
        left = np.where(low >= self._firsts[:-1], kinks[low], -np.inf)
        right = np.where(high < self._firsts[1:], kinks[np.minimum(high, kinks.size - 1)], np.inf)
        prices = self._root(own, spans, left, right)
        nearest = self._box.clip(point)
        nearest[self._columns] = self._at(own, np.where(self._is_equal, prices, prices.clip(0)))
        return nearest

    def _root(self, own: Vector, spans: Vector, left: Vector, right: Vector) -> Vector:
        """Between two neighbouring kinks the same unknowns are free, and each row is a line."""
        is_free = (spans[0] <= left[self._rows]) & (right[self._rows] <= spans[1])
        total = self._sums(self._gains * np.where(is_free, own, self._at(own, left)))
        slope = self._sums(self._gains**2 * is_free)
        flat = np.clip(0.0, left, right)
        return np.divide(total - self._offset, slope, out=flat, where=slope > 0)

    def _at(self, own: Vector, prices: Vector) -> Vector:
        return np.clip(own - self._gains * prices[self._rows], self._lower, self._upper)

    def _sums(self, terms: Vector) -> Vector:
        return np.bincount(self._rows, terms, self._offset.size).astype(float, copy=False)


def _balls(lifted: Lifted, box: Region, matrix: Matrix, offset: Vector) -> Product | None:
    """The projection if every row is part of ‖x − centre‖ ≤ radius, on unbounded entries."""
    cones, lengths = lifted.layout.dual_cones, np.diff(matrix.indptr)
    parts: list[tuple[Indices, Vector, Vector]] = []
    for cone in cones:
        heads, tails = np.split(cone.indices - lifted.primal, [1], axis=1)
        if cone.kind != "second-order" or lengths[heads].any() or (lengths[tails] != 1).any():
            return None
        columns, gains = (part[matrix.indptr[tails]] for part in (matrix.indices, matrix.data))
        is_bounded = np.isfinite(box.lower[columns]) | np.isfinite(box.upper[columns])
        if is_bounded.any() or np.ptp(np.abs(gains), axis=1).any() or (offset[heads] < 0).any():
            return None
        parts.append((columns, offset[tails] / gains, offset[heads] / np.abs(gains[:, :1])))
    if sum(cone.indices.size for cone in cones) < offset.size:
        return None

    def project(point: Vector) -> Vector:
        nearest = box.clip(point)
        for columns, centres, radii in parts:
            away = point[columns] - centres
            distances = np.linalg.norm(away, axis=1, keepdims=True)
            shrunk = centres + away * radii / np.maximum(distances, np.finfo(float).tiny)
            nearest[columns] = np.where(distances > radii, shrunk, point[columns])
        return nearest

    return project
