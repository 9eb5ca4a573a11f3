"""Markets in which everyone takes prices as given."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog
from scipy.stats import norm

import vimodel as vi

from ..checks import is_complementary, near
from ..model import Model, by_problem, by_pyomo


def newsvendors(rng: Generator) -> Model:
    """Sixty separate newsvendors with normal demand: orders in units, prices in dollars."""
    return _newsvendors(rng, from_the_mean=False)


def newsvendors_from_the_mean(rng: Generator) -> Model:
    """The same newsvendors, in units and dollars, who start by ordering the mean demand."""
    return _newsvendors(rng, from_the_mean=True)


def _newsvendors(rng: Generator, from_the_mean: bool) -> Model:
    items = 60
    mean = np.exp(rng.uniform(np.log(80), np.log(12_000), items))
    deviation = rng.uniform(0.1, 0.35, items) * mean
    price = rng.uniform(8, 120, items)
    cost = rng.uniform(0.2, 0.8, items) * price
    order = cp.Variable(items, nonneg=True)
    if from_the_mean:
        order.value = mean
    sells_out = 1 - cp.nlp.normcdf((order - mean) / deviation)
    problem = vi.Problem({order: cost - cp.multiply(price, sells_out)})
    critical_fractile = norm.isf(cost / price, mean, deviation)
    return Model(by_problem(problem, order), near(critical_fractile, mean), monotone=True)


def spatial_prices(rng: Generator) -> Model:
    """Samuelson's spatial price equilibrium with isoelastic demand, in tonnes and dollars."""
    farms, cities = 6, 9
    freight = rng.uniform(5, 60, (farms, cities))
    least_cost = rng.uniform(120, 220, farms)
    slope = rng.uniform(2e-4, 2e-3, farms)
    usual_demand = rng.uniform(1e4, 2e5, cities)
    elasticity = rng.uniform(0.3, 1.5, cities)
    usual_price = 250.0

    shipped = cp.Variable((farms, cities), nonneg=True)
    price = cp.Variable(cities, nonneg=True)
    farm_price = least_cost + cp.multiply(slope, cp.sum(shipped, axis=1))
    demand = cp.multiply(usual_demand, vi.power(price / usual_price, -elasticity))
    problem = vi.Problem(
        {
            shipped: farm_price[:, None] + freight - price[None, :],
            price: cp.sum(shipped, axis=0) - demand,
        }
    )

    def is_answer(point: np.ndarray) -> bool:
        tonnes, prices = point[:-cities].reshape(farms, cities), point[-cities:]
        loss = (least_cost + slope * tonnes.sum(axis=1))[:, None] + freight - prices
        surplus = tonnes.sum(axis=0) - usual_demand * (prices / usual_price) ** -elasticity
        no_arbitrage = is_complementary(tonnes, loss, usual_demand, usual_price)
        return no_arbitrage and is_complementary(prices, surplus, usual_price, usual_demand)

    return Model(by_problem(problem, shipped, price), is_answer, monotone=True)


def transport_in_pyomo(rng: Generator) -> Model:
    """Dantzig's transport problem with elastic demand, in cases and dollars, from prices of 1."""
    import pyomo.environ as pyo
    from pyomo.mpec import Complementarity, complements

    plants, towns = range(4), range(6)
    capacity = rng.uniform(2e4, 9e4, len(plants))
    cost = rng.uniform(8, 30, (len(plants), len(towns)))
    usual_demand = rng.uniform(1e4, 6e4, len(towns))
    elasticity = rng.uniform(1.1, 2.5, len(towns))
    usual_price = 20.0

    def no_profit(m: pyo.Model, i: int, j: int) -> object:
        return complements(m.shipped[i, j] >= 0, m.rent[i] + cost[i, j] >= m.price[j])

    def within_capacity(m: pyo.Model, i: int) -> object:
        return complements(m.rent[i] >= 0, sum(m.shipped[i, :]) <= capacity[i])

    def demand_is_met(m: pyo.Model, j: int) -> object:
        demand = usual_demand[j] * (m.price[j] / usual_price) ** -elasticity[j]
        return complements(m.price[j] >= 0, sum(m.shipped[:, j]) >= demand)

    m = pyo.ConcreteModel()
    m.shipped = pyo.Var(plants, towns, initialize=0)
    m.rent = pyo.Var(plants, initialize=1)
    m.price = pyo.Var(towns, initialize=1)
    m.no_profit = Complementarity(plants, towns, rule=no_profit)
    m.within_capacity = Complementarity(plants, rule=within_capacity)
    m.demand_is_met = Complementarity(towns, rule=demand_is_met)

    def is_answer(point: np.ndarray) -> bool:
        shipped, rent, price = np.split(point, [cost.size, cost.size + len(plants)])
        shipped = shipped.reshape(cost.shape)
        surplus = shipped.sum(axis=0) - usual_demand * (price / usual_price) ** -elasticity
        return (
            is_complementary(shipped, rent[:, None] + cost - price, usual_demand, usual_price)
            and is_complementary(rent, capacity - shipped.sum(axis=1), usual_price, capacity)
            and is_complementary(price, surplus, usual_price, usual_demand)
        )

    return Model(by_pyomo(m, m.shipped, m.rent, m.price), is_answer, monotone=True)


