"""Traffic equilibrium on a road network in the TNTP format.

    python examples/tntp.py path/to/SiouxFalls_net.tntp [path/to/trips.tntp]

By default the trips are read from the file beside it whose name has ``trips`` in place of ``net``
or ``network``. A link with an infinite time, or with congestion and no capacity, is closed. Where
costs include tolls and distance, give their weights: Chicago Sketch has ``--toll-weight 0.02
--distance-weight 0.04``.

The reader stops at a link whose columns are not those of the others or of the headings, and at
links, nodes, zones or trips that contradict the header's totals. It warns of a repeated trip.

Routes are generated as they are needed. ``--by-origin`` solves one large problem instead, with a
flow for each origin and link.

Networks in this format are published by Transportation Networks for Research
(github.com/bstabler/TransportationNetworks).
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

import vimodel as vi
from tntp_files import Network, read_lines, read_network, read_trips, trips_beside  # noqa: F401
from tntp_routes import Roads, Times, by_routes


def check_routes(network: Network, origins: np.ndarray, usable: np.ndarray) -> None:
    """Refuse a trip that has no route over the links that its origin may use."""
    for origin, links in zip(origins, usable, strict=True):
        ends = network.tail[links], network.head[links]
        graph = sp.csr_array((np.ones(links.sum()), ends), shape=network.trips.shape)
        reached = breadth_first_order(graph, origin, return_predecessors=False)
        for lost in np.setdiff1d(network.trips[[origin]].indices, reached)[:1]:
            start, end = network.nodes[[origin, lost]]
            raise ValueError(f"no open route leads from node {start} to node {end}")


def flow_model(network: Network) -> tuple[cp.Variable, sp.csr_array, cp.Constraint]:
    """A flow for each origin and link that it may use, the map to link totals, and the balance."""
    links, trips = np.arange(network.tail.size), network.trips
    origins = np.flatnonzero(trips.sum(axis=1))
    ends = np.append(network.tail, network.head), np.tile(links, 2)
    leaving = sp.csr_array((np.repeat([1.0, -1.0], links.size), ends))
    # A trip may leave a zone only if it starts there.
    usable = (network.tail >= network.first_thru) | (network.tail == origins[:, None])
    usable &= ~network.closed
    check_routes(network, origins, usable)
    usable = usable.ravel()
    balance = sp.kron(sp.eye_array(origins.size), leaving, "csc")[:, usable]
    totals = sp.kron(np.ones((1, origins.size)), sp.eye_array(links.size), "csc")[:, usable]
    supply = (sp.diags_array(trips.sum(axis=1)) - trips).tocsr()[origins].toarray()
    flow = cp.Variable(usable.sum(), nonneg=True, name="flow")
    return flow, totals.tocsr(), balance @ flow == supply.ravel()


def link_times(network: Network, volumes: object) -> cp.Expression:
    """The time on each link, by the formula of the Bureau of Public Roads."""
    delay = cp.multiply(network.b, vi.power(volumes / network.capacity, network.power))
    return cp.multiply(network.free_time, 1 + delay)


def assignment(
    network: Network, charge: object, times: Times | None = None
) -> tuple[vi.Problem, cp.Variable, sp.csr_array]:
    """Wardrop's equilibrium, where no driver has a cheaper route; its flows; and their totals."""
    flow, totals, conservation = flow_model(network)
    cost = (times or partial(link_times, network))(totals @ flow) + charge
    return vi.Problem({flow: totals.T @ cost}, [conservation]), flow, totals


def equilibrium(
    network: Network, times: Times | None = None, by_origin: bool = False, **options: object
) -> tuple[np.ndarray, vi.Result]:
    """The link flows in equilibrium, and the result of the last solve.

    ``times`` turns an expression of the link flows into one of their times, none of them negative.
    A link's time may depend on any flows, symmetrically or not.
    """
    timed = times or partial(link_times, network)
    if not by_origin:
        return by_routes(network, lambda volumes: timed(volumes) + network.charge, **options)
    problem, flow, totals = assignment(network, network.charge, timed)
    result = problem.solve(**options)
    return totals @ flow.value, result


def relative_gap(network: Network, flows: np.ndarray, times: Times | None = None) -> float:
    """The share of all travel cost that the quickest routes would save, at today's times."""
    costs = (times or partial(link_times, network))(cp.Constant(flows)).value + network.charge
    return Roads(network).gap(flows, costs)


def main() -> None:
    parser = argparse.ArgumentParser(description="Traffic equilibrium on a TNTP network.")
    parser.add_argument("network", help="the path of the network's file")
    parser.add_argument("trips", nargs="?", help="the path of the trips, if not beside it")
    parser.add_argument("--toll-weight", type=float, help="time per unit of toll")
    parser.add_argument("--distance-weight", type=float, help="time per unit of length")
    parser.add_argument("--by-origin", action="store_true", help="a flow for each origin and link")
    given = parser.parse_args()
    try:
        network = read_network(given.network, given.trips, given.toll_weight, given.distance_weight)
        flows, result = equilibrium(network, by_origin=given.by_origin)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    count, gap = result.stats.factorisations, relative_gap(network, flows)
    print(f"{result.status} after {count} factorisations, with a relative gap of {gap:.1e}")
    print("from    to          flow")
    for tail, head, volume in zip(
        network.nodes[network.tail], network.nodes[network.head], flows, strict=True
    ):
        print(f"{tail:4d} {head:5d} {volume:13.4f}")


if __name__ == "__main__":
    main()
