"""Saving, investing and pricing, in dollars."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import vimodel as vi

from ..checks import above_obstacle, is_complementary, is_small, near
from ..model import Model, by_functions, by_problem


def yearly_savings(rng: Generator) -> Model:
    """Life-cycle saving with CRRA utility and no borrowing, in dollars, over 60 years."""
    return _savings(rng, periods_a_year=1)


def weekly_savings(rng: Generator) -> Model:
    """The same life, in dollars, over 3,120 weeks."""
    return _savings(rng, periods_a_year=52)


def _savings(rng: Generator, periods_a_year: int) -> Model:
    aversion = rng.choice([1.5, 2.0, 3.0, 4.0])
    discount = rng.uniform(0.95, 0.99) ** (1 / periods_a_year)
    interest = rng.uniform(1.01, 1.05) ** (1 / periods_a_year)
    salary = rng.uniform(3e4, 9e4) / periods_a_year
    age = 22 + np.arange(60 * periods_a_year) / periods_a_year
    career = (1.6 - 0.6 * ((age - 50) / 28) ** 2) * rng.lognormal(0, 0.1, age.size)
    income = salary * np.where(age < 65, career, 0.55)

    saved = cp.Variable(age.size - 1, nonneg=True)
    consumed = income + cp.hstack([0, interest * saved]) - cp.hstack([saved, 0])
    marginal_utility = vi.power(consumed, -aversion)
    euler = marginal_utility[:-1] - discount * interest * marginal_utility[1:]
    truth = _consumption(income, interest, growth=(discount * interest) ** (1 / aversion))
    return Model(by_problem(vi.Problem({saved: euler}), consumed), near(truth, truth))


def _consumption(income: np.ndarray, interest: float, growth: float) -> np.ndarray:
    """Consumption grows at Euler's rate, from the highest level that never needs a loan.

    The plan begins afresh each time that the savings run out.
    """
    spells = []
    while income.size:
        periods = np.arange(income.size)
        levels = np.cumsum(income / interest**periods) / np.cumsum((growth / interest) ** periods)
        length = levels.argmin() + 1
        spells.append(levels.min() * growth ** periods[:length])
        income = income[length:]
    return np.concatenate(spells)


def mean_variance(rng: Generator) -> Model:
    """Markowitz's portfolio with no short sales and a limit on each holding, in dollars."""
    assets, wealth = 40, rng.lognormal(np.log(5e6), 1)
    loading = rng.normal([0.15, 0, 0], 0.06, (assets, 3))
    covariance = loading @ loading.T + np.diag(rng.uniform(0.1, 0.35, assets) ** 2)
    mean = rng.normal(0.07, 0.03, assets)
    aversion, limit = rng.uniform(2, 8) / wealth, wealth / 10

    held = cp.Variable(assets, nonneg=True)
    budget = cp.sum(held) == wealth
    problem = vi.Problem({held: aversion * covariance @ held - mean}, [budget, held <= limit])

    def is_answer(point: np.ndarray) -> bool:
        dollars, hurdle = point[:-1], point[-1]
        shortfall = aversion * covariance @ dollars - mean + hurdle
        is_best = is_complementary(dollars, shortfall, limit, mean.max(), upper=limit)
        return is_best and is_small(dollars.sum() - wealth, wealth)

    return Model(by_problem(problem, held, budget), is_answer, monotone=True)


def log_utility_portfolio(rng: Generator) -> Model:
    """Kelly's portfolio over 200 scenarios, in dollars, from equal holdings, with no Jacobian."""
    assets, wealth = 12, rng.lognormal(np.log(2.5e5), 1)
    market = rng.normal(0, 0.15, (200, 1))
    gross = rng.lognormal(market, rng.uniform(0.1, 0.5, assets))

    def marginal_loss(dollars: np.ndarray) -> np.ndarray:
        return -np.mean(gross / (gross @ dollars)[:, None], axis=0)

    def is_answer(dollars: np.ndarray) -> bool:
        # With log utility the budget's multiplier is 1 / wealth.
        return is_complementary(dollars, wealth * marginal_loss(dollars) + 1, wealth, 0.1)

    solve = by_functions(marginal_loss, np.full(assets, wealth / assets), vi.sets.Simplex(wealth))
    return Model(solve, is_answer, monotone=True)


def american_put(rng: Generator) -> Model:
    """An American put under Black and Scholes, in dollars, with all implicit time steps at once."""
    nodes, steps = 120, 12
    strike, years = rng.uniform(20, 400), rng.uniform(0.25, 2)
    rate, volatility = rng.uniform(0.01, 0.08), rng.uniform(0.15, 0.6)
    node = np.arange(nodes)
    payoff = np.maximum(strike - 4 * strike * node / nodes, 0)
    diffusion, drift = (volatility * node) ** 2 / 2, rate * node
    bands = [-diffusion[1:], 2 * diffusion + drift + rate, -(diffusion + drift)[:-1]]
    step = sp.eye_array(nodes) + years / steps * sp.diags_array(bands, offsets=[-1, 0, 1])

    value = cp.Variable((nodes, steps))
    later = cp.hstack([payoff[:, None], value[:, :-1]])
    problem = vi.Problem({value: step @ value - later}, [value >= payoff[:, None]])

    values = [payoff]
    for _ in range(steps):
        values.append(above_obstacle(step, -values[-1], payoff))
    return Model(by_problem(problem, value), near(np.column_stack(values[1:]).ravel()))


FAMILIES = (yearly_savings, weekly_savings, mean_variance, log_utility_portfolio, american_put)
