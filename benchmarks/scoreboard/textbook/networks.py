"""Flows in pipes, on roads and over channels."""

import itertools

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import vimodel as vi

from ..checks import is_complementary, is_small, near, root
from ..model import Model, by_functions, by_problem


def _pipes(rng: Generator, junctions: int, loops: int) -> np.ndarray:
    """The pipe-by-junction incidence matrix of a random tree with some loops. Junction 0 feeds."""
    ends = [(rng.integers(max(head - 4, 0), head), head) for head in range(1, junctions)]
    ends += [rng.choice(junctions, 2, replace=False) for _ in range(loops)]
    tails, heads = np.transpose(ends)
    return np.eye(junctions)[tails] - np.eye(junctions)[heads]


def _withdrawals(rng: Generator, junctions: int, least: float, most: float) -> np.ndarray:
    """A quarter of the junctions draw nothing, so some dead ends carry no flow."""
    return rng.uniform(least, most, junctions - 1) * (rng.random(junctions - 1) < 0.75)


def water_network(rng: Generator) -> Model:
    """Hazen and Williams's pipes, in m³/s and metres of head, from zero and with no Jacobian."""
    junctions, reservoir = 18, 90.0
    incidence = _pipes(rng, junctions, loops=5)
    pipes = len(incidence)
    length, roughness = rng.uniform(150, 1200, pipes), rng.uniform(95, 145, pipes)
    diameter = rng.choice([0.15, 0.2, 0.25, 0.3, 0.45], pipes)
    resistance = 10.67 * length / roughness**1.852 / diameter**4.87
    demand = _withdrawals(rng, junctions, 0.001, 0.012)

    def F(point: np.ndarray) -> np.ndarray:
        flow, head = point[:pipes], np.append(reservoir, point[pipes:])
        loss = resistance * np.sign(flow) * np.abs(flow) ** 1.852
        return np.append(loss - incidence @ head, incidence[:, 1:].T @ flow + demand)

    def is_answer(point: np.ndarray) -> bool:
        energy, mass = np.split(F(point), [pipes])
        return is_small(energy, np.ptp(point[pipes:])) and is_small(mass, demand.max())

    return Model(by_functions(F, np.zeros(pipes + junctions - 1)), is_answer, monotone=True)


def gas_network(rng: Generator) -> Model:
    """Weymouth's pipes, in kg/s and pascals, from no flow at the supply's pressure."""
    junctions, supply_pressure = 16, 7e6
    incidence = _pipes(rng, junctions, loops=4)
    pipes = len(incidence)
    length, diameter = rng.uniform(8e3, 5e4, pipes), rng.choice([0.6, 0.75, 0.9, 1.05], pipes)
    darcy_factor, speed_of_sound = 0.01, 350.0
    resistance = 16 * darcy_factor * length * speed_of_sound**2 / (np.pi**2 * diameter**5)
    demand = _withdrawals(rng, junctions, 1, 12)

    def F(point: np.ndarray) -> np.ndarray:
        flow, pressure = point[:pipes], np.append(supply_pressure, point[pipes:])
        loss = resistance * flow * np.abs(flow)
        return np.append(loss - incidence @ pressure**2, incidence[:, 1:].T @ flow + demand)

    def is_answer(point: np.ndarray) -> bool:
        momentum, mass = np.split(F(point), [pipes])
        return is_small(momentum, np.ptp(point[pipes:] ** 2)) and is_small(mass, demand.max())

    start = np.append(np.zeros(pipes), np.full(junctions - 1, supply_pressure))
    box = vi.sets.Box(np.where(start > 0, 0, -np.inf), np.inf)
    return Model(by_functions(F, start, box), is_answer)


class _Corridor:
    """Three stages of three parallel roads, with a route for each choice of roads."""

    def __init__(self, rng: Generator) -> None:
        choices = itertools.product(np.eye(3), repeat=3)
        self.uses = np.array([np.concatenate(roads) for roads in choices]).T
        self.free_time = rng.uniform(4, 25, len(self.uses))
        self.capacity = rng.uniform(900, 4000, len(self.uses))
        self.demand = rng.uniform(4000, 9000)
        self.flow = cp.Variable(self.uses.shape[1], nonneg=True)

    def times(self, flow: np.ndarray | cp.Expression) -> np.ndarray | cp.Expression:
        """The minutes on each route, by the formula of the Bureau of Public Roads."""
        saturation = (self.uses / self.capacity[:, None]) @ flow
        return (self.uses.T * self.free_time) @ (1 + 0.15 * saturation**4)

    def problem(self, cost: cp.Expression) -> vi.Problem:
        return vi.Problem({self.flow: cost}, [cp.sum(self.flow) == self.demand])


def bpr_traffic(rng: Generator) -> Model:
    """Wardrop's equilibrium in vehicles per hour and minutes. The routes' flows are not unique."""
    roads = _Corridor(rng)

    def is_answer(flow: np.ndarray) -> bool:
        times = roads.times(flow)
        no_detour = is_complementary(flow, times - times.min(), roads.demand, times.min())
        return no_detour and is_small(flow.sum() - roads.demand, roads.demand)

    problem = roads.problem(roads.times(roads.flow))
    return Model(by_problem(problem, roads.flow), is_answer, monotone=True)


def logit_traffic(rng: Generator) -> Model:
    """Fisk's logit equilibrium in vehicles per hour and minutes. Slow routes get tiny flows."""
    roads, dispersion = _Corridor(rng), rng.uniform(0.5, 2.5)

    def is_answer(flow: np.ndarray) -> bool:
        times = roads.times(flow)
        odds = np.exp(-dispersion * (times - times.min()))
        return is_small(flow - roads.demand * odds / odds.sum(), roads.demand)

    problem = roads.problem(roads.times(roads.flow) + cp.log(roads.flow) / dispersion)
    return Model(by_problem(problem, roads.flow), is_answer, monotone=True)


def queue_routing(rng: Generator) -> Model:
    """The least total delay over parallel M/M/1 queues, in requests per second."""
    rate = rng.lognormal(np.log(2000), 1, 15)
    arrivals = rng.uniform(0.4, 0.97) * rate.sum()
    sent = cp.Variable(rate.size, nonneg=True)
    marginal_delay = rate / (rate - sent) ** 2
    problem = vi.Problem({sent: marginal_delay}, [cp.sum(sent) == arrivals, sent <= rate])

    def loads(level: float) -> np.ndarray:
        return np.maximum(rate - level * np.sqrt(rate), 0)

    level = root(lambda level: loads(level).sum() - arrivals, 0, rate.max())
    return Model(by_problem(problem, sent), near(loads(level), rate), monotone=True)


def water_filling(rng: Generator) -> Model:
    """Power over 64 fading channels, in watts, with marginal rates in bits per second."""
    bandwidth, noise, budget = 3.125e5, 4e-15, rng.uniform(0.02, 0.2)
    gain = rng.exponential(10 ** rng.uniform(-12.5, -10.5), 64)
    power = cp.Variable(gain.size, nonneg=True)
    marginal_rate = bandwidth / np.log(2) * gain / (noise + cp.multiply(gain, power))
    problem = vi.Problem({power: -marginal_rate}, [cp.sum(power) <= budget])

    floor = noise / gain
    level = root(lambda level: np.maximum(level - floor, 0).sum() - budget, 0, floor.max() + budget)
    return Model(by_problem(problem, power), near(np.maximum(level - floor, 0)), monotone=True)


FAMILIES = (water_network, gas_network, bpr_traffic, logit_traffic, queue_routing, water_filling)
