"""Monotone problems with planted answers, whose operators level off, blow up or lose their slope.

Each has mixed units and a far start. The default method promises to solve them all.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtr

import vimodel as vi
from harness import print_table

Function = Callable[[np.ndarray], np.ndarray]


class Curve(NamedTuple):
    """A rising function of one number, whose features have a width of about 1."""

    value: Function
    slope: Function


LEVELLING = (
    Curve(np.tanh, lambda t: 4 * expit(2 * t) * expit(-2 * t)),
    Curve(np.arctan, lambda t: 1 / (1 + t * t)),
    Curve(ndtr, lambda t: np.exp(-t * t / 2) / np.sqrt(2 * np.pi)),
    Curve(expit, lambda t: expit(t) * expit(-t)),
    Curve(lambda t: t / np.hypot(1, t), lambda t: np.hypot(1, t) ** -3),
)
EXPLODING = (
    Curve(np.exp, np.exp),
    Curve(np.sinh, np.cosh),
    Curve(lambda t: t**5 + t, lambda t: 5 * t**4 + 1),
    Curve(lambda t: -np.exp(-t), lambda t: np.exp(-t)),
)
FLATTENING = (
    Curve(lambda t: t**3, lambda t: 3 * t * t),
    Curve(lambda t: t * np.abs(t) ** 0.852, lambda t: 1.852 * np.abs(t) ** 0.852),
    Curve(lambda t: t * np.abs(t), lambda t: 2 * np.abs(t)),
    Curve(lambda t: np.logaddexp(0, t), expit),
    Curve(lambda t: np.maximum(t + 2, 0) ** 2, lambda t: 2 * np.maximum(t + 2, 0)),
)
KINDS = {
    "levels off": LEVELLING,
    "blows up": EXPLODING,
    "loses its slope": FLATTENING,
    "mixed": LEVELLING + EXPLODING + FLATTENING,
}
COUPLINGS = "separate", "skew", "sums"
SETS = "free", "box", "polyhedron"
# An answer is right if each entry is within this share of the width of the features.
RIGHT = 1e-6


@dataclass
class Planted:
    """F(y) = Aᵀ diag(w) g(A y + b) + S y + q, with S skew, in the units x = ``units`` · y."""

    name: str
    curves: list[Curve]
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    skew: np.ndarray
    q: np.ndarray
    units: np.ndarray
    gain: float
    answer: np.ndarray
    start: np.ndarray
    over: vi.sets.Set
    has_jacobian: bool

    def natural(self, y: np.ndarray) -> np.ndarray:
        values = [curve.value(t) for curve, t in zip(self.curves, self.A @ y + self.b, strict=True)]
        return self.A.T @ (self.weights * values) + self.skew @ y + self.q

    def operator(self, x: np.ndarray) -> np.ndarray:
        return self.gain * self.natural(x / self.units) / self.units

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        places = self.A @ (x / self.units) + self.b
        slopes = [curve.slope(t) for curve, t in zip(self.curves, places, strict=True)]
        natural = (self.A.T * (self.weights * slopes)) @ self.A + self.skew
        return self.gain * natural / np.outer(self.units, self.units)

    def solve(self, **options: object) -> vi.Result:
        jac = self.jacobian if self.has_jacobian else None
        with warnings.catch_warnings(action="ignore"):
            return vi.solve(self.operator, self.start, self.over, jac, **options)

    def is_right(self, x: np.ndarray) -> bool:
        return bool((np.abs(x - self.answer) <= RIGHT * self.units).all())


def draw(seed: int) -> Planted:
    """A strictly monotone problem near its one answer, and a monotone one everywhere."""
    rng = np.random.default_rng(seed)
    kind, coupling, shape = (str(rng.choice(list(names))) for names in (KINDS, COUPLINGS, SETS))
    n = int(rng.integers(1, 31))
    y = rng.normal(size=n) * rng.choice([1.0, 10.0])
    A, skew = np.eye(n), np.zeros((n, n))
    if coupling == "sums":
        sums = rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n) / 2
        A = np.vstack([A, sums])
    if coupling == "skew":
        upper = np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n), 1)
        skew = (upper - upper.T) * 10 ** rng.uniform(-2, 0)
    curves = [KINDS[kind][k] for k in rng.integers(len(KINDS[kind]), size=len(A))]
    b = rng.uniform(0.2, 1.8, len(A)) * rng.choice([-1, 1], len(A)) - A @ y
    weights, units = 10 ** rng.uniform(-1, 1, len(A)), 10 ** rng.uniform(-4, 4, n)
    over, outward = _set(rng, shape, y, units)
    # Beyond 100 widths, an exponential is near the largest value that a start may have.
    farthest = 1.5 if kind in ("blows up", "mixed") else 4.0
    start = (y + 10 ** rng.uniform(0, farthest) * rng.uniform(-1, 1, n)) * (rng.random() < 0.75)
    planted = Planted(
        f"{kind}, {coupling}, {shape}",
        *(curves, A, b, weights, skew, np.zeros(n), units, 10 ** rng.uniform(-4, 4)),
        *(y * units, start * units, over, rng.random() < 0.7),
    )
    planted.q = -planted.natural(y) - outward
    return planted


def _set(
    rng: Generator, shape: str, y: np.ndarray, units: np.ndarray
) -> tuple[vi.sets.Set, np.ndarray]:
    """A set in the user's units, and a vector that is normal to it at y, in the natural ones."""
    n = y.size
    if shape == "free":
        return vi.sets.Reals(), np.zeros(n)
    side, pressed = rng.choice([-1.0, 1.0], n), rng.random(n) < 0.25
    room = np.where(pressed, 0.0, rng.choice([1.0, 10.0, 1e3, np.inf], n))
    lower = np.where(side < 0, y - room, -np.inf) * units
    upper = np.where(side > 0, y + room, np.inf) * units
    outward = side * pressed * rng.uniform(0.1, 2, n)
    if shape == "box":
        return vi.sets.Box(lower, upper), outward
    rows = rng.normal(size=(rng.integers(1, 4), n))
    tight = rng.random(len(rows)) < 0.6
    outward += (tight * rng.uniform(0.1, 2, len(rows))) @ rows
    sizes = 10 ** rng.uniform(-4, 4, len(rows))
    limits = sizes * (rows @ y + ~tight * rng.uniform(0.5, 5, len(rows)))
    over = vi.sets.Polyhedron(sizes[:, None] * rows / units, limits, lower=lower, upper=upper)
    return over, outward


class Trial(NamedTuple):
    seed: int
    name: str
    status: str
    is_right: bool
    solves: int


def trial(seed: int) -> Trial:
    planted = draw(seed)
    result = planted.solve()
    is_right = result.success and planted.is_right(result.x)
    return Trial(seed, planted.name, str(result.status), is_right, result.subproblem_solves)


def table(runs: int, first: int = 0) -> None:
    """Print how many of each kind are solved, in how many solves, and each that is not."""
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial, range(first, first + runs), chunksize=5))
    rows = []
    for kind in (*KINDS, ""):
        own = [found for found in trials if found.name.startswith(kind)]
        solves = [found.solves for found in own]
        right = f"{sum(found.is_right for found in own)} of {len(own)}"
        rows.append([kind or "all", right, *np.percentile(solves, [50, 99, 100]).astype(int)])
    heading = ["operator", "solved and right", "median solves", "99th percentile", "most"]
    print_table(f"Planted monotone problems, seeds {first} to {first + runs - 1}", heading, rows)
    for found in trials:
        if not found.is_right:
            print(f"Missed: seed {found.seed}, {found.name}, {found.status} at {found.solves}")
