"""``check()`` on sparse models, at the start and at the answer, beside one cold solve."""

import math
import statistics
import time
import tracemalloc
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import problems
import vimodel as vi
from harness import print_table


def membrane(size: int) -> vi.Problem:
    """An obstacle problem with a cubic reaction."""
    M, q, lower = problems.obstacle(math.isqrt(size - 1) + 1)
    u = cp.Variable(q.size, bounds=[lower, None])
    return vi.Problem({u: M @ u + u**3 + q})


def markets(size: int) -> vi.Problem:
    """Towns along a road, with trade both ways at constant costs. It is not strictly monotone."""
    towns, rng = size // 3 + 1, np.random.default_rng(0)
    link = sp.eye_array(towns - 1, towns) - sp.eye_array(towns - 1, towns, k=1)
    links = sp.vstack([link, -link], "csr")
    price, flow = cp.Variable(towns, nonneg=True), cp.Variable(links.shape[0], nonneg=True)
    excess = price + cp.exp(price / 50) - rng.uniform(20, 60, towns)
    cost = rng.uniform(1, 9, flow.size)
    return vi.Problem({price: excess - links.T @ flow, flow: cost + links @ price})


def oligopoly(size: int) -> vi.Problem:
    """Every firm's condition holds the sum of all outputs."""
    q, rng = cp.Variable(size, nonneg=True), np.random.default_rng(0)
    slope = rng.uniform(0.5, 2, size) / size
    return vi.Problem({q: rng.uniform(10, 60, size) + q - 100 + cp.multiply(slope, cp.sum(q))})


def ring(size: int) -> vi.Problem:
    """Equations that are not monotone."""
    x, rng = cp.Variable(size), np.random.default_rng(0)
    ahead = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    gain = np.tile([3.0, 0.1], size // 2)
    return vi.Problem({x: x + cp.exp(x) / 10 + cp.multiply(gain, ahead @ x) - rng.random(size)})


def budgets(size: int) -> vi.Problem:
    """Ten entries share each budget, whose multipliers must be estimated at the start."""
    x, rng = cp.Variable((size // 10, 10), nonneg=True), np.random.default_rng(0)
    return vi.Problem({x: cp.exp(x) - rng.uniform(1, 3, x.shape)}, [cp.sum(x, axis=1) == 1])


MODELS = membrane, markets, oligopoly, ring, budgets


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def table(repeats: int, size: int = 100_000) -> None:
    """Building the model is not counted. The memory is the peak of a check at the answer."""
    rows = []
    for make in MODELS:
        times = []
        for _ in range(repeats):
            problem = make(size)
            times.append([seconds(call) for call in (problem.check, problem.solve, problem.check)])
        before, solve, after = map(statistics.median, zip(*times, strict=True))
        tracemalloc.start()
        report = problem.check()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ratios = f"{before / solve:.2f}", f"{after / solve:.2f}"
        rows.append([make.__name__, report.monotone, f"{solve:.3g}", *ratios, f"{peak / 1e6:.0f}"])
    heading = ["model", "monotone", "solve", "check before", "check after", "MB"]
    print_table(f"Checking {size:,} unknowns", heading, rows)
