"""A leader's solve, as a multiple of one cold solve of its followers."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import tntp
import vimodel as vi
from harness import Entry, Outcome, print_table, race
from peers import require_data


class Bilevel(NamedTuple):
    """The arguments of a ``vi.Leader``."""

    choice: cp.Parameter
    cost: cp.Minimize | cp.Maximize
    followers: vi.Problem
    constraints: list


def tolled_roads() -> Bilevel:
    """Tolls of up to 20 minutes on the ten links of Sioux Falls that the least capacity serves."""
    network = tntp.read_network(require_data("tntp") / "SiouxFalls_net.tntp")
    tolled = np.eye(network.tail.size)[:, np.argsort(network.capacity, kind="stable")[:10]]
    toll = cp.Parameter(10, nonneg=True, value=np.zeros(10))
    problem, flow, totals = tntp.assignment(network, tolled @ toll)
    volumes = totals @ flow
    delays = cp.multiply(network.b, (volumes / network.capacity) ** 4)
    total_time = volumes @ cp.multiply(network.free_time, 1 + delays)
    return Bilevel(toll, cp.Minimize(total_time), problem, [toll <= 20])


def strategic_bid(seed: int, nodes: int = 20) -> Bilevel:
    """A ring of lines with chords, and a plant at each node. The cheapest plant chooses its bid."""
    rng = np.random.default_rng(seed)
    tails = np.append(np.arange(nodes), rng.choice(nodes, nodes // 2, replace=False))
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(2, nodes - 1, nodes // 2))) % nodes
    ends = np.eye(nodes)[tails] - np.eye(nodes)[heads]
    costs, demand = rng.uniform(10, 90, nodes), rng.uniform(40, 120, nodes)
    own = np.arange(nodes) == costs.argmin()
    capacity = demand + rng.uniform(20, 120, nodes) + 200 * own
    bid = cp.Parameter(value=costs.min())
    made, angle = cp.Variable(nodes, bounds=[0, capacity]), cp.Variable(nodes)
    flow = cp.multiply(rng.uniform(500, 1500, tails.size), ends @ angle)
    balance = demand + ends.T @ flow == made
    limits = [balance, cp.abs(flow) <= rng.uniform(60, 160, tails.size), angle[0] == 0]
    market = vi.Problem({made: costs * ~own + bid * own, angle: 0}, limits)
    profit = cp.multiply(vi.dual(balance) - costs, made) @ own
    return Bilevel(bid, cp.Maximize(profit), market, [bid >= 0, bid <= 150])


def best_of_a_scan(model: Bilevel) -> float:
    """The most profit from 101 even bids."""
    profits = []
    for bid in np.linspace(0, 150, 101):
        model.choice.value = bid
        if model.followers.solve().success:
            profits.append(model.cost.value)
    return max(profits)


def _row(name: str, make: Callable[[], Bilevel], repeats: int) -> list[object]:
    def followers() -> Outcome:
        model = make()
        model.followers.solve()
        return Outcome(model.cost.value)

    def leader() -> Outcome:
        model = vi.Leader(*make())
        status = model.solve().status
        return Outcome(model.value, str(status))

    race(entries := [Entry("followers", followers), Entry("leader", leader)], repeats)
    below, above = entries
    times = f"{below.median:.3g}", f"{above.median:.3g}", f"{above.median / below.median:.0f}"
    values = (f"{entry.outcome.answer:.7g}" for entry in entries)
    return [name, *times, above.outcome.remark, *values]


HEADING = ["problem", "followers", "leader", "ratio", "status", "at the start", "at the end"]


def tolls(repeats: int) -> None:
    """Building the model counts on both sides."""
    print_table("Ten tolls", HEADING, [_row("Sioux Falls", tolled_roads, repeats)])


def bids(repeats: int, networks: int = 8) -> None:
    """Each network is drawn from a seed."""
    rows = [
        [
            *_row(f"network {seed}", lambda seed=seed: strategic_bid(seed), repeats),
            f"{best_of_a_scan(strategic_bid(seed)):.7g}",
        ]
        for seed in range(networks)
    ]
    print_table("A strategic bid among 20 nodes", [*HEADING, "best of 101"], rows)
