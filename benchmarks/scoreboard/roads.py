"""Traffic equilibria on the public road networks."""

from collections.abc import Callable
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import problems
import tntp
import tntp_routes
import vimodel as vi
from problems import DATA

from .checks import is_complementary, is_small, near
from .model import Model, Run, by_problem


def sioux_falls() -> Model:
    """A flow for each origin and link, against the published totals."""
    problem, flow, totals = tntp.assignment(_network("SiouxFalls"), 0.0)
    published = problems.published_flows("SiouxFalls")
    return Model(by_problem(problem, totals @ flow), near(published, published), monotone=True)


def sioux_falls_with_tolls(seed: int) -> Model:
    """A third of the links have tolls of up to five minutes. Shortest paths check the answer."""
    network, rng = _network("SiouxFalls"), np.random.default_rng(seed)
    links = network.tail.size
    tolls = rng.uniform(0, 5, links) * (rng.random(links) < 1 / 3)
    problem, flow, totals = tntp.assignment(network, cp.Parameter(links, value=tolls))

    def is_answer(volumes: np.ndarray) -> bool:
        delay = network.b * (volumes / network.capacity) ** network.power
        costs = network.free_time * (1 + delay) + tolls
        # Near an equilibrium this gap falls with the error, and is about a tenth of it.
        return is_small(problems.excess_time(network, volumes, costs), 0.1)

    return Model(by_problem(problem, totals @ flow), is_answer, monotone=True)


def anaheim_by_routes() -> Model:
    """Routes are generated in rounds. The limit holds for each, and the counts are their sums."""
    network, balance = _network("Anaheim"), tntp_routes.balance

    def solve(max_iter: int) -> Run:
        solves = []

        def counted(*arguments: object, **options: object) -> tuple:
            flow, result, held = balance(*arguments, **options)
            solves.append(result.subproblem_solves)
            return flow, result, held

        with mock.patch.object(tntp_routes, "balance", counted):
            volumes, result = tntp.equilibrium(network, max_iter=max_iter)
        return Run(str(result.status), volumes, sum(solves), result.stats.factorisations)

    return Model(solve, near(problems.published_flows("Anaheim")), monotone=True)


def barcelona(form: str) -> Model:
    """Wardrop's equilibrium among 2,392 routes. Link totals are an "expression" or "variables"."""
    data = dict(np.load(DATA / "routes" / "barcelona.npz"))
    pair, demand, base = data["pair"], data["demand"], data["base"]
    entries = data["signs"].astype(float), data["links"], data["starts"]
    detours = sp.csc_array(entries, shape=(base.size, pair.size))
    serves = sp.csr_array((np.ones(pair.size), (pair, np.arange(pair.size))))

    def times(volumes: object, multiply: Callable, power: Callable) -> object:
        delay = multiply(data["b"], power(volumes / data["capacity"], data["power"]))
        return multiply(data["free_time"], 1 + delay)

    flow = cp.Variable(pair.size, nonneg=True, value=data["start"])
    totals = base + detours @ flow
    constraints = [serves @ flow == demand]
    if form == "expression":
        operators = {flow: detours.T @ times(totals, cp.multiply, vi.power)}
    else:
        volume = cp.Variable(base.size, nonneg=True, value=np.maximum(totals.value, 0))
        operators = {flow: 0, volume: times(volume, cp.multiply, vi.power)}
        constraints.append(volume == totals)

    def is_answer(flows: np.ndarray) -> bool:
        link_times = times(np.maximum(base + detours @ flows, 0), np.multiply, np.power)
        costs = detours.T @ link_times
        least = np.full(demand.size, np.inf)
        np.minimum.at(least, pair, costs)
        no_detour = is_complementary(flows, costs - least[pair], demand[pair], link_times.mean())
        return no_detour and is_small(serves @ flows - demand, demand)

    return Model(by_problem(vi.Problem(operators, constraints), flow), is_answer, monotone=True)


def _network(name: str) -> tntp.Network:
    return tntp.read_network(DATA / "tntp" / f"{name}_net.tntp")
