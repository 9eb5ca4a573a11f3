"""Piecewise-linear functions of forms, from three kinds of node.

A ``ramp`` is max(u, 0), and a ``magnitude`` is |u|. A ``piece`` rises from 0 to 1 as u goes from 0
to its width, and is a riser if that width is 0. A rising function is written in rising pieces,
since only then does ``unkinking`` keep it monotone.
"""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import EPS, SMALL_ORDER, Indices, Mask, Matrix, Vector
from vimodel_backends.linalg.parallel import multiples

from ..data.inputs import INFINITY
from .forms import Form, stack, total
from .graph import Graph
from .primitives import filled

# Coefficients that differ by this share are one number, rounded in two ways.
SAME = 100 * EPS
# A limit may cost digits if it is this many times the other side's constant and coefficients.
FAR = 1e6


def maximum(graph: Graph, first: Form, second: Form) -> Form:
    """One side as a base, plus the ramp of the other's lead.

    A constant side is the base, which keeps the sum short. But a side that may lie far below the
    other, as the negative of a generous cap does, would cancel the other's digits.
    """
    is_swapped = graph.varies(first) & ~graph.varies(second)
    base, other = chosen(is_swapped, second, first), chosen(is_swapped, first, second)
    is_limit = ~graph.varies(base)
    is_parameter = is_limit & (base.lengths() > 0)
    may_be_far = is_parameter & (np.bincount(base.rows(), base.weights, base.size) < 0)
    if is_parameter.any():
        base = chosen(is_parameter, _greater_data(graph, base, filled(base, -INFINITY)), base)
    is_far = (may_be_far | _is_far_below(base, other)) & ~(is_limit & _is_capped(graph, other))
    is_far |= (base.offset <= -INFINITY) & (other.offset > base.offset)
    base, other = chosen(is_far, other, base), chosen(is_far, base, other)
    is_capped = ~graph.varies(base) & _is_capped(graph, other)
    plain = np.flatnonzero(~is_capped & (other.offset > -INFINITY))
    lead = graph.apply("ramp", other.take(plain) - base.take(plain))
    result = base + lead.summed_into(plain, base.size)
    if not is_capped.any():
        return result
    capped = np.flatnonzero(is_capped)
    falling = _falling_piece(graph, base.take(capped), other.take(capped))
    return chosen(is_capped, falling.summed_into(capped, base.size), result)


def _is_far_below(low: Form, high: Form) -> Mask:
    size = np.abs(high.offset) + np.bincount(high.rows(), np.abs(high.weights), high.size)
    return low.offset < -FAR * size


def _greater_data(graph: Graph, first: Form, second: Form) -> Form:
    return graph.apply("select", first - second, first, second)


def _falling_piece(graph: Graph, floor: Form, falling: Form) -> Form:
    """max(floor, top − c · max(v, 0)) falls from the top to the floor in one piece."""
    varying, top = _varying_part(graph, falling)
    width = graph.apply("positive", top - floor)
    inner = graph.arguments_of(varying.slots, "ramp")[0]
    fall = graph.apply("multiply", width, graph.apply("piece", inner * -varying.weights, width))
    return _greater_data(graph, top, floor) - fall


