"""A search over the branches of the linearised program, each a choice of one bound in each pair."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Vector, largest, with_data

from ..linear_programs import LinearProgram
from .program import Standard

# A bound counts as met within the first, in scaled units. A gentler slope than the second is flat.
MET, FLAT = 1e-9, 1e-7
# A local search reaches this share of each entry's size, and so sees bounds that are nearly met.
REACH = 1e-4
# A search solves at most so many linear programs.
MOST_NODES = 200


class Descent(NamedTuple):
    """The step that the search has found, if any, and how much of the tree it has seen.

    ``corners`` is the number of pairs in which both bounds are met.
    """

    step: Vector | None
    is_exhaustive: bool
    corners: int
    nodes: int


def nearest_branch(program: Standard, point: Vector) -> tuple[Vector, Vector]:
    """The box in which the nearer bound of each pair is met."""
    pairs = program.pairs
    return _on_bounds(program, pairs.distances(point).argmin(0), np.arange(pairs.entries.shape[1]))


def flipped(program: Standard, point: Vector) -> Iterator[Vector]:
    """The point with the distances of one pair exchanged. Those that differ least come first."""
    pairs = program.pairs
    distances = pairs.distances(point)
    for pair in np.argsort(distances.max(0)):
        if distances[:, pair].max() > MET:
            other, moves = point.copy(), pairs.signs[:, pair] * distances[::-1, pair]
            other[pairs.entries[:, pair]] = pairs.bounds[:, pair] + moves
            yield np.clip(other, *program.box)


def _on_bounds(program: Standard, sides: Indices, among: Indices) -> tuple[Vector, Vector]:
    lower, upper = (side.copy() for side in program.box)
    entries = program.pairs.entries[sides, among]
    lower[entries] = upper[entries] = program.pairs.bounds[sides, among]
    return lower, upper


def descent(program: Standard, point: Vector, tick: Callable[[], object]) -> Descent:
    """At a feasible point. With no step in any branch that meets there, it is B-stationary."""
    distances = program.pairs.distances(point)
    is_corner = distances.max(0) <= MET
    settled = np.flatnonzero(~is_corner)
    box = _on_bounds(program, distances.argmin(0)[settled], settled)
    sizes = np.maximum(np.abs(point), 1.0)
    lower, upper = (np.clip((side - point) / REACH, -sizes, sizes) for side in box)
    gradient, jacobian = _finite_slopes(program, point)
    relaxed = LinearProgram(jacobian, np.zeros(program.count), np.zeros(program.count), tick)
    level = abs(program.values(point)[0]) + abs(program.first_cost) + FLAT
    least = -FLAT * max(largest(gradient), min(level, 1.0))
    found = _searched(program, relaxed, gradient, (lower, upper), point, REACH, is_corner, least)
    return found._replace(corners=int(is_corner.sum()))


def anywhere(
    program: Standard,
    point: Vector,
    gain: float | None,
    tick: Callable[[], object],
    reach: float = np.inf,
) -> Descent:
    """A step that meets the linearised constraints, and lowers the linearised cost by a gain."""
    gradient, jacobian = _finite_slopes(program, point)
    residuals = program.values(point)[1]
    relaxed = LinearProgram(jacobian, -residuals, -residuals, tick)
    lower, upper = (np.clip(side - point, -reach, reach) for side in program.box)
    is_open = np.ones(program.pairs.entries.shape[1], bool)
    cost, least = (0 * gradient, 1.0) if gain is None else (gradient, -gain)
    return _searched(program, relaxed, cost, (lower, upper), point, 1.0, is_open, least)


def _finite_slopes(program: Standard, point: Vector) -> tuple[Vector, sp.csr_array]:
    """One that is infinite, at the edge of a domain, counts as very steep."""
    gradient, jacobian = program.slopes(point)
    finite = [
        np.nan_to_num(part, posinf=1 / FLAT, neginf=-1 / FLAT) for part in (gradient, jacobian.data)
    ]
    return finite[0], with_data(jacobian, finite[1])


def _searched(
    program: Standard,
    relaxed: LinearProgram,
    cost: Vector,
    box: tuple[Vector, Vector],
    point: Vector,
    reach: float,
    is_open: np.ndarray,
    least: float,
) -> Descent:
    """Depth first, for a step of this reach that costs less than ``least``."""
    pairs, pending, is_sure = program.pairs, [box], True
    limits = (pairs.bounds - point[pairs.entries]) / reach
    for nodes in range(1, MOST_NODES + 1):
        lower, upper = pending.pop()
        step = relaxed.lowest(cost, lower, upper)
        if relaxed.is_unbounded:  # any point of it will do to branch on
            step, is_sure = relaxed.lowest(0 * cost, lower, upper), False
            is_promising = step is not None
        else:
            is_promising = step is not None and bool(cost @ step < least)
        if is_promising and step is not None:
            distances = pairs.signs * (step[pairs.entries] - limits)
            misses = distances.min(0) * is_open
            if largest(misses) <= MET:
                return Descent(reach * step, True, 0, nodes)
            pair = int(misses.argmax())
            for side in np.argsort(-distances[:, pair]):
                child, entry = (lower.copy(), upper.copy()), pairs.entries[side, pair]
                child[0][entry] = child[1][entry] = limits[side, pair]
                is_inside = lower[entry] - MET <= limits[side, pair] <= upper[entry] + MET
                pending += [child] * bool(is_inside)
        if not pending:
            return Descent(None, is_sure and not relaxed.in_doubt, 0, nodes)
    return Descent(None, False, 0, MOST_NODES)
