"""Traffic equilibrium on a road network in the TNTP format.

    python examples/tntp.py path/to/SiouxFalls_net.tntp [path/to/trips.tntp]

By default the trips are read from the file beside it whose name has ``trips`` in place of ``net``
or ``network``. A link with an infinite time, or with congestion and no capacity, is closed. Where
costs include tolls and distance, give their weights: Chicago Sketch has ``--toll-weight 0.02
--distance-weight 0.04``.

Networks in this format are published
by Transportation Networks for Research (github.com/bstabler/TransportationNetworks).
"""

import argparse
import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

import vimodel as vi


@dataclass
class Network:
    """Links from ``tail`` to ``head``, and ``trips[origin, destination]``.

    Nodes are counted from 0 without gaps, and ``nodes`` has their numbers in the file. ``charge``
    is the part of a link's cost that comes from its toll and its length.
    """

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    first_thru: int
    trips: sp.csr_array
    nodes: np.ndarray
    charge: np.ndarray
    closed: np.ndarray


def read_lines(path: Path) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """The metadata of a file, and its other lines, each with its place for error messages."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    metadata, lines = {}, []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.split("~")[0].strip(" \t\xa0\x1a")
        if tag := re.match(r"<(.*?)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].strip()
        elif line:
            lines.append((f"{path}, line {number}", line))
    return metadata, lines


def numbers(
    place: str, fields: list[str], count: int, endless: tuple[int, ...] = ()
) -> list[float]:
    """The first ``count`` fields as nonnegative numbers. Only the ``endless`` ones may be inf."""
    try:
        values = [float(field) for field in fields[:count]]
    except ValueError:
        values = []
    valid = (value >= 0 and (value < np.inf or k in endless) for k, value in enumerate(values))
    if len(values) < count or not all(valid):
        raise ValueError(f"{place}: expected {count} nonnegative numbers, found {fields[:count]}")
    return values


def trips_beside(path: Path) -> Path:
    """The file of trips that belongs to a network's file, whatever the case of its name."""
    wanted = re.sub(r"(.*)_net(?:work)?", r"\1_trips", path.name.lower())
    for other in path.parent.iterdir():
        if other.name.lower() == wanted and other != path:
            return other
    raise ValueError(f"{path}: found no file of trips beside it; give its path")


def read_trips(path: Path, nodes: np.ndarray) -> sp.csr_array:
    """The demand between different nodes, which have these numbers in the file."""
    place_of = {number: position for position, number in enumerate(nodes.tolist())}
    trips, origin = sp.dok_array((nodes.size, nodes.size)), None
    for place, line in read_lines(path)[1]:
        if line.lower().startswith("origin"):
            origin = numbers(place, line.split()[1:], 1)[0]
            continue
        for pair in filter(str.strip, line.split(";")):
            destination, demand = numbers(place, pair.split(":", 1), 2)
            if not demand or origin == destination:
                continue
            if origin not in place_of or destination not in place_of:
                raise ValueError(
                    f"{place}: a trip needs an Origin and a destination in the network"
                )
            trips[place_of[origin], place_of[destination]] += demand
    if not trips.count_nonzero():
        raise ValueError(f"{path}: holds no trips")
    return trips.tocsr()


def read_network(
    path: str | Path,
    trips: str | Path | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """Read a network and its trips. The weights are by default the file's own, or else zero."""
    path = Path(path)
    metadata, lines = read_lines(path)

    def setting(tag: str, given: float | None, default: int) -> float:
        text = metadata.get(tag, default) if given is None else given
        return numbers(f"{path}, <{tag}>", [str(text)], 1)[0]

    toll_weight = setting("TOLL FACTOR", toll_weight, 0)
    distance_weight = setting("DISTANCE FACTOR", distance_weight, 0)
    count = 9 if toll_weight else 7
    links = [numbers(place, line.replace(";", " ").split(), count, (2, 4)) for place, line in lines]
    if not links or len(links) != setting("NUMBER OF LINKS", None, len(links)):
        raise ValueError(f"{path}: found {len(links)} links, which is not <NUMBER OF LINKS>")
    columns = np.array(links).T
    capacity, length, free_time, b, power = columns[2:7]
    nodes, (tail, head) = np.unique(columns[:2].astype(np.int64), return_inverse=True)
    closed = (free_time == np.inf) | ((capacity == 0) & (b > 0))
    uncongested = closed | (capacity == 0) | (capacity == np.inf)
    return Network(
        tail,
        head,
        np.where(uncongested, 1.0, capacity),
        np.where(closed, 0.0, free_time),
        np.where(uncongested, 0.0, b),
        power,
        int(nodes.searchsorted(setting("FIRST THRU NODE", None, 1))),
        read_trips(Path(trips) if trips else trips_beside(path), nodes),
        nodes,
        toll_weight * columns[-1] + distance_weight * length,
        closed,
    )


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


def assignment(network: Network, charge: object) -> tuple[vi.Problem, cp.Variable, sp.csr_array]:
    """Wardrop's equilibrium, where no driver has a cheaper route; its flows; and their totals."""
    flow, totals, conservation = flow_model(network)
    cost = link_times(network, totals @ flow) + charge
    return vi.Problem({flow: totals.T @ cost}, [conservation]), flow, totals


def equilibrium(network: Network, **options: object) -> tuple[np.ndarray, vi.Result]:
    """The link flows in equilibrium, and the result."""
    problem, flow, totals = assignment(network, network.charge)
    result = problem.solve(**options)
    return totals @ flow.value, result


def main() -> None:
    parser = argparse.ArgumentParser(description="Traffic equilibrium on a TNTP network.")
    parser.add_argument("network", help="the path of the network's file")
    parser.add_argument("trips", nargs="?", help="the path of the trips, if not beside it")
    parser.add_argument("--toll-weight", type=float, help="time per unit of toll")
    parser.add_argument("--distance-weight", type=float, help="time per unit of length")
    given = parser.parse_args()
    try:
        network = read_network(given.network, given.trips, given.toll_weight, given.distance_weight)
        flows, result = equilibrium(network)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"{result.status} after {result.stats.factorisations} factorisations")
    print("from    to          flow")
    for tail, head, volume in zip(
        network.nodes[network.tail], network.nodes[network.head], flows, strict=True
    ):
        print(f"{tail:4d} {head:5d} {volume:13.4f}")


if __name__ == "__main__":
    main()
