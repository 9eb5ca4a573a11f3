"""The search for a profitable deviation: a feasible move of one player that lowers its cost.

It samples rays from the answer, looks closer at the best valley of each, and descends those.
"""

import itertools
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Vector

from .moves import CHORD_STEPS, Face, Moves, evenly

# Steps as multiples of the entries that move. Where those are zero, nothing shows their units.
GEOMETRIC = 2.0 ** np.arange(-14, 15)
WITHOUT_UNITS = 2.0 ** np.arange(-40, 41)
# Steps as shares of a ray's range: even ones, and those that close in on its end.
SHARES = np.union1d(np.linspace(0, 1, 17), 1 - 4.0 ** -np.arange(3, 8))
# A ray without an end has its even steps within this multiple of the entries.
NEARBY = 4.0
# Each closer look divides the interval around the best step at these shares.
CLOSER, LOOKS = np.linspace(0, 1, 17), 3
# The lines of a player: as many as this work allows for one step on each, up to a limit.
WORK, MOST_LINES = 20_000, 50
# A player with so few entries has a line for each, whatever that costs.
FEW_ENTRIES = 10
# Up to so many of those that single entries and pairs leave over are drawn from a fixed seed.
OBLIQUE = 10
# So many valleys are descended, in so many rounds, by these shares of their distance.
DESCENTS, ROUNDS, STRIDES = 3, 4, 4.0 ** -np.arange(1, 4)


class Deviation(NamedTuple):
    """The player's own entries after a move, and how much lower its cost is there."""

    choice: Vector
    gain: float


class Samples(NamedTuple):
    """Columns of own entries, and what each gains."""

    choices: Vector
    gains: Vector

    def only(self, which: Mask | Indices) -> "Samples":
        return Samples(self.choices[:, which], self.gains[which])


def best_deviation(moves: Moves, hints: list[Vector]) -> Deviation | None:
    """The best move found that surely gains. ``hints`` are directions to try among the others."""
    found = []
    for face in moves.faces():
        rays = _rays(moves, face, hints)
        gaining, valleys = _along(moves, face, rays)
        found.append(gaining)
        if moves.start.size > 1 and valleys.gains.size:
            found.append(_descended(moves, face, rays, valleys))
    samples = _joined(found)
    samples = samples.only(samples.gains > 0)
    if samples.gains.size:
        samples = samples.only(moves.are_certain(*samples))
    if not samples.gains.size:
        return None
    best = samples.gains.argmax()
    return Deviation(samples.choices[:, best], float(samples.gains[best]))


def _rays(moves: Moves, face: Face, hints: list[Vector]) -> Vector:
    """Both ways along single entries, pairs, oblique lines, the hints, and all in proportion."""
    size, problem = moves.start.size, moves.problem
    evaluations = CHORD_STEPS if face.held.any() else 1
    count = min(WORK // (problem.terms.work + evaluations * problem.excess.work), MOST_LINES)
    if size <= FEW_ENTRIES:
        count = max(count, size)
    singles = evenly(np.arange(size), count)
    lines = [_sparse(size, {entry: moves.sizes[entry]}) for entry in singles]
    if size > 1:
        units = moves.exchange_units(face)
        pairs = itertools.product(itertools.combinations(singles, 2), (-1, 1))
        for (first, second), sign in itertools.islice(pairs, count - singles.size):
            lines.append(_sparse(size, {first: units[first], second: sign * units[second]}))
        oblique = np.random.default_rng(0).normal(size=(min(count - len(lines), OBLIQUE), size))
        lines += [*(oblique * moves.sizes), *hints, moves.sizes]
        if not np.array_equal(moves.start, moves.sizes):
            lines.append(np.where(moves.is_zero, 0.0, moves.start))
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


def _along(moves: Moves, face: Face, rays: Vector) -> tuple[Samples, Samples]:
    """The choices on some rays that seem to gain, and the bottom of each ray's best valley."""
    steps, gaining = _steps(moves, rays), []
    for look in range(1 + LOOKS):
        is_new = np.diff(steps, axis=1, prepend=-1.0) > 0
        ends = moves.start[:, None] + rays[:, is_new.nonzero()[0]] * steps[is_new]
        samples = _sampled(moves, face, ends)
        gaining.append(samples.only(samples.gains > 0))

        gains = np.full(steps.shape, np.nan)
        gains[is_new] = samples.gains
        if look == 0:  # the valley of the answer itself needs no closer look
            is_past_a_ridge = gains > np.fmin.accumulate(gains, axis=1)
            gains[~is_past_a_ridge] = np.nan
        kept = np.flatnonzero(~np.isnan(gains).all(axis=1))
        best = np.nanargmax(gains[kept], axis=1)
        columns = is_new.cumsum().reshape(steps.shape) - 1
        valleys = samples.only(columns[kept, best])
        if not kept.size:
            break
        rays, steps = rays[:, kept], _around(steps[kept], steps[kept, best, None])
    return _joined(gaining), valleys


def _descended(moves: Moves, face: Face, rays: Vector, valleys: Samples) -> Samples:
    """A compass search from the best valleys, since a ray may only graze a deep one."""
    bottoms = []
    for valley in np.argsort(-valleys.gains)[:DESCENTS]:
        best = valleys.only(np.array([valley]))
        distance = np.abs((best.choices[:, 0] - moves.start) / moves.sizes).max()
        strides = np.hstack([share * distance * rays for share in STRIDES])
        for _ in range(ROUNDS):
            samples = _joined([best, _sampled(moves, face, best.choices + strides)])
            place = np.nanargmax(samples.gains)
            if place == 0:
                break
            best = samples.only(np.array([place]))
        bottoms.append(best)
    return _joined(bottoms)


def _sampled(moves: Moves, face: Face, ends: Vector) -> Samples:
    choices = moves.restored(ends, face)
    return Samples(choices, moves.gains(choices))


def _joined(parts: list[Samples]) -> Samples:
    return Samples(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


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


def _around(steps: Vector, best: Vector) -> Vector:
    """For each ray, finer steps between the neighbours of its best one."""
    before = np.where(steps < best, steps, steps[:, :1]).max(axis=1, keepdims=True)
    after = np.where(steps > best, steps, steps[:, -1:]).min(axis=1, keepdims=True)
    return before + (after - before) * CLOSER