def power_dispatch(rng: Generator) -> Model:
    """DC optimal power flow with load shedding: MW, radians, and nodal prices in $ per MWh."""
    buses, units = 14, 20
    ring = np.arange(buses)
    tails = np.append(ring, ring[::3])
    heads = np.append(ring + 1, ring[::3] + 5) % buses
    incidence = np.eye(buses)[tails] - np.eye(buses)[heads]
    flows = rng.uniform(400, 2500, (tails.size, 1)) * incidence
    rating = rng.uniform(100, 500, tails.size)
    load = rng.uniform(50, 450, buses)
    # Shedding is one more unit at each bus, priced at the value of lost load.
    site = np.eye(buses)[:, np.append(rng.integers(buses, size=units), ring)]
    offer = np.append(rng.uniform(8, 140, units), rng.uniform(3000, 9000, buses))
    capacity = np.append(rng.uniform(100, 600, units), np.full(buses, 1000.0))

    output = cp.Variable(offer.size, bounds=[0, capacity])
    angle = cp.Variable(buses)
    price = cp.Variable(buses)
    surplus = site @ output - incidence.T @ flows @ angle - load
    operators = {output: offer - site.T @ price, angle: flows.T @ incidence @ price, price: surplus}
    problem = vi.Problem(operators, [cp.abs(flows @ angle) <= rating, angle[0] == 0])

    limits = np.hstack([np.zeros((tails.size, offer.size)), flows[:, 1:]])
    optimum = linprog(
        np.append(offer, np.zeros(buses - 1)),
        A_ub=np.vstack([limits, -limits]),
        b_ub=np.tile(rating, 2),
        A_eq=np.hstack([site, -incidence.T @ flows[:, 1:]]),
        b_eq=load,
        bounds=[(0, most) for most in capacity] + [(None, None)] * (buses - 1),
    )
    prices = optimum.eqlin.marginals
    truth = np.append(optimum.x[: offer.size], prices)
    scale = np.append(capacity, np.full(buses, np.abs(prices).max()))
    return Model(by_problem(problem, output, price), near(truth, scale), monotone=True)


def fisher_market(rng: Generator) -> Model:
    """A linear Fisher market by Eisenberg and Gale's conditions, in dollars and kilograms."""
    buyers, goods = 8, 12
    budget = rng.lognormal(np.log(5000), 1, buyers)
    supply = rng.lognormal(np.log(400), 1, goods)
    value = rng.uniform(1, 20, (buyers, goods))

    bought = cp.Variable((buyers, goods), nonneg=True)
    utility = cp.sum(cp.multiply(value, bought), axis=1)
    clearing = cp.sum(bought, axis=0) <= supply
    problem = vi.Problem({bought: -cp.multiply(value, (budget / utility)[:, None])}, [clearing])

    def is_answer(point: np.ndarray) -> bool:
        amounts, prices = point[:-goods].reshape(buyers, goods), point[-goods:]
        bids = value * (budget / (value * amounts).sum(axis=1))[:, None]
        usual_price = budget.sum() / supply.sum()
        best_buys = is_complementary(amounts, prices - bids, supply, usual_price)
        unsold = supply - amounts.sum(axis=0)
        return best_buys and is_complementary(prices, unsold, usual_price, supply)

    return Model(by_problem(problem, bought, clearing), is_answer, monotone=True)


def entropic_transport(rng: Generator) -> Model:
    """Optimal transport with an entropy term, in tonnes and dollars, against Sinkhorn's method."""
    depots, shops = rng.uniform(0, 300, (10, 1, 2)), rng.uniform(0, 300, (14, 2))
    cost = 0.15 * np.linalg.norm(depots - shops, axis=2)
    supply = rng.uniform(200, 3000, len(depots))
    demand = supply.sum() * rng.dirichlet(np.full(len(shops), 4.0))
    temperature = rng.uniform(1.5, 6)

    plan = cp.Variable(cost.shape, nonneg=True)
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    problem = vi.Problem({plan: cost + temperature * cp.log(plan)}, margins)

    truth = np.exp(-cost / temperature)
    for _ in range(5000):
        truth *= (supply / truth.sum(axis=1))[:, None]
        truth *= demand / truth.sum(axis=0)
    return Model(by_problem(problem, plan), near(truth.ravel()), monotone=True)


FAMILIES = (
    newsvendors,
    newsvendors_from_the_mean,
    spatial_prices,
    transport_in_pyomo,
    power_dispatch,
    fisher_market,
    entropic_transport,
)
