"""Traffic equilibrium by generating routes, for ``tntp.py``.

Each round adds the quickest routes at today's times, and vimodel balances the flows among the few
routes that are known. It ends when no driver has a quicker route.
"""

import time
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import vimodel as vi
from tntp_files import Network

Times = Callable[[cp.Expression], cp.Expression]

# A route is quicker only if it saves more than this share of the time. Less is rounding.
SAVING = 1e-12
ROUNDS = 200
# While the gap is above the first figure, a round needs only so many subproblem solves.
ROUGH_GAP, ROUGH_SOLVES = 1e-6, 8
# A round adds the routes that hold this share of all that could be saved, or at least so many.
SHARE, FEWEST = 0.7, 500


class Roads:
    """Quickest routes. A trip may leave a zone only at its start, so it starts at a twin."""

    def __init__(self, network: Network) -> None:
        count, trips = network.nodes.size, network.trips.tocoo()

        def twinned(nodes: np.ndarray) -> np.ndarray:
            return np.where(nodes < network.first_thru, nodes + count, nodes)

        self._network, self._size, self._open = network, 2 * count, np.flatnonzero(~network.closed)
        self._keys = twinned(network.tail) * self._size + network.head
        self._origins, self._origin_of = np.unique(twinned(trips.row), return_inverse=True)
        self._trips, self.demand = trips, trips.data

    def search(self, costs: np.ndarray) -> np.ndarray:
        """The least cost of each pair of zones. ``routes`` then has the ways."""
        if not (costs >= 0).all():
            raise ValueError("the cost of a link is negative, or is not a number")
        links = self._open[np.lexsort([costs[self._open], self._keys[self._open]])]
        self._ends, first = np.unique(self._keys[links], return_index=True)
        self._links = links[first]  # the cheapest of those that join the same two nodes
        ends = (part.astype(np.int32) for part in np.divmod(self._ends, self._size))
        graph = sp.csr_array((costs[self._links], tuple(ends)), shape=(self._size,) * 2)
        distances, self._before = dijkstra(graph, indices=self._origins, return_predecessors=True)
        least = distances[self._origin_of, self._trips.col]
        for pair in np.flatnonzero(least == np.inf)[:1]:
            start, end = self._network.nodes[[self._trips.row[pair], self._trips.col[pair]]]
            raise ValueError(f"no open route leads from node {start} to node {end}")
        return least

    def routes(self, pairs: np.ndarray) -> sp.csc_array:
        """A column for each pair, with ones at the links of its quickest route."""
        column, origin, node = np.arange(pairs.size), self._origin_of[pairs], self._trips.col[pairs]
        links, columns = [column[:0]], [column[:0]]
        while column.size:
            before = self._before[origin, node].astype(np.int64)
            links.append(self._links[self._ends.searchsorted(before * self._size + node)])
            columns.append(column)
            on = before != self._origins[origin]
            column, origin, node = column[on], origin[on], before[on]
        places = np.concatenate(links), np.concatenate(columns)
        return sp.csc_array((np.ones(places[0].size), places), (self._keys.size, pairs.size))

    def gap(self, volumes: np.ndarray, costs: np.ndarray) -> float:
        """The share of all travel cost that the quickest routes would save."""
        total = volumes @ costs
        return float((total - self.demand @ self.search(costs)) / total) if total else 0.0


def balance(
    routes: sp.csc_array, pair: np.ndarray, flow: np.ndarray, costs: Times, **options: object
) -> tuple[np.ndarray, vi.Result, bool]:
    """The equilibrium among some routes, the result, and whether a route wanted more than it got.

    The unknowns are the flows that leave each pair's busiest route for its others. A route then
    counts only where it differs from that one, and a pair with one route drops out. Each may take
    an equal part of the busiest's flow, so the set is a box in which no link's flow is negative.
    """
    order = np.lexsort([-flow, pair])
    busiest, demand = order[np.unique(pair[order], return_index=True)[1]], np.bincount(pair, flow)
    others = np.setdiff1d(order, busiest) if order.size > busiest.size else busiest[:1]
    leaders, rivals = busiest[pair[others]], np.bincount(pair[others])[pair[others]]
    detours = routes[:, others] - routes[:, leaders]
    most = np.minimum(flow[others] + flow[leaders] / rivals, demand[pair[others]])
    moved = cp.Variable(others.size, bounds=[0 * most, most], name="flow")
    moved.project_and_assign(flow[others])
    # The margin keeps rounding from leaving an empty link a negative flow.
    volumes = (1 + 1e-14) * (routes[:, busiest] @ demand) + detours @ moved
    result, flow = vi.Problem({moved: detours.T @ costs(volumes)}).solve(**options), 0 * flow
    flow[others] = moved.value
    flow[busiest] += np.maximum(demand - np.bincount(pair, flow), 0.0)
    return flow, result, bool(((moved.value == most) & (rivals > 1)).any())


def by_routes(network: Network, costs: Times, **options: object) -> tuple[np.ndarray, vi.Result]:
    """The link flows in equilibrium, and the last result, with the factorisations of all rounds."""
    time_limit = options.get("time_limit")
    deadline = time.perf_counter() + (np.inf if time_limit is None else time_limit)
    roads = Roads(network)
    pair, flow = np.arange(roads.demand.size), roads.demand
    roads.search(costs(cp.Constant(np.zeros(network.tail.size))).value)
    routes, result, unfinished, count = roads.routes(pair), None, True, 0
    for _ in range(ROUNDS):
        now = costs(cp.Constant(routes @ flow)).value
        least, known, own = roads.search(now), np.full(roads.demand.size, np.inf), routes.T @ now
        np.minimum.at(known, pair, own)
        savings = roads.demand * (known - least) * (least < (1 - SAVING) * known)
        if not (savings.any() or unfinished):
            break
        ranked = np.argsort(-savings)[: np.count_nonzero(savings)]
        new = ranked[: max(savings[ranked].cumsum().searchsorted(SHARE * savings.sum()), FEWEST)]
        kept = (flow > 0) | (own <= known[pair])
        routes = sp.hstack([routes[:, kept], roads.routes(new)], "csc")
        pair, flow = np.append(pair[kept], new), np.append(flow[kept], np.zeros(new.size))
        rough = savings.sum() > ROUGH_GAP * (roads.demand @ least)
        limits = {"max_iter": min(ROUGH_SOLVES, options.get("max_iter") or np.inf)} if rough else {}
        limits["time_limit"] = max(deadline - time.perf_counter(), 0.0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vi.ConvergenceWarning)
            flow, result, held = balance(routes, pair, flow, costs, **options | limits)
        count = result.stats.factorisations = count + result.stats.factorisations
        if not (result.success or (rough and result.status not in ("time_limit", "interrupted"))):
            if result.status == "time_limit":  # the round was given only the time that was left
                left = f"time_limit={limits['time_limit']:g}"
                result.message = result.message.replace(left, f"time_limit={time_limit:g}")
            warnings.warn(f"{result.status}: {result.message}", vi.ConvergenceWarning, stacklevel=2)
            break
        unfinished = rough or held
    else:
        raise ValueError(f"drivers still find quicker routes after {ROUNDS} rounds")
    return routes @ flow, result
