"""Classic complementarity problems from their published definitions, most of them not monotone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import vimodel as vi
from harness import print_table

STARTS = 20


@dataclass
class Classic:
    """F over a box, with its standard start. No solution is beyond ``extent``."""

    name: str
    F: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    lower: np.ndarray | float = 0.0
    upper: np.ndarray | float = np.inf
    extent: float = 1e3

    def seeded_start(self, seed: int) -> np.ndarray:
        """Each entry of the standard start times a standard lognormal, or U(0, 1) if it is zero."""
        rng, start = np.random.default_rng(seed), np.asarray(self.start, float)
        moved = np.where(start, start * rng.lognormal(size=start.size), rng.random(start.size))
        return np.clip(moved, self.lower, self.upper)

    def solve(self, start: np.ndarray, **options: object) -> vi.Result:
        return vi.solve(self.F, start, vi.sets.Box(self.lower, self.upper), **options)

    def is_solution(self, x: np.ndarray) -> bool:
        misfit = np.abs(x - np.clip(x - self.F(x), self.lower, self.upper)).max()
        return bool(misfit <= 1e-6 and np.abs(x).max() <= self.extent)


def _numeraire(size: int, entry: int, floor: np.ndarray | float = 0.0) -> tuple[np.ndarray, ...]:
    fixed = np.arange(size) == entry
    return np.where(fixed, 1.0, floor), np.where(fixed, 1.0, np.inf)


def _four_quadratics(name: str, second: float, last: float, constant: float) -> Classic:
    def F(x: np.ndarray) -> np.ndarray:
        a, b, c, d = x
        return np.array(
            [
                3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
                2 * a * a + a + b * b + second * c + 2 * d - 2,
                3 * a * a + a * b + 2 * b * b + 2 * c + last * d - constant,
                a * a + 3 * b * b + 2 * c + 3 * d - 3,
            ]
        )

    return Classic(name, F, np.ones(4))


def kojima_shindo() -> Classic:
    """Kojima and Shindo (1986): two solutions, one of them degenerate."""
    return _four_quadratics("Kojima-Shindo", 10, 9, 9)


def josephy() -> Classic:
    """Josephy (1979): the linearised problem has no solution at zero."""
    return _four_quadratics("Josephy", 3, 3, 1)


def billups() -> Classic:
    """Billups (1995): the residual has a local minimum at zero."""
    return Classic("Billups", lambda x: (x - 1) ** 2 - 1.01, np.zeros(1))


def watson() -> Classic:
    """Watson (1979): the gradient of exp ‖x − (−1, 0, 1, 2, 3)‖²."""

    def F(x: np.ndarray) -> np.ndarray:
        shifted = x - np.arange(-1, 4)
        return 2 * shifted * np.exp(shifted @ shifted)

    return Classic("Watson", F, np.ones(5))


def mathiesen() -> Classic:
    """Mathiesen (1987): one activity, three goods and a Cobb-Douglas consumer."""

    def F(z: np.ndarray) -> np.ndarray:
        level, prices = z[0], z[1:]
        activity, owned = np.array([1, -1, -1]), np.array([0, 5, 3])
        demand = np.append(np.array([0.9, 0.1]) * (owned @ prices) / prices[:2], 0)
        return np.append(-activity @ prices, owned + level * activity - demand)

    return Classic("Mathiesen", F, np.ones(4), *_numeraire(4, 2))


def kehoe() -> Classic:
    """Kehoe (1985): four goods, four consumers, two activities and three equilibria."""
    tastes = np.array([[52, 40, 4, 4], [86, 10, 2, 2], [50, 20, 29.75, 0.25], [6, 25, 0.25, 68.75]])
    activities, owned = np.array([[6, -1, -4, -1], [-1, 3, -1, -1]]), np.array([5, 5, 40, 40])

    def F(z: np.ndarray) -> np.ndarray:
        prices, levels = z[:4], z[4:]
        demand = (owned * prices) @ tastes / 100 / prices
        return np.append(owned + levels @ activities - demand, -activities @ prices)

    return Classic("Kehoe", F, np.array([1, 1, 1, 1, 5.2, 6.9]), *_numeraire(6, 0))


def scarf() -> Classic:
    """Scarf (1960): three goods, whose prices circle the equilibrium for ever."""

    def F(p: np.ndarray) -> np.ndarray:
        following, previous = np.roll(p, -1), np.roll(p, 1)
        return following / (p + following) - previous / (p + previous)

    return Classic("Scarf", F, np.ones(3), *_numeraire(3, 0))


def shoven_whalley(tax: float = 0.5) -> Classic:
    """Shoven and Whalley (1984), with a tax on capital in manufacturing.

    The unknowns are the wage, the rent, two prices, two outputs and the tax revenue.
    """
    scale, labour, ease = np.array([1.5, 2.0]), np.array([0.6, 0.7]), np.array([2.0, 0.5])
    tastes, swap = np.array([[0.5, 0.5], [0.3, 0.7]]), np.array([[1.5], [0.75]])

    def F(z: np.ndarray) -> np.ndarray:
        wage, rent, prices, outputs, revenue = z[0], z[1], z[2:4], z[4:6], z[6]
        paid = np.array([[wage, wage], [rent * (1 + tax), rent]])
        weights = np.array([labour, 1 - labour]) ** ease
        cost = (weights * paid ** (1 - ease)).sum(axis=0) ** (1 / (1 - ease)) / scale
        used = weights * (scale * cost / paid) ** ease / scale * outputs
        income = np.array([25 * rent + 0.4 * revenue, 60 * wage + 0.6 * revenue])
        index = (tastes * prices ** (1 - swap)).sum(axis=1)
        demand = (income / index) @ (tastes / prices**swap)
        markets = np.array([60, 25]) - used.sum(axis=1), outputs - demand
        return np.concatenate([*markets, cost - prices, [revenue - tax * rent * used[1, 0]]])

    return Classic("Shoven-Whalley", F, np.array([1, 1, 1, 1, 25, 55, 1]), *_numeraire(7, 0))


def oligopoly() -> Classic:
    """Murphy, Sherali and Soyster (1982): five firms and a demand of constant elasticity."""
    cost, steepness = np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def F(q: np.ndarray) -> np.ndarray:
        price = (5000 / q.sum()) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / steepness) - price * (1 - q / q.sum() / 1.1)

    return Classic("Nash-Cournot", F, np.full(5, 10.0))


def choi() -> Classic:
    """Choi, DeSarbo and Harker (1990): fourteen brands set prices under logit demand."""
    brands, consumers = (
        np.loadtxt(Path(__file__).with_name("data") / f"choi_{name}.csv", delimiter=",")
        for name in ("brands", "consumers")
    )
    cost, (by_price, by_taste, constant) = brands[:, 0], consumers.T[:3, :, None]
    distance = np.square(brands[:, 1:] - consumers[:, None, 3:]).sum(axis=2)

    def F(prices: np.ndarray) -> np.ndarray:
        odds = np.exp(-3 * (by_price * prices + by_taste * distance + constant))
        bought = odds / (1 + odds.sum(axis=1, keepdims=True))
        return (bought * (3 * by_price * (prices - cost) * (1 - bought) - 1)).mean(axis=0)

    fixed = np.arange(cost.size) == 7
    bounds = np.where(fixed, 0.199, cost), np.where(fixed, 0.199, np.inf)
    return Classic("Choi", F, cost + 0.01, *bounds, extent=1.0)


def lubrication(cells: int = 100) -> Classic:
    """Kostreva (1984): the film's offset, then the pressures between two elastic cylinders."""
    load, speed, width = 2.832, 6.057, 5 / cells
    nodes = np.arange(cells + 1)
    weights = np.where((nodes == 0) | (nodes == cells), 0.5, 1.0)
    apart = (nodes - nodes[:, None] - 0.5) * width
    bending = weights * apart * np.log(np.abs(apart)) / np.pi
    shape = (-3 + (nodes + 0.5) * width) ** 2 + 1

    def F(z: np.ndarray) -> np.ndarray:
        p = np.concatenate([[0, 0], z[1:], [0]])
        film = shape + z[0] + bending @ (p[2:] - p[:-2])
        flow = film**3 * np.diff(p[1:]) * np.exp(-load * (p[2:] + p[1:-1]) / 2) / width
        balance = 1 - 2 * width / np.pi * weights[1:] @ z[1:]
        return np.append(balance, np.diff(speed * film - flow) / width)

    start = np.append(1.6, np.maximum(0, 1 - np.abs(-2 + nodes[1:] * width) / 2))
    return Classic("Lubrication", F, start, np.append(-np.inf, np.zeros(cells)))


