"""General equilibria. Income effects keep them from being monotone."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import null_space
from scipy.optimize import fsolve

import vimodel as vi

from ..checks import is_small, near
from ..model import Model, by_functions, by_problem


def ces_exchange(rng: Generator) -> Model:
    """An exchange economy with CES tastes, in tonnes, from prices of 1 and with no Jacobian."""
    traders, goods = 5, 10
    owned = rng.lognormal(np.log(1000), 1.2, goods) * rng.uniform(0.05, 1, (traders, goods))
    taste = rng.dirichlet(np.full(goods, 2.0), traders)
    elasticity = rng.uniform(0.6, 2.5, (traders, 1))

    def excess_supply(price: np.ndarray) -> np.ndarray:
        weight = taste * price**-elasticity
        return owned.sum(axis=0) - (owned @ price / (weight @ price)) @ weight

    def is_answer(price: np.ndarray) -> bool:
        return is_small(price[0] - 1, 1.0) and is_small(excess_supply(price), owned.sum(axis=0))

    is_numeraire = np.arange(goods) == 0
    box = vi.sets.Box(np.where(is_numeraire, 1, 0), np.where(is_numeraire, 1, np.inf))
    return Model(by_functions(excess_supply, np.ones(goods), box), is_answer)


def cobb_douglas_exchange(rng: Generator) -> Model:
    """Cobb-Douglas traders with budgets, in kilograms, from their endowments and prices of 1."""
    traders, goods = 4, 5
    owned = rng.lognormal(np.log(200), 1, (traders, goods))
    share = rng.dirichlet(np.full(goods, 3.0), traders)

    price = cp.Variable(goods, nonneg=True, value=np.ones(goods))
    bundles = [cp.Variable(goods, nonneg=True, value=endowment) for endowment in owned]
    players = [
        vi.Player(own, cp.Maximize(share[i] @ cp.log(own)), [price @ own <= price @ owned[i]])
        for i, own in enumerate(bundles)
    ]
    game = vi.Game(players, [price[0] == 1], conditions={price: owned.sum(axis=0) - sum(bundles)})

    # Spending on each good equals the value of its supply, which is linear in the prices.
    prices = null_space(share.T @ owned - np.diag(owned.sum(axis=0))).ravel()
    prices /= prices[0]
    truth = np.append(prices, share * (owned @ prices)[:, None] / prices)
    return Model(by_problem(game, price, *bundles), near(truth, truth))


def armington_tariff(rng: Generator) -> Model:
    """Armington trade in millions of dollars, from its benchmark, after a tariff war with region 0.

    Labour makes every good. Spending is Cobb-Douglas across sectors, and CES across origins. Trade
    is indexed by origin, destination and sector.
    """
    regions, sectors = 6, 4
    size = rng.lognormal(np.log(3e5), 1, regions)
    gravity = np.outer(size, size) / size.sum() / 4 + np.diag(size)
    trade = gravity[:, :, None] * rng.lognormal(-1.5, 0.5, (regions, regions, sectors))
    trade = (trade + trade.transpose(1, 0, 2)) / 2
    elasticity = rng.uniform(2, 8, sectors)
    tariff = np.zeros((regions, regions, 1))
    tariff[0, 1:] = tariff[1:, 0] = rng.uniform(0.1, 1.5)
    labour = trade.sum(axis=(1, 2))
    origin_share = trade / trade.sum(axis=0)
    sector_share = trade.sum(axis=0) / labour[:, None]

    wage = cp.Variable(regions, nonneg=True, value=np.ones(regions))
    index = cp.Variable((regions, sectors), nonneg=True, value=np.ones((regions, sectors)))
    income = cp.Variable(regions, nonneg=True, value=labour)
    landed = cp.multiply(wage[:, None, None], 1 + tariff)
    weights = cp.multiply(origin_share, vi.power(landed, 1 - elasticity))
    unit_cost = vi.power(cp.sum(weights, axis=0), 1 / (1 - elasticity))
    composite = cp.multiply(sector_share, income[:, None]) / index
    per_composite = cp.multiply(origin_share, vi.power(index[None] / landed, elasticity))
    shipped = cp.multiply(per_composite, composite[None])
    duties = cp.multiply(cp.multiply(wage[:, None, None], tariff), shipped)
    conditions = {
        wage: labour - cp.sum(shipped, axis=(1, 2)),
        index: index - unit_cost,
        income: income - cp.multiply(wage, labour) - cp.sum(duties, axis=(0, 2)),
    }
    problem = vi.Problem(conditions, [wage[0] == 1])

    def excess_demand(log_wages: np.ndarray) -> np.ndarray:
        wages = np.exp(np.append(0, log_wages))
        weight = origin_share * (wages[:, None, None] * (1 + tariff)) ** (1 - elasticity)
        net_share = sector_share * weight / weight.sum(axis=0) / (1 + tariff)
        incomes = wages * labour / net_share.sum(axis=(0, 2))
        return np.log(net_share.sum(axis=2) @ incomes / (wages * labour))[1:]

    truth = np.exp(np.append(0, fsolve(excess_demand, np.zeros(regions - 1), xtol=1e-12)))
    return Model(by_problem(problem, wage), near(truth, truth))


FAMILIES = (ces_exchange, cobb_douglas_exchange, armington_tariff)
