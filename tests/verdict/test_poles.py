"""Answers that lie many orders nearer to a bound than the rest, where F is infinite on it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import vimodel as vi


def logit(seed):
    """Minutes on some routes, their weight in the choice, the trips, and the logit flows."""
    rng = np.random.default_rng(seed)
    minutes, theta, trips = rng.uniform(10, 60, 8), rng.uniform(2, 8), 10 ** rng.uniform(0, 5)
    flows = trips * np.exp(-theta * minutes - logsumexp(-theta * minutes))
    assert flows.min() < 1e-25 * trips
    return minutes, theta, trips, flows


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_jac", [True, False])
def test_logit_shares_of_a_function_keep_their_own_digits(seed, has_jac):
    minutes, theta, trips, flows = logit(seed)
    jac = (lambda x: np.diag(1 / (theta * x))) if has_jac else None
    operator = vi.Operator(lambda x: minutes + np.log(x) / theta, jac)
    result = vi.solve(operator, np.full(8, trips / 8), vi.sets.Simplex(trips))
    np.testing.assert_allclose(result.x, flows, rtol=1e-10)
    assert result.subproblem_solves < 40


@pytest.mark.parametrize("seed", range(12))
def test_logit_shares_of_an_entropy_have_their_derivatives(seed):
    minutes, theta, trips, flows = logit(seed)
    x, cost = cp.Variable(8), cp.Parameter(8, value=minutes)
    problem = vi.Problem({x: cost}, [cp.sum(x) == trips], penalty=-cp.sum(cp.entr(x)) / theta)
    problem.solve()
    np.testing.assert_allclose(x.value, flows, rtol=1e-10)
    slopes = problem.sensitivity(x, cost) / (theta * flows[:, None])
    np.testing.assert_allclose(slopes, flows / trips - np.eye(8), atol=1e-9)


def test_entropic_transport_finds_a_planted_plan():
    rng = np.random.default_rng(0)
    plan = np.exp(-rng.uniform(0, 120, (5, 5))) + np.eye(5) + np.eye(5, k=1)
    cost = rng.normal(size=(5, 1)) + rng.normal(size=5) - 0.01 * np.log(plan)
    x = cp.Variable((5, 5), nonneg=True)
    margins = [cp.sum(x, axis=axis) == plan.sum(axis=axis) for axis in (0, 1)]
    vi.Problem({x: cost + 0.01 * cp.log(x)}, margins).solve()
    np.testing.assert_allclose(x.value, plan, rtol=1e-9)


def test_a_budget_over_nearly_linear_returns():
    gains, budget, x = np.array([7.8, 0.24, 0.23]), 56_000.0, cp.Variable(3)
    vi.Game([vi.Player(x, cp.Maximize(gains @ x**0.9), [cp.sum(x) <= budget])]).solve()
    np.testing.assert_allclose(x.value, budget * gains**10 / (gains**10).sum(), rtol=1e-9)


def test_a_pole_at_an_upper_bound():
    operator = vi.Operator(lambda x: -np.log(-x) - np.array([1, 200]), lambda x: np.diag(-1 / x))
    result = vi.solve(operator, [-1, -1], vi.sets.Box(-np.inf, 0))
    np.testing.assert_allclose(result.x, -np.exp([-1, -200]), rtol=1e-10)


def test_a_step_for_logarithms_does_not_overshoot_a_root():
    weights, x = 0.8 ** np.arange(100), cp.Variable(100, nonneg=True)
    vi.Problem({x: -cp.multiply(weights, vi.power(x, -0.5))}, [cp.sum(x) <= 1e6]).solve()
    np.testing.assert_allclose(x.value, 1e6 * weights**2 / (weights**2).sum(), rtol=1e-9)
