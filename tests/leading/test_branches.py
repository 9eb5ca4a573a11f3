"""Random leaders of complementarity problems, against the minimum on every branch."""

import itertools

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

import vimodel as vi


class Planted:
    """The followers solve 0 ≤ y ⟂ My + Nx + q ≥ 0. The leader's (x, y) should be near a target."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.pairs, self.choices = pairs, choices = rng.integers(2, 9), rng.integers(1, 4)
        root, turn = rng.normal(size=(2, pairs, pairs))
        self.M = root @ root.T / pairs + turn - turn.T + 0.1 * np.eye(pairs)
        self.N, self.q = rng.normal(size=(pairs, choices)), rng.normal(size=pairs)
        self.target = rng.normal(size=choices + pairs) * 2
        self.weights = np.append(np.full(choices, 0.2), np.ones(pairs))

    def solved(self):
        x = cp.Parameter(self.choices, value=np.zeros(self.choices))
        y = cp.Variable(self.pairs, nonneg=True)
        cost = cp.sum_squares(cp.multiply(self.weights, cp.hstack([x, y]) - self.target))
        followers = vi.Problem({y: self.M @ y + self.N @ x + self.q})
        leader = vi.Leader(x, cost, followers, [x >= -3, x <= 3])
        return leader.solve().success, x.value, y.value, leader.value

    def branches(self):
        """For each support, the rows A and b of Ax ≤ b, and the least cost on them."""
        for support in map(np.array, itertools.product([False, True], repeat=self.pairs)):
            data, y = np.column_stack([self.N, self.q]), np.zeros((self.pairs, self.choices + 1))
            y[support] = -np.linalg.solve(self.M[np.ix_(support, support)], data[support])
            signed = np.where(support[:, None], y, self.M @ y + data)
            A = np.vstack([-signed[:, :-1], np.eye(self.choices), -np.eye(self.choices)])
            b = np.append(signed[:, -1], np.full(2 * self.choices, 3))
            slopes = np.vstack([np.eye(self.choices), y[:, :-1]]) * self.weights[:, None]
            gaps = (self.target - np.append(np.zeros(self.choices), y[:, -1])) * self.weights
            yield A, b, least_squares(slopes, gaps, A, b)


def least_squares(E, f, A, b):
    """The least ‖Ex − f‖² with Ax ≤ b, through Lawson and Hanson's nonnegative least squares."""
    Q, R = np.linalg.qr(E)
    free = np.linalg.solve(R, Q.T @ f)
    G, h = -np.linalg.solve(R.T, A.T), A @ free - b
    unit = np.eye(free.size + 1)[-1]
    residual = np.vstack([G, h]) @ nnls(np.vstack([G, h]), unit)[0] - unit
    if abs(residual[-1]) < 1e-10:
        return np.inf
    x = free + np.linalg.solve(R, -residual[:-1] / residual[-1])
    return np.sum((E @ x - f) ** 2) if (A @ x <= b + 1e-7).all() else np.inf


def test_none_that_is_solved_has_a_better_neighbour_and_most_are_global():
    optimal = 0
    for seed in range(100):
        problem = Planted(seed)
        is_solved, x, y, cost = problem.solved()
        if not is_solved:
            continue
        force = problem.M @ y + problem.N @ x + problem.q
        assert np.abs(np.minimum(y, force)).max() < 1e-11 and np.abs(x).max() <= 3, seed
        branches = list(problem.branches())
        beside = [least for A, b, least in branches if (A @ x <= b + 1e-9).all()]
        assert abs(min(beside) - cost) < 1e-7 * (1 + cost), seed
        optimal += cost < min(least for *_, least in branches) + 1e-7 * (1 + cost)
    assert optimal >= 90
