"""Random games whose costs are not convex, with best responses by brute force on a grid."""

import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import vimodel as vi

# A gain on the grid below the first is rounding, and one above the second refutes an equilibrium.
ROUNDING, CLEAR = 1e-9, 1e-6


def logit(rng):
    quality, cost, slope = rng.uniform(1, 4, 2), rng.uniform(0.5, 2, 2), rng.uniform(0.5, 2)

    def loss(lib, k, own, rival):
        mine = lib.exp(quality[k] - slope * own[0])
        return (cost[k] - own[0]) * mine / (1 + mine + lib.exp(quality[1 - k] - slope * rival[0]))

    return loss, 1, None


def tullock(rng):
    prize, power = rng.uniform(4, 12, 2), rng.uniform(0.5, 2.6)

    def loss(lib, k, own, rival):
        mine = (own[0] + 0.01) ** power
        return own[0] - prize[k] * mine / (mine + (rival[0] + 0.01) ** power)

    return loss, 1, None


def economies_of_scale(rng):
    setup, unit = rng.uniform(2, 22, 2), rng.uniform(0, 2, 2)

    def loss(lib, k, own, rival):
        revenue = (12 - own[0] - rival[0]) * own[0]
        return setup[k] * (1 - lib.exp(-2 * own[0])) + unit[k] * own[0] - revenue

    return loss, 1, None


def wells(rng, size=1, limit=None):
    centres, depths = rng.uniform(0, 10, (2, 3, size)), rng.uniform(1, 3, (2, 3))
    coupling = 0.02 * rng.normal(size=2)

    def loss(lib, k, own, rival):
        total = coupling[k] * own[0] * rival[0] + sum(0.02 * (entry - 5) ** 2 for entry in own)
        for centre, depth in zip(centres[k], depths[k], strict=True):
            total -= depth * lib.exp(-sum((own[j] - centre[j]) ** 2 for j in range(size)) / 3)
        return total

    return loss, size, limit


def quadratic(rng, limit=None):
    own_part, cross = rng.normal(size=(2, 2, 2)), 0.2 * rng.normal(size=(2, 2))
    linear = 4 * rng.normal(size=(2, 2))

    def loss(lib, k, own, rival):
        bends = sum(own_part[k, i, j] * (own[i] - 5) * (own[j] - 5) for i, j in np.ndindex(2, 2))
        return bends + sum((linear[k, i] + cross[k, i] * rival[i]) * own[i] for i in range(2))

    return loss, 2, limit


FAMILIES = {
    "logit": logit,
    "Tullock": tullock,
    "economies of scale": economies_of_scale,
    "wells": wells,
    "wells under a quota": lambda rng: wells(rng, 1, "quota"),
    "wells in a plane": lambda rng: wells(rng, 2),
    "wells on a budget": lambda rng: wells(rng, 2, "budget"),
    "quadratic": quadratic,
    "quadratic under a quota": lambda rng: quadratic(rng, "quota"),
    "quadratic in a disc": lambda rng: quadratic(rng, "disc"),
}


def verdict(family, seed, nlp=False):
    """Whether the answer is an equilibrium, and whether it was warned of. None if unclear."""
    rng = np.random.default_rng(seed)
    loss, size, limit = FAMILIES[family](rng)
    unit, money = 10.0 ** rng.integers(-4, 5, 2)
    x = [cp.Variable(size, bounds=[0, 10 * unit]) for _ in range(2)]
    plain = [[own[j] / unit for j in range(size)] for own in x]
    players = []
    for k, own in enumerate(x):
        own.value = unit * rng.uniform(1, 9, size)
        private = {"budget": [cp.sum(own) == 9 * unit], "disc": [cp.norm(own / unit - 5) <= 4]}
        cost = money * loss(cp, k, plain[k], plain[1 - k])
        players.append(vi.Player(own, cost, private.get(limit, [])))
    shared = [cp.sum(x[0] + x[1]) <= 8 * size * unit] if limit == "quota" else []
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.Game(players, shared, nlp=nlp).solve(max_iter=200)
    if not result.success:
        return None
    answer, gains = [own.value / unit for own in x], []
    for k in range(2):
        grid = _grid(size, limit, answer[1 - k])
        best = loss(np, k, grid, answer[1 - k]).min(initial=np.inf)
        gains.append(loss(np, k, answer[k], answer[1 - k]) - best)
    if ROUNDING < max(gains) < CLEAR:
        return None
    return bool(max(gains) <= ROUNDING), "only stationary" in result.message


def survey(family, seeds, nlp=False):
    """How often each verdict comes."""
    return Counter(verdict(family, seed, nlp) for seed in seeds)


def _grid(size, limit, rival):
    line = np.linspace(0, 1, 20_001 if size == 1 or limit == "budget" else 401)
    if limit == "budget":
        return 9 * np.array([line, 1 - line])
    grid = np.array(np.meshgrid(*[line] * size)).reshape(size, -1)
    if limit == "disc":
        return 5 + 4 * grid[0] * np.array(
            [np.cos(2 * np.pi * grid[1]), np.sin(2 * np.pi * grid[1])]
        )
    if limit == "quota":
        return 10 * grid[:, 10 * grid.sum(axis=0) + rival.sum() <= 8 * size]
    return 10 * grid
