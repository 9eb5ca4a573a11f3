"""Every method on five problems, and the cost of a first-order step beside one in NumPy."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp

import classics
import problems
import vimodel as vi
from harness import Entry, Outcome, print_table, race

METHODS = (
    *("hipnex", "npe", "go2"),
    *("projection", "extragradient", "popov", "fbf", "golden_ratio"),
    *("proximal_point", "josephy", "semismooth"),
)
TOL, LIMIT = 1e-6, 5.0

Posed = tuple[vi.Operator, np.ndarray, vi.sets.Set]


def cournot() -> Posed:
    market = classics.oligopoly()
    return vi.Operator(market.F), market.start, vi.sets.Orthant()


def matrix_game(size: int = 50) -> Posed:
    payoff = np.random.default_rng(0).normal(size=(size, size))
    skew = np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]])
    mixed = vi.sets.Product([(vi.sets.Simplex(), size)] * 2)
    return vi.Affine(skew), np.full(2 * size, 1 / size), mixed


def min_max(size: int = 200) -> Posed:
    cubic = problems.Cubic(size)
    return vi.Operator(cubic.operator, cubic.jacobian), cubic.start, vi.sets.Reals()


def obstacle(side: int = 64) -> Posed:
    M, q, lower = problems.obstacle(side)
    return vi.Affine(M, q), lower, vi.sets.Box(lower)


def network_game(size: int = 2000) -> Posed:
    """It is dense and well conditioned, which suits a first-order method."""
    rng = np.random.default_rng(0)
    M = np.eye(size) + 0.3 * rng.normal(size=(size, size)) / np.sqrt(size)
    return vi.Affine(M, -rng.uniform(-0.5, 1.5, size)), np.zeros(size), vi.sets.Box(0, 1)


def solved(posed: Posed, method: str) -> Outcome:
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        return Outcome(vi.solve(*posed, method=method, tol=TOL, max_iter=10**7, time_limit=LIMIT))


def cell(entry: Entry, posed: Posed) -> str:
    assert entry.outcome is not None
    (F, _, C), result = posed, entry.outcome.answer
    if not result.success:
        return str(result.status)
    is_right = vi.natural_residual(F, C, result.x) <= 10 * TOL
    return f"{result.history[-1].evaluations:,}, {entry.median:.2g} s" if is_right else "WRONG"


def table(repeats: int) -> None:
    makers, columns = (cournot, matrix_game, min_max, obstacle, network_game), []
    for make in makers:
        posed = make()
        entries = [Entry(method, partial(solved, posed, method)) for method in METHODS]
        race(entries, 1)
        race([each for each in entries if each.median < LIMIT], repeats - 1)
        columns.append([cell(entry, posed) for entry in entries])
    rows = [list(row) for row in zip(METHODS, *columns, strict=True)]
    print_table("Evaluations of F and time", ["method", *(make.__name__ for make in makers)], rows)


def step_cost(repeats: int, size: int = 100_000, steps: int = 500, t: float = 0.2) -> None:
    """Extragradient on a box, with a tridiagonal F. Setting up the solve counts."""
    M = sp.diags_array([-1.5, 2.0, -0.5], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    q, start = np.random.default_rng(0).normal(size=size) / 100, np.zeros(size)

    def F(x: np.ndarray) -> np.ndarray:
        return M @ x + q

    def by_hand() -> Outcome:
        x = start
        for _ in range(steps):
            y = np.clip(x - t * F(x), 0, 1)
            x = np.clip(x - t * F(y), 0, 1)
        return Outcome(x)

    def by_vimodel() -> Outcome:
        method = vi.methods.Extragradient(step_size=t)
        with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
            result = vi.solve(F, start, vi.sets.Box(0, 1), method=method, tol=1e-12, max_iter=steps)
        assert len(result.history) == steps + 1
        return Outcome(result.x)

    entries = [Entry("NumPy", by_hand), Entry("vimodel", by_vimodel)]
    race(entries, repeats)
    rows = [
        [each.name, f"{1e3 * each.median / steps:.2f}", f"{each.median / entries[0].median:.2f}"]
        for each in entries
    ]
    print_table(f"An extragradient step in {size:,} unknowns", ["by", "ms", "ratio"], rows)
