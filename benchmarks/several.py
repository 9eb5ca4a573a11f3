"""All equilibria of matrix games, and a path past a fold."""

import itertools
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np

import vimodel as vi
from harness import Entry, Outcome, compare


def matrix_game(A: np.ndarray, B: np.ndarray) -> vi.Game:
    """Two players mix rows and columns, for the payoffs A and B."""
    rows, columns = (cp.Variable(size, nonneg=True) for size in A.shape)
    first = vi.Player(rows, cp.Maximize(rows @ A @ columns), [cp.sum(rows) == 1])
    return vi.Game(
        [first, vi.Player(columns, cp.Maximize(rows @ B @ columns), [cp.sum(columns) == 1])]
    )


def by_supports(A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    """The equilibria of a nondegenerate game, from all pairs of equally large supports."""
    A, B, found = A - A.min() + 1, B - B.min() + 1, []
    for size in range(1, min(A.shape) + 1):
        rows, columns = (np.array(list(itertools.combinations(range(n), size))) for n in A.shape)
        rows, columns = rows.repeat(len(columns), 0), np.tile(columns, (len(rows), 1))
        x, y = _levelling(B.T, columns, rows), _levelling(A, rows, columns)
        holds = np.minimum.reduce([x.min(1), y.min(1), 1 - (x @ B).max(1), 1 - (y @ A.T).max(1)])
        pairs = zip(x[holds > -1e-10], y[holds > -1e-10], strict=True)
        found += [np.append(own / own.sum(), other / other.sum()) for own, other in pairs]
    return found


def _levelling(payoffs: np.ndarray, own: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """For each pair of supports, the rival's weights that make each of one's own choices pay 1."""
    blocks = payoffs[own[:, :, None], rivals[:, None, :]]
    weights = np.zeros((len(own), payoffs.shape[1]))
    np.put_along_axis(weights, rivals, np.linalg.solve(blocks, np.ones(own.shape[1])), 1)
    return weights


def matrix_games(repeats: int, size: int = 10, count: int = 3) -> None:
    """Random payoffs. The error counts the equilibria that are missing or extra."""
    games = np.random.default_rng(size).random((count, 2, size, size))
    true = [by_supports(*game) for game in games]

    def each(solve: Callable[..., list[np.ndarray]]) -> Outcome:
        found = [solve(*game) for game in games]
        return Outcome(found, f"{sum(map(len, found))} equilibria")

    def nashpy(A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
        from nashpy import Game

        return list(map(np.concatenate, Game(A, B).vertex_enumeration()))

    def mistakes(found: list[list[np.ndarray]]) -> int:
        lists = [
            ({*map(_key, own)}, {*map(_key, other)}) for own, other in zip(found, true, strict=True)
        ]
        return sum(len(own ^ other) for own, other in lists)

    entries = [
        Entry("vimodel", lambda: each(lambda A, B: [r.x for r in matrix_game(A, B).solutions()])),
        Entry("support enumeration in NumPy", lambda: each(by_supports)),
        Entry("Nashpy's vertex enumeration", lambda: each(nashpy)),
    ]
    compare(f"{count} matrix games of {size} by {size}", entries, mistakes, repeats)


def _key(point: np.ndarray) -> tuple[float, ...]:
    return tuple(point.round(6) + 0.0)


def bratu(repeats: int, size: int = 10_000) -> None:
    """From a heat of 0 towards 5, with and without a ceiling. The error is that of the fold."""
    for ceiling in (np.inf, 4.0):

        def declared(value: float, ceiling: float = ceiling) -> tuple[vi.Problem, cp.Parameter]:
            u, heat = cp.Variable(size, bounds=[None, ceiling]), cp.Parameter(value=value)
            diffusion = -cp.diff(cp.hstack([0, u, 0]), 2) * (size + 1) ** 2
            return vi.Problem({u: diffusion - heat * cp.exp(u)}), heat

        def solve() -> Outcome:
            return Outcome(np.nan, f"{declared(3.0)[0].solve().subproblem_solves} solves")

        def trace() -> Outcome:
            problem, heat = declared(0.0)
            with warnings.catch_warnings(action="ignore"):  # without a ceiling it has no end
                path = problem.trace(heat, 5.0)
            return Outcome(path.folds[0], f"{len(path)} points")

        entries = [Entry("a cold solve at 3", solve), Entry("trace", trace)]
        title = f"Bratu's problem in {size:,} unknowns, below {ceiling}"
        compare(title, entries, lambda fold: abs(fold - 3.513830719), repeats)
