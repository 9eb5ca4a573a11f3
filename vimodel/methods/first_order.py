"""The classical first-order methods. Each is a generator of points, as a user's own may be.

Π is the projection on C, and t the step size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import Vector, norm

from .points import Feasible, Field, Stepped, first_step_size, projected_step

# A line search asks for this share of the step that the theory allows. The next trial is so much
# longer than the last step, and one that fails is halved.
SAFETY, GROWTH = 0.9, 1.2
GOLDEN = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True)
class Projection(Stepped):
    """The projection method of Goldstein (1964), and of Levitin and Polyak (1966).

        x ← Π(x − t F(x))

    It needs a cocoercive F, such as a strongly monotone one. Without a step size, t is halved
    until t‖ΔF‖² ≤ 1.8 ⟨ΔF, Δx⟩, after He, Yang, Meng and Han (2002).

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.Projection(step_size=1.0)).success
    True
    """

    name = "projection"

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        t, value = self.step_size or first_step_size(F, C, x), F(x)
        while t:
            new = C.project(x - t * value)
            new_value = F(new)
            if self.step_size is None:
                change = new_value - value
                if not t * (change @ change) <= 2 * SAFETY * (change @ (new - x)) < math.inf:
                    t /= 2
                    continue
                t *= GROWTH
            x, value = new, new_value
            yield x


@dataclass(frozen=True)
class Extragradient(Stepped):
    """The extragradient method of Korpelevich (1976), for a monotone F and t < 1/L.

        y = Π(x − t F(x)),   x ← Π(x − t F(y))

    Without a step size, t is halved until t‖F(y) − F(x)‖ ≤ 0.9 ‖y − x‖ (Khobotov, 1987).

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.Extragradient(step_size=0.5)).success
    True
    """

    name = "extragradient"

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        t = self.step_size or first_step_size(F, C, x)
        while t:
            t, _, trial_value = projected_step(
                F, C, x, F(x), t, self._if_adaptive(_is_within_lipschitz)
            )
            x = C.project(x - t * trial_value)
            yield x
            t = self.step_size or GROWTH * t


@dataclass(frozen=True)
class ForwardBackwardForward(Stepped):
    """The forward-backward-forward method of Tseng (2000), for a monotone F and t < 1/L.

        y = Π(x − t F(x)),   x ← y − t (F(y) − F(x))

    Without a step size it has Tseng's line search, that of ``Extragradient``, and projects x too.

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.ForwardBackwardForward(0.5)).success
    True
    """

    name = "fbf"

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        t = self.step_size or first_step_size(F, C, x)
        while t:
            value = F(x)
            t, y, trial_value = projected_step(
                F, C, x, value, t, self._if_adaptive(_is_within_lipschitz)
            )
            x = y - t * (trial_value - value)
            if self.step_size is None:
                x, t = C.project(x), GROWTH * t
            yield x


@dataclass(frozen=True)
class Popov(Stepped):
    """Popov's method (1980), or the optimistic gradient method, for a monotone F and t < 0.41/L.

        y ← Π(x − t F(y)),   x ← Π(x − t F(y)),   from y = x

    The first step uses the last F(y) again. Without a step size, t is at most 0.4 ‖Δy‖ / ‖ΔF‖, and
    grows by factors whose product is finite, after Liu and Yang (2020).

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.Popov(step_size=0.4)).success
    True
    """

    name = "popov"

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        t, y, value, count = self.step_size or first_step_size(F, C, x), x, F(x), 0
        while t:
            t, new, new_value = projected_step(F, C, x, value, t, self._if_adaptive(_ends_finite))
            x = C.project(x - t * new_value)
            yield x
            if self.step_size is None:
                count += 1
                t = min(t * (1 + 10 / count**1.1), 0.4 * _secant(new - y, new_value - value))
            y, value = new, new_value


@dataclass(frozen=True)
class GoldenRatio(Stepped):
    """The golden ratio algorithm of Malitsky (2020), for a monotone F and t ≤ φ/2L.

        z ← ((φ − 1) x + z) / φ,   x ← Π(z − t F(x)),   from z = x, with φ = (1 + √5)/2

    Without a step size it is Malitsky's adaptive algorithm, with φ = 1.5.

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.GoldenRatio(step_size=0.8)).success
    True
    """

    name = "golden_ratio"

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        phi = GOLDEN if self.step_size else 1.5
        t, theta, z, value = self.step_size or first_step_size(F, C, x), 1.0, x, F(x)
        while t:
            z = ((phi - 1) * x + z) / phi
            t, new, new_value = projected_step(F, C, z, value, t, self._if_adaptive(_ends_finite))
            if self.step_size is None and t:
                longest = phi * theta / (4 * t) * _secant(new - x, new_value - value) ** 2
                last, t = t, min((1 / phi + 1 / phi**2) * t, longest)
                theta = phi * t / last
            x, value = new, new_value
            yield x


def _is_within_lipschitz(t: float, move: Vector, value: Vector, new_value: Vector) -> bool:
    """Whether t is safely below 1/L along the move."""
    return t * norm(new_value - value) <= SAFETY * norm(move)


def _ends_finite(t: float, move: Vector, value: Vector, new_value: Vector) -> bool:
    return bool(np.isfinite(new_value).all())


def _secant(step: Vector, change: Vector) -> float:
    """An estimate of 1/L."""
    return norm(step) / norm(change) if change.any() else math.inf
