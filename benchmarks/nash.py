"""Published generalised Nash problems and QVIs, judged by each player's best response.

Names such as A.8 are those of Facchinei and Kanzow (2010), and OutZ40 is QVILIB's (Facchinei,
Kanzow and Sagratella, 2013). Each function takes numbers or expressions alike.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import vimodel as vi
from harness import print_table


@dataclass
class Nash:
    """``limits`` gives what player k must keep at or below zero. ``shared`` ones have one price."""

    name: str
    cost: Callable[[int, list], object]
    limits: Callable[[int, list], list]
    lower: list[float]
    upper: list[float]
    shared: bool = False
    groups: list[list[int]] | None = None

    def __post_init__(self) -> None:
        self.groups = self.groups or [[entry] for entry in range(len(self.lower))]

    def seeded_start(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(self.lower, self.upper)

    def solve(self, start: np.ndarray, **options: object) -> tuple[vi.Result, np.ndarray]:
        ends = zip(start, self.lower, self.upper, strict=True)
        x = [cp.Variable(value=value, bounds=[low, high]) for value, low, high in ends]
        rows = [[row <= 0 for row in self.limits(k, x)] for k in range(len(self.groups))]
        players = [
            vi.Player([x[entry] for entry in own], self.cost(k, x), [] if self.shared else rows[k])
            for k, own in enumerate(self.groups)
        ]
        result = vi.Game(players, rows[0] if self.shared else []).solve(**options)
        return result, np.array([variable.value for variable in x])

    def is_solution(self, x: np.ndarray) -> bool:
        return all(self._is_best(k, own, x) for k, own in enumerate(self.groups))

    def _is_best(self, k: int, own: list[int], x: np.ndarray) -> bool:
        def moved(choice: np.ndarray) -> np.ndarray:
            point = x.copy()
            point[own] = choice
            return point

        def room(choice: np.ndarray) -> np.ndarray:
            return -np.array([*self.limits(k, moved(choice)), -1.0])

        bounds = np.column_stack([self.lower, self.upper])[own]
        settings = {"bounds": bounds, "constraints": {"type": "ineq", "fun": room}, "tol": 1e-12}
        best = minimize(lambda choice: self.cost(k, moved(choice)), 0.99 * x[own], **settings)
        gain = (self.cost(k, x) - best.fun) / (1 + abs(best.fun)) * (room(best.x).min() > -1e-9)
        return bool(room(x[own]).min() > -1e-7 and gain < 1e-7)


def _duopoly(name: str, first: float, second: float, caps: tuple[float, float], top: float) -> Nash:
    def cost(k: int, x: list) -> object:
        return x[k] * (x[k] + (8 / 3, 5 / 4)[k] * x[1 - k] - (first, second)[k])

    return Nash(name, cost, lambda k, x: [x[0] + x[1] - caps[k]], [0, 0], [top, top])


def _switching(k: int, x: list) -> object:
    return -x[k] * (1 / sum(x) - 1)


def _river(k: int, x: list) -> object:
    return x[k] * ((0.1, 0.12, 0.15)[k] + (0.01, 0.05, 0.01)[k] * x[k] + 0.01 * sum(x) - 3)


def _pollution(k: int, x: list) -> list:
    reach = np.array([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]
    return [sum(a * b for a, b in zip(row.tolist(), x, strict=True)) - 100 for row in reach]


PLANTS = [[0], [1, 2], [3, 4, 5]]


def _power(k: int, x: list) -> object:
    steep, flat = (0.04, 0.035, 0.125, 0.0166, 0.05, 0.05), (2, 1.75, 1, 3.25, 3, 3)
    return sum(x[j] * (steep[j] * x[j] / 2 + flat[j] + 2 * sum(x) - 378.4) for j in PLANTS[k])


def _cournot(k: int, x: list) -> object:
    beta = 1.2 - 0.1 * k
    making = (10 - 2 * k) * x[k] + beta / (1 + beta) * 5 ** (-1 / beta) * x[k] ** (1 + 1 / beta)
    return making - x[k] * (sum(x) / 5000) ** (-1 / 1.1)


def _three_goods(k: int, x: list) -> object:
    a, b, c = x
    return (a * a + a * b + b * b - 25 * a - 38 * b, c * c - 25 * c)[k] + (a + b) * c


ALL = [
    _duopoly("Harker", 34, 24.25, (15, 15), 10),
    _duopoly("OutZ40", 34, 24.25, (15, 15), 11),
    _duopoly("OutZ41", 100 / 3, 22.5, (15, 20), 11),
    Nash(
        "Rosen",
        lambda k, x: (x[0] ** 2 / 2 - x[0] * x[1], x[1] ** 2 + x[0] * x[1])[k],
        lambda k, x: [1 - x[0] - x[1]],
        [0, 0],
        [10, 10],
        shared=True,
    ),
    Nash(
        "A.1, switching",
        _switching,
        lambda k, x: [sum(x) - 1] * (k > 0),
        [0.3] + [0.01] * 9,
        [0.5] + [1] * 9,
    ),
    Nash(
        "A.8",
        lambda k, x: (-x[0], (x[1] - 0.5) ** 2, (x[2] - 1.5 * x[0]) ** 2)[k],
        lambda k, x: [x[2] - x[0] - x[1], x[0] + x[1] - 1] * (k < 2),
        [0] * 3,
        [2] * 3,
    ),
    Nash(
        "A.11", lambda k, x: (x[k] - 1 + k / 2) ** 2, lambda k, x: [sum(x) - 1], [-9] * 2, [9] * 2
    ),
    Nash("A.13, river basin", _river, _pollution, [0] * 3, [80] * 3, shared=True),
    Nash("A.13, with private prices", _river, _pollution, [0] * 3, [80] * 3),
    Nash("A.14, switching", _switching, lambda k, x: [sum(x) - 1], [0.01] * 10, [1] * 10, True),
    Nash("A.15, power", _power, lambda k, x: [], [0] * 6, [80, 80, 50, 55, 30, 40], groups=PLANTS),
    Nash("A.16, Cournot", _cournot, lambda k, x: [sum(x) - 75], [0] * 5, [75] * 5, shared=True),
    Nash(
        "A.17",
        _three_goods,
        lambda k, x: [x[0] + 2 * x[1] - x[2] - 14, 3 * x[0] + 2 * x[1] + x[2] - 30],
        [0] * 3,
        [30] * 3,
        groups=[[0, 1], [2]],
    ),
]


def table(starts: int = 20) -> None:
    """How often each is solved from a uniform start in its box, and how often falsely."""
    rows = []
    for problem in ALL:
        with warnings.catch_warnings(action="ignore"):
            runs = [problem.solve(problem.seeded_start(seed)) for seed in range(starts)]
            right = [problem.is_solution(x) for result, x in runs if result.success]
        solves = [result.subproblem_solves for result, _ in runs]
        counts = sum(right), len(right) - sum(right), f"{np.median(solves):.0f}", max(solves)
        rows.append([problem.name, len(problem.lower), *counts])
    rows.append(["all", "", *(sum(row[column] for row in rows) for column in (2, 3)), "", ""])
    heading = ["problem", "unknowns", "solved", "falsely", "median solves", "most solves"]
    print_table(f"Generalised Nash problems, from {starts} starts each", heading, rows)
