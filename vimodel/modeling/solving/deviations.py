"""The search for a profitable deviation: a feasible move of one player that lowers its cost.

It samples rays from the answer, and looks closer at the best valley of each.
"""

import itertools
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .moves import Face, Moves, evenly

# Steps as multiples of the entries that move. Where those are zero, nothing shows their units.
GEOMETRIC = 2.0 ** np.arange(-14, 15)
WITHOUT_UNITS = 2.0 ** np.arange(-40, 41)
# Steps as shares of a ray's range: even ones, and those that close in on its end.
SHARES = np.union1d(np.linspace(0, 1, 17), 1 - 4.0 ** -np.arange(3, 8))
# A ray without an end has its even steps within this multiple of the entries.
NEARBY = 4.0
# Each closer look divides the interval around the best step at these shares.
CLOSER, LOOKS = np.linspace(0, 1, 17), 3
# The lines of a player: as many as this work allows for one step on each, within these limits.
WORK, FEWEST_LINES, MOST_LINES = 20_000, 2, 50
# Up to so many of those that single entries and pairs leave over are drawn from a fixed seed.
OBLIQUE = 10


class Deviation(NamedTuple):
    """The player's own entries after a move, and how much lower its cost is there."""

    choice: Vector
    gain: float


def best_deviation(moves: Moves, hints: list[Vector]) -> Deviation | None:
    """The best move found that surely gains. ``hints`` are directions to try among the others."""
    found = [_samples(moves, face, _rays(moves, face, hints)) for face in moves.faces()]
    choices, gains = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    if not gains.size:
        return None
    certain = np.flatnonzero(moves.are_certain(choices, gains))
    if not certain.size:
        return None
    best = certain[gains[certain].argmax()]
    return Deviation(choices[:, best], float(gains[best]))


def _rays(moves: Moves, face: Face, hints: list[Vector]) -> Vector:
    """Both ways along single entries, pairs, oblique lines, the hints, and all in proportion."""
    size, problem = moves.start.size, moves.problem
    affordable = WORK // (problem.terms.work + problem.excess.work)
    count = min(max(affordable, FEWEST_LINES), MOST_LINES)
    singles = evenly(np.arange(size), count)
    lines = [_sparse(size, {entry: moves.sizes[entry]}) for entry in singles]
    if size > 1:
        units = moves.exchange_units(face)
        pairs = itertools.product(itertools.combinations(singles, 2), (-1, 1))
        for (first, second), sign in itertools.islice(pairs, count - singles.size):
            lines.append(_sparse(size, {first: units[first], second: sign * units[second]}))
        oblique = np.random.default_rng(0).normal(size=(min(count - len(lines), OBLIQUE), size))
        lines += [*(oblique * moves.sizes), *hints, moves.start, moves.sizes]
    tangents = moves.tangents(np.column_stack(lines), face)
    rays = np.hstack([tangents, -tangents])
    rays[(rays < 0) & (moves.start <= moves.lower)[:, None]] = 0.0
    rays[(rays > 0) & (moves.start >= moves.upper)[:, None]] = 0.0
    lengths = np.abs(rays / moves.sizes[:, None]).max(axis=0)
    return rays[:, lengths > 0] / lengths[lengths > 0]


def _sparse(size: int, entries: dict[int, float]) -> Vector:
    line = np.zeros(size)
    line[list(entries)] = list(entries.values())
    return line


def _samples(moves: Moves, face: Face, rays: Vector) -> tuple[Vector, Vector]:
    """The choices along some rays that seem to gain, and their gains."""
    steps, kept_choices, kept_gains = _steps(moves, rays), [], []
    for look in range(1 + LOOKS):
        ends = moves.start[:, None, None] + rays[:, :, None] * steps
        choices = moves.restored(ends.reshape(moves.start.size, -1), face)
        gains = moves.gains(choices)
        kept_choices.append(choices[:, gains > 0])
        kept_gains.append(gains[gains > 0])

        gains = gains.reshape(steps.shape)
        if look == 0:  # the valley of the answer itself needs no closer look
            is_past_a_ridge = gains > np.fmin.accumulate(gains, axis=1)
            gains = np.where(is_past_a_ridge, gains, np.nan)
        has_valley = ~np.isnan(gains).all(axis=1)
        if not has_valley.any():
            break
        rays, steps = rays[:, has_valley], _around_best(steps[has_valley], gains[has_valley])
    return np.hstack(kept_choices), np.concatenate(kept_gains)


def _steps(moves: Moves, rays: Vector) -> Vector:
    """A rising row of steps for each ray. Past a bound, a ray goes on along that bound."""
    start = moves.start[:, None]
    bounds = np.where(rays > 0, moves.upper[:, None], moves.lower[:, None])
    to_bounds = np.where(rays == 0, np.nan, (bounds - start) / rays)
    ends = np.fmin.reduce(to_bounds, axis=0)
    if moves.slack.any():
        to_rows = np.ones(ends.size)
        for _ in range(2):  # the second secant spans the range, and so is exact if rows are linear
            trial = np.where(np.isfinite(to_rows), to_rows, 1.0)
            shares = moves.slack[:, None] / moves.changes(start + rays * trial)
            to_rows = trial * np.where(shares > 0, shares, np.inf).min(axis=0)
        ends = np.minimum(ends, to_rows)
    even = np.where(np.isfinite(ends), ends, NEARBY)[:, None] * SHARES
    scale = WITHOUT_UNITS if moves.is_zero.any() else GEOMETRIC
    geometric = np.minimum(scale, np.fmax.reduce(to_bounds, axis=0)[:, None])
    return np.sort(np.hstack([even, geometric]), axis=1)


def _around_best(steps: Vector, gains: Vector) -> Vector:
    """For each ray, finer steps between the neighbours of its best one."""
    best = np.take_along_axis(steps, np.nanargmax(gains, axis=1)[:, None], axis=1)
    before = np.where(steps < best, steps, steps[:, :1]).max(axis=1, keepdims=True)
    after = np.where(steps > best, steps, steps[:, -1:]).min(axis=1, keepdims=True)
    return before + (after - before) * CLOSER
