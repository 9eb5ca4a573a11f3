"""Tiny models with no answer, as a modeller's slip makes them. The right status is a success."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import vimodel as vi

from ..model import Model, by_problem


def _never(point: np.ndarray) -> bool:
    return False


def short_supply(rng: Generator) -> Model:
    """A transport problem, in tonnes and dollars, whose demand exceeds its supply."""
    cost, demand = rng.uniform(10, 90, (3, 4)), rng.uniform(200, 900, 4)
    supply = rng.uniform(0.8, 0.99) * demand.sum() * rng.dirichlet([5, 5, 5])
    shipped = cp.Variable(cost.shape, nonneg=True)
    limits = [cp.sum(shipped, axis=1) <= supply, cp.sum(shipped, axis=0) >= demand]
    solve = by_problem(vi.Problem({shipped: cost}, limits), shipped)
    return Model(solve, _never, monotone=True, endings=("infeasible", "no_solution"))


def unlimited_plant(rng: Generator) -> Model:
    """Plants sell MW at a fixed price in dollars. The cheapest has no capacity or rising cost."""
    cost, slope = np.sort(rng.uniform(10, 60, 4)), np.append(0, rng.uniform(0.01, 0.1, 3))
    output = cp.Variable(cost.size, nonneg=True)
    problem = vi.Problem({output: cost + cp.multiply(slope, output) - rng.uniform(65, 90)})
    return Model(by_problem(problem, output), _never, monotone=True, endings=("no_solution",))


def reversed_supply(rng: Generator) -> Model:
    """A transport market, in tonnes and dollars, whose capacity rows have the wrong sign.

    Each plant must then ship at least its capacity. That is more than is demanded, so some town
    has a price of zero and is shipped to at a loss.
    """
    cost, demand = rng.uniform(10, 90, (2, 3)), rng.uniform(200, 900, 3)
    capacity = rng.uniform(1.05, 1.4) * demand.sum() * rng.dirichlet([5, 5])
    shipped = cp.Variable(cost.shape, nonneg=True)
    rent, price = cp.Variable(2, nonneg=True), cp.Variable(3, nonneg=True)
    conditions = {
        shipped: rent[:, None] + cost - price[None, :],
        rent: cp.sum(shipped, axis=1) - capacity,
        price: cp.sum(shipped, axis=0) - demand,
    }
    solve = by_problem(vi.Problem(conditions), shipped)
    return Model(solve, _never, endings=("no_solution", "not_monotone"))


def runaway_loan(rng: Generator) -> Model:
    """A loan in dollars must cover its own compounding fee, which is always larger than it.

    The set moves with the answer, so no proof is promised, and it is right to stall.
    """
    principal = rng.uniform(1e3, 1e5)
    loan = cp.Variable(nonneg=True)
    owed = principal * cp.exp(loan / (rng.uniform(1, 2) * principal))
    problem = vi.Problem({loan: loan - principal}, [loan >= vi.given(owed)])
    endings = ("infeasible", "no_solution", "not_monotone", "stalled")
    return Model(by_problem(problem, loan), _never, endings=endings)


FAMILIES = (short_supply, unlimited_plant, reversed_supply, runaway_loan)