def powell() -> Classic:
    """Powell (1970): two badly scaled equations."""

    def F(x: np.ndarray) -> np.ndarray:
        return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001])

    return Classic("Powell", F, np.array([0.0, 1.0]), -np.inf)


def freudenstein_roth() -> Classic:
    """Freudenstein and Roth (1963): two equations, whose residual has a local minimum."""

    def F(x: np.ndarray) -> np.ndarray:
        a, b = x
        return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])

    return Classic("Freudenstein-Roth", F, np.array([0.5, -2.0]), -np.inf)


ALL = (
    *(kojima_shindo, josephy, billups, watson, mathiesen, kehoe, scarf, shoven_whalley),
    *(oligopoly, choi, lubrication, powell, freudenstein_roth),
)


def table(starts: int = STARTS) -> None:
    """How often each is solved, and how often an answer that is called solved is not one."""
    rows = []
    for problem in (make() for make in ALL):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vi.ConvergenceWarning)
            results = [problem.solve(problem.seeded_start(seed)) for seed in range(starts)]
        right = [problem.is_solution(result.x) for result in results if result.success]
        solves = [result.subproblem_solves for result in results]
        counts = sum(right), len(right) - sum(right), f"{np.median(solves):.0f}", max(solves)
        rows.append([problem.name, len(problem.start), *counts])
    rows.append(["all", "", *(sum(row[column] for row in rows) for column in (2, 3)), "", ""])
    heading = ["problem", "unknowns", "solved", "falsely", "median solves", "most solves"]
    print_table(f"Classic problems, from {starts} starts each", heading, rows)