def envelope(graph: Graph, lines: Form, groups: Indices) -> Form | None:
    """The greatest of each group, if its entries are fixed lines in one sum u. Otherwise None.

    It is the line of least slope, plus a ramp wherever a steeper one takes over.
    """
    count = groups.shape[1]
    if not 2 < count <= SMALL_ORDER or not np.isfinite(lines.offset).all():
        return None
    leaders, factors, unit = multiples(lines.matrix(graph.size), SAME)
    steepest = groups[np.arange(len(groups)), np.abs(factors[groups]).argmax(axis=1)]
    if ((leaders[groups] != leaders[steepest, None]) & (factors[groups] != 0)).any():
        return None
    u = Form(unit.indptr, unit.indices, unit.data, np.zeros(lines.size)).take(steepest)
    groups = np.take_along_axis(
        groups, np.lexsort((-lines.offset[groups], factors[groups])), axis=1
    )
    slopes, levels = factors[groups], lines.offset[groups]
    rows, rises = np.arange(len(groups)), [lines.take(groups[:, 0])]
    current = np.zeros_like(rows)
    while (is_steeper := slopes > slopes[rows, current, None]).any():
        gains = slopes - slopes[rows, current, None]
        knots = np.where(is_steeper, (levels[rows, current, None] - levels) / gains, np.inf)
        following = count - 1 - knots[:, ::-1].argmin(axis=1)
        live = np.flatnonzero(is_steeper.any(axis=1))
        step = graph.apply("ramp", u.take(live) - Form.constant(knots[live, following[live]]))
        rises.append((step * gains[live, following[live]]).summed_into(live, len(groups)))
        current[live] = following[live]
    return total(rises)


def _varying_part(graph: Graph, form: Form) -> tuple[Form, Form]:
    return form.parts(graph.is_varying(form.slots))


def _is_capped(graph: Graph, form: Form) -> Mask:
    """Which entries hold no unknown but one ramp, which they fall with."""
    varying = _varying_part(graph, form)[0]
    is_falling = graph.arguments_of(varying.slots, "ramp")[1] & (varying.weights < 0)
    return (np.bincount(varying.rows(), is_falling, form.size) > 0) & (varying.lengths() == 1)


def interpolated(graph: Graph, x: Form, knots: Form, levels: Form) -> Form:
    """``numpy.interp``: the level of one knot, and each rise from there times its piece.

    That is the level nearest to zero, so that far ends cancel no digits. A flat needs no piece.
    """
    known = levels if levels.is_constant else knots
    anchor, left = int(np.argmin(np.abs(known.offset))), np.arange(knots.size - 1)
    widths, rises = (part.take(left + 1) - part.take(left) for part in (knots, levels))
    kept = np.flatnonzero((rises.lengths() > 0) | (rises.offset != 0))
    entries, segments = np.arange(x.size).repeat(kept.size), np.tile(kept, x.size)
    is_before = segments < anchor
    signs = np.where(is_before, -1.0, 1.0)
    arguments = (graph.take(x, entries) - knots.take(segments + is_before)) * signs
    pieces = graph.apply("piece", arguments, widths.take(segments))
    gains = graph.apply("multiply", rises.take(segments) * signs, pieces)
    return gains.summed_into(entries, x.size) + levels.take(np.full(x.size, anchor))


def sum_largest(graph: Graph, entries: Form, groups: Indices, count: float) -> Form:
    """For each group, k t + Σ max(x − t, 0), where the threshold t is its ⌈k⌉-th largest entry.

    That t is also the one that ⌈k⌉ − ½ entries exceed, if a tie may count as any fraction.
    """
    size, members = len(groups), entries.take(groups.ravel())
    owners = np.arange(size).repeat(groups.shape[1])
    if count >= groups.shape[1]:
        return members.summed_into(owners, size)
    rank = int(np.ceil(count))
    threshold = graph.call(_Ranked(groups.shape, rank), members, size)
    node = graph.nodes[-1]
    excess = members - threshold.take(owners)
    above = graph.node("piece", excess, Form.constant(np.zeros(excess.size)))
    node.balance = -above.summed_into(owners, size) + (rank - 0.5)
    return threshold * count + graph.node("ramp", excess).summed_into(owners, size)


