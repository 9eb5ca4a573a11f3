"""The feasible moves of one player away from an answer, and what each of them gains."""

from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Vector, largest
from vimodel_backends.region import Region

from .own_problem import OwnProblem
from .sampling import ROUNDING

# An answer may be off by this multiple of its estimated error.
SAFETY = 10.0
# Rounding and the answer's error are simulated so many times.
DRAWS = 6
# A move may break a constraint by this share of the simulated rounding, which then hides its gain.
LENIENCE = 0.01
# Constraints are differenced over this share of an entry.
DIFFERENCE = 1e-4
# That is done for as many entries as this work allows, and for no fewer than these.
SLOPE_WORK, FEWEST_SLOPES = 200_000, 10
# A point returns to curved constraints in at most so many steps of the chord method.
CHORD_STEPS = 20
# It is given up once its drift shrinks by less than this factor, too slowly to get there.
CONTRACTION = 0.25


class Face(NamedTuple):
    """The rows that a move keeps as they are, and the change of own entries that undoes a drift."""

    held: Mask
    corrector: Vector


class Moves:
    """A player's choices are columns of its own entries. All else stays at the ``answer``."""

    def __init__(self, problem: OwnProblem, answer: Vector, error: Vector, region: Region) -> None:
        self.problem, self._answer, entries = problem, answer, problem.entries
        self.start = answer[entries]
        self.lower, self.upper = region.lower[entries], region.upper[entries]
        self._blur = SAFETY * error
        self.is_zero = np.abs(self.start) <= self._blur[entries]
        fallback = largest(self.start[~self.is_zero]) or 1.0
        self.sizes = np.where(self.is_zero, fallback, np.abs(self.start))
        self._noise = np.random.default_rng(0)
        self._excess = self._rounding = np.zeros(problem.equal.size)
        affordable = max(SLOPE_WORK // problem.excess.work, FEWEST_SLOPES)
        self._differenced = evenly(np.arange(entries.size), affordable)
        self._slopes = np.zeros((problem.equal.size, self._differenced.size))
        self.active = problem.equal
        if problem.equal.size:
            self._read_constraints()

    def gains(self, choices: Vector) -> Vector:
        """How much each choice lowers the cost, or NaN if it is not feasible."""
        gains, feasible = np.full(choices.shape[1], np.nan), self._are_feasible(choices)
        terms = self.problem.terms(self._points(choices[:, feasible]))
        gains[feasible] = (terms[:, :1] - terms[:, 1:]).sum(axis=0)
        gains[np.abs(gains) <= ROUNDING * np.abs(terms[:, 0]).sum()] = 0.0
        return np.where(np.isfinite(gains), gains, np.nan)

    def are_certain(self, choices: Vector, gains: Vector) -> Mask:
        """Which gains are more than rounding and the error of the answer can account for."""
        entries, doubts = self.problem.entries, np.full(gains.size, np.nan)
        for _ in range(DRAWS):
            points = self._points(choices)
            own = points[entries]
            points += (self._blur * self._noise.standard_normal(self._blur.size))[:, None]
            shifts = self._blur[entries, None] * self._noise.standard_normal(own.shape)
            points[entries] = self.clipped(own + shifts)
            terms = self.problem.terms(points, self._noise)
            doubts = np.fmax(doubts, np.abs((terms[:, :1] - terms[:, 1:]).sum(axis=0) - gains))
        return gains > doubts

    def faces(self) -> list[Face]:
        """That of the equations and, if it is another, that of all active constraints."""
        equal = self.problem.equal
        is_no_bound = np.count_nonzero(self._slopes, axis=1) > 1
        binding = self.active & is_no_bound & ~equal
        if binding.any():
            return [self._face(equal), self._face(equal | binding)]
        return [self._face(equal)]

    def tangents(self, directions: Vector, face: Face) -> Vector:
        """Directions changed so that they keep to a face, to first order."""
        tangents, chosen = directions.copy(), self._differenced
        tangents[chosen] -= face.corrector @ (self._slopes[face.held] @ directions[chosen])
        return tangents

    def exchange_units(self, face: Face) -> Vector:
        """For each entry, a change that weighs on a face as much as that of any other."""
        weights = np.zeros(self.start.size)
        weights[self._differenced] = np.linalg.norm(self._slopes[face.held], axis=0)
        return np.where(weights > 0, largest(weights * self.sizes) / weights, self.sizes)

    def restored(self, choices: Vector, face: Face) -> Vector:
        """Choices brought within the bounds and, as far as the chord method can, on a face."""
        choices = self.clipped(choices)
        if not face.held.any():
            return choices
        pending, last = np.arange(choices.shape[1]), np.inf
        for _ in range(CHORD_STEPS):
            drift = self.changes(choices[:, pending])[face.held]
            sizes = np.abs(drift).max(axis=0)
            is_off = (np.abs(drift) > self._allowed(choices[:, pending])[face.held]).any(axis=0)
            going = is_off & (sizes < CONTRACTION * last)
            pending, last = pending[going], sizes[going]
            if not pending.size:
                break
            corrected = choices[:, pending]
            corrected[self._differenced] -= face.corrector @ drift[:, going]
            choices[:, pending] = self.clipped(corrected)
        return choices

    def clipped(self, choices: Vector) -> Vector:
        """Choices brought within the bounds."""
        return np.clip(choices, self.lower[:, None], self.upper[:, None])

    def changes(self, choices: Vector) -> Vector:
        """How much each choice adds to the excess of each constraint."""
        excess = self.problem.excess(self._points(choices))
        return np.where(excess[:, :1] == -np.inf, 0.0, excess[:, 1:] - excess[:, :1])

    @property
    def slack(self) -> Vector:
        """How much may be added to the excess of each constraint."""
        return np.where(self.active, 0.0, -self._excess)

    def _read_constraints(self) -> None:
        """Find their slopes, their rounding, and which are active."""
        entries = self.problem.entries
        copies = self._answer[:, None].repeat(DRAWS, axis=1)
        self._excess = self.problem.excess(copies[:, :1])[:, 0]
        spread = np.abs(self.problem.excess(copies, self._noise) - self._excess[:, None])
        self._rounding = _finite(spread).max(axis=1)

        chosen = self._differenced
        widths = DIFFERENCE * self.sizes[chosen]
        steps = np.zeros((entries.size, chosen.size))
        steps[chosen, np.arange(chosen.size)] = widths
        ahead, behind = np.hsplit(self.changes(self.start[:, None] + np.hstack([steps, -steps])), 2)
        self._slopes = _finite((ahead - behind) / (2 * widths))

        doubt = self._rounding + np.abs(self._slopes) @ self._blur[entries[chosen]]
        self.active = self.problem.equal | (self._excess >= -doubt)
        # A player is placed no more exactly than an active constraint can be evaluated.
        pulls = np.abs(self._slopes[self.active]) * self.sizes[chosen]
        shares = _finite(pulls / (pulls**2).sum(axis=1, keepdims=True))
        self._blur[entries[chosen]] += self.sizes[chosen] * (self._rounding[self.active] @ shares)

    def _face(self, held: Mask) -> Face:
        """Only entries that are off their bounds make up for a drift, if there are any."""
        margin = self._blur[self.problem.entries]
        is_free = (self.start - self.lower > margin) & (self.upper - self.start > margin)
        units = (self.sizes * is_free if is_free.any() else self.sizes)[self._differenced]
        scaled = self._slopes[held] * units
        weights = _finite(1 / np.linalg.norm(scaled, axis=1))
        inverse = np.linalg.pinv(weights[:, None] * scaled, rcond=DIFFERENCE**2)
        return Face(held, units[:, None] * inverse * weights)

    def _are_feasible(self, choices: Vector) -> Mask:
        is_finite = np.asarray(np.isfinite(choices).all(axis=0))
        if not self.problem.equal.size:
            return is_finite
        changes = self.changes(choices)
        changes[self.problem.equal] = np.abs(changes[self.problem.equal])
        return is_finite & (changes <= self.slack[:, None] + self._allowed(choices)).all(axis=0)

    def _allowed(self, choices: Vector) -> Vector:
        own_terms = np.abs(self._slopes) @ np.abs(choices[self._differenced])
        return LENIENCE * (self._rounding[:, None] + ROUNDING * own_terms)

    def _points(self, choices: Vector) -> Vector:
        """The answer, and then the flat point of each choice."""
        points = self._answer[:, None].repeat(1 + choices.shape[1], axis=1)
        points[self.problem.entries, 1:] = choices
        return points


def evenly(items: Indices, most: int) -> Indices:
    """At most so many of the items, evenly spaced from the first to the last."""
    if items.size <= most:
        return items
    return items[np.linspace(0, items.size - 1, most).round().astype(int)]


def _finite(values: Vector) -> Vector:
    return np.where(np.isfinite(values), values, 0.0)
