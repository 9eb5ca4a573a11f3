"""Bounds on the slopes of ridge functions: operations that read x through one sum bᵀx alone.

The range of each sum is cut at zero, where most primitives turn. A third piece is a single point.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector, row_indices
from vimodel_backends.linalg.parallel import multiples
from vimodel_backends.region import Region

from ...autodiff.kinks import SAME
from . import intervals
from .expansion import Operations, Sums
from .intervals import Interval, Ranges

PIECES = 3
# In place of the number of a sum: that of a constant, of what is no ridge function, and of a pole.
CONSTANT, UNKNOWN, POLE = -1, -2, -3


class Bounded(NamedTuple):
    """Functions of the sums with the numbers ``ridge``, with their ranges on each piece."""

    ridge: Indices
    value: Interval
    slope: Interval
    is_analytic: Mask


class Ridges:
    """``slots`` has the bounds of every operation. The rows of ``sums`` are the vectors b.

    The third piece of each sum is its value at the ``sample``.
    """

    def __init__(
        self, operations: list[Operations], size: int, region: Region, sample: Vector
    ) -> None:
        arguments = [argument.matrix for item in operations for argument in item.arguments]
        self._direct = multiples(sp.vstack(arguments, "csr")[:, : region.size], SAME)
        self.sums = self._direct.unit
        whole, at = Interval(region.lower, region.upper).mapped(self.sums), self.sums @ sample
        zero = np.clip(0.0, whole.lower, whole.upper)
        self._pieces = Interval(
            np.column_stack([whole.lower, zero, at]), np.column_stack([zero, whole.upper, at])
        )
        self._unknowns, self._read = region.size, 0
        value, slope = (Interval(*np.zeros((2, size, PIECES))) for _ in range(2))
        self.slots = Bounded(np.full(size, UNKNOWN), value, slope, np.ones(size, bool))
        for item in operations:
            self._bound(item)

    def _bound(self, item: Operations) -> None:
        arguments = [self._argument(sums) for sums in item.arguments]
        first, last = arguments[0], arguments[-1]
        if (ranges := _composed(item, first, last)) is None:
            return
        ridge = np.maximum(first.ridge, last.ridge)
        for argument in arguments:
            agrees = (argument.ridge == ridge) | (argument.ridge == CONSTANT)
            ridge = np.where(agrees, ridge, UNKNOWN)
        has_pole = (first.ridge == POLE) | (last.ridge == POLE)
        has_pole |= (ridge >= 0) & ~np.asarray(ranges.is_continuous)
        is_analytic = first.is_analytic & last.is_analytic & (item.kind not in intervals.PIECEWISE)
        self.slots.ridge[item.slots] = np.where(
            has_pole, POLE, np.where(ridge >= 0, ridge, UNKNOWN)
        )
        self.slots.value[item.slots], self.slots.slope[item.slots] = ranges.value, ranges.slope
        self.slots.is_analytic[item.slots] = is_analytic

    def _argument(self, sums: Sums) -> Bounded:
        """The next of the arguments, which are read in the order in which they were stacked."""
        count, slots = sums.offset.size, self.slots
        own = slice(self._read, self._read + count)
        self._read += count
        leaders, factors = self._direct.leaders[own], self._direct.factors[own]
        inner: Matrix = sums.matrix.copy()
        inner.data[inner.indices < self._unknowns] = 0.0
        inner.eliminate_zeros()
        rows, read = row_indices(inner), slots.ridge[inner.indices]
        ridge = np.where(factors != 0, leaders, CONSTANT)
        is_direct = factors != 0
        ridge[rows[~is_direct[rows]]] = read[~is_direct[rows]]
        ridge[rows[read != ridge[rows]]] = UNKNOWN
        value = self._pieces[leaders] * factors[:, None] + slots.value.mapped(inner)
        slope = slots.slope.mapped(inner) + factors[:, None]
        is_analytic = np.bincount(rows, ~slots.is_analytic[inner.indices], count) == 0
        return Bounded(ridge, value + sums.offset[:, None], slope, is_analytic)


def _composed(item: Operations, first: Bounded, last: Bounded) -> Ranges | None:
    """The ranges of some operations by the chain rule, or None for a primitive without a rule."""
    if item.kind == "multiply":
        return _product(item, first, last)
    if item.kind == "divide":
        return _quotient(item, first, last)
    if len(item.arguments) == 1:
        outer = intervals.unary(item.kind, first.value)
        return outer and outer._replace(slope=outer.slope * first.slope)
    base, second = item.arguments[0], item.arguments[-1]
    if (outer := intervals.with_constant(item.kind, first.value, second.offset[:, None])) is None:
        return None
    value, slope = outer.value, outer.slope * first.slope
    is_continuous = second.is_constant & outer.is_continuous
    if item.kind == "power":  # of a positive constant
        is_exponential, rate = base.is_constant & (base.offset > 0), np.log(base.offset)[:, None]
        growth = (last.value * rate).under(np.exp)
        value = growth.where(is_exponential[:, None], value)
        slope = (growth * last.slope * rate).where(is_exponential[:, None], slope)
        is_continuous |= is_exponential
    return Ranges(value, slope, is_continuous)


def _product(item: Operations, first: Bounded, last: Bounded) -> Ranges:
    """With a = s·b + r, the product is s·b² + r·b, which has a sharper slope."""
    is_related, ratio, rest = _relation(*item.arguments)
    slope = first.slope * last.value + first.value * last.slope
    related = (last.value * (2 * ratio) + rest) * last.slope
    return Ranges(first.value * last.value, related.where(is_related, slope))


def _quotient(item: Operations, top: Bounded, bottom: Bounded) -> Ranges:
    """With a = s·b + r, the quotient is s + r / b, as in x / (1 + x)."""
    is_related, ratio, rest = _relation(*item.arguments)
    inverse = intervals.power(bottom.value, -1.0)
    inverse_slope = inverse.slope * bottom.slope
    value = (inverse.value * rest + ratio).where(is_related, top.value * inverse.value)
    slope = top.slope * inverse.value + top.value * inverse_slope
    return Ranges(value, (inverse_slope * rest).where(is_related, slope), inverse.is_continuous)


def _relation(first: Sums, second: Sums) -> tuple[Mask, Vector, Vector]:
    """Columns that say where the first is s times the second plus r, with s and r."""
    count = first.offset.size
    leaders, factors, _ = multiples(sp.vstack([first.matrix, second.matrix], "csr"), SAME)
    is_related = (leaders[:count] == leaders[count:]) & (factors[count:] != 0)
    ratio = np.where(is_related, factors[:count] / factors[count:], 0.0)
    return is_related[:, None], ratio[:, None], (first.offset - ratio * second.offset)[:, None]