def branch(graph: Graph, switch: Form, upper: Form, lower: Form) -> Form:
    """``upper`` where the switch is at least 0, and ``lower`` elsewhere.

    If they differ by a multiple of the switch, that is a ramp. Any other may jump.
    """
    size, gap = switch.size, upper - lower
    leaders, factors, _ = multiples(with_offsets(stack([gap, switch]), graph.size), SAME**0.5)
    is_kink = (leaders[:size] == leaders[size:]) & (factors[size:] != 0)
    ratios = np.divide(factors[:size], factors[size:], out=np.zeros(size), where=is_kink)
    misfit = (gap - switch * ratios).offset
    is_kink &= np.abs(misfit) <= SAME * (np.abs(upper.offset) + np.abs(lower.offset))
    kinked = lower + graph.node("ramp", switch) * ratios
    return chosen(is_kink, kinked, graph.node("select", switch, upper, lower))


def merged(graph: Graph, form: Form) -> Form:
    """The same sums, with ramps of one argument as pieces wherever one undoes another."""
    inner, is_ramp = graph.arguments_of(form.slots, "ramp")
    terms = np.flatnonzero(is_ramp & (form.weights != 0))
    rows = form.rows()[terms]
    if (np.bincount(rows) < 2).all():
        return form
    leaders, factors, _ = multiples(inner.take(terms).matrix(graph.size), SAME)
    # Each term is slope · max(u − knot, 0), in one direction u for each group.
    slopes, knots = form.weights[terms] * np.abs(factors), -inner.offset[terms] / np.abs(factors)
    keys = np.column_stack([rows, leaders, factors > 0])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    is_mixed = (np.bincount(groups, slopes > 0) > 0) & (np.bincount(groups, slopes < 0) > 0)
    order = np.lexsort((knots, groups))
    order = order[is_mixed[groups[order]]]
    if not order.size:
        return form
    terms, groups, knots = terms[order], groups[order], knots[order]
    slopes = _running_sums(slopes[order], groups)
    arguments = inner.take(terms) * (1 / np.abs(factors[order]))
    is_last = np.append(np.diff(groups) != 0, True)
    widths = np.where(is_last, 0.0, np.append(np.diff(knots), 0.0))
    pieces = graph.node("piece", arguments, Form.constant(widths)) * widths
    rises = chosen(is_last, graph.node("ramp", arguments), pieces) * slopes
    is_kept = np.ones(form.slots.size, bool)
    is_kept[terms] = False
    rest = form.parts(~is_kept)[1]
    return total([rest, rises.without_zeros().summed_into(rows[order], form.size)])


def chosen(is_first: Mask, first: Form, second: Form) -> Form:
    """Each entry from one form or the other."""
    if not is_first.any():
        return second
    return stack([first, second]).take(np.arange(first.size) + first.size * ~is_first)


def with_offsets(form: Form, slots: int) -> Matrix:
    """A form's weights, and then a column of its constants."""
    return sp.hstack([form.matrix(slots), sp.csr_array(form.offset[:, None])], "csr")


def _running_sums(values: Vector, groups: Indices) -> Vector:
    """Within each run of a group. One that cancels is exactly zero."""
    sums, gross, reach = values.copy(), np.abs(values), 1
    while (late := reach + np.flatnonzero(groups[reach:] == groups[:-reach])).size:
        sums[late], gross[late] = sums[late] + sums[late - reach], gross[late] + gross[late - reach]
        reach *= 2
    return np.where(np.abs(sums) <= SAME * gross, 0.0, sums)


class _Ranked:
    """Implements ``graph.Function``: in each row of a table, the entry of a rank from the top."""

    name = ""

    def __init__(self, shape: tuple[int, ...], rank: int) -> None:
        self._shape, self._rank = shape, rank

    def value(self, argument: Vector) -> Vector:
        return np.append(argument[self._places(argument)], np.zeros(argument.size - self._shape[0]))

    def jacobian(self, argument: Vector) -> Matrix:
        places = self._places(argument)
        entries = np.ones(places.size), (np.arange(places.size), places)
        return sp.csr_array(entries, shape=(argument.size, argument.size))

    def _places(self, argument: Vector) -> Indices:
        order = np.argpartition(-argument.reshape(self._shape), self._rank - 1, axis=1)
        return order[:, self._rank - 1] + self._shape[1] * np.arange(self._shape[0])
