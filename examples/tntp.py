"""Traffic equilibrium on a road network in the TNTP format.

    python examples/tntp.py path/to/SiouxFalls_net.tntp

The trips are read from the ``_trips.tntp`` file beside it. Networks in this format are published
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

import vimodel as vi


@dataclass
class Network:
    """Links from ``tail`` to ``head``, nodes counted from 0, and ``trips[origin, destination]``."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    first_thru: int
    trips: sp.csr_array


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


def numbers(place: str, fields: list[str], count: int) -> list[float]:
    """The first ``count`` fields as finite, nonnegative numbers."""
    try:
        values = [float(field) for field in fields[:count]]
    except ValueError:
        values = []
    if len(values) < count or not all(0 <= value < np.inf for value in values):
        raise ValueError(f"{place}: expected {count} nonnegative numbers, found {fields[:count]}")
    return values


def read_network(path: str | Path) -> Network:
    """Read ``NAME_net.tntp`` and the ``NAME_trips.tntp`` beside it."""
    path = Path(path)
    if "_net" not in path.name:
        raise ValueError(f"{path}: the network file must be named like NAME_net.tntp")
    metadata, lines = read_lines(path)
    links = [numbers(place, line.replace(";", " ").split(), 7) for place, line in lines]
    if not links or len(links) != int(metadata.get("NUMBER OF LINKS", len(links))):
        raise ValueError(f"{path}: found {len(links)} links, which is not <NUMBER OF LINKS>")
    tail, head, capacity, _, free_time, b, power = np.array(links).T
    nodes = int(max(tail.max(), head.max()))
    trips, origin = sp.dok_array((nodes, nodes)), None
    for place, line in read_lines(path.with_name("_trips".join(path.name.rsplit("_net", 1))))[1]:
        if line.lower().startswith("origin"):
            origin = numbers(place, line.split()[1:], 1)[0]
            continue
        for pair in filter(str.strip, line.split(";")):
            destination, demand = numbers(place, pair.split(":", 1), 2)
            if origin is None or not (1 <= origin <= nodes and 1 <= destination <= nodes):
                raise ValueError(
                    f"{place}: a trip needs an Origin and a destination in the network"
                )
            if origin != destination:
                trips[int(origin) - 1, int(destination) - 1] += demand
    if not trips.count_nonzero():
        raise ValueError(f"{path}: the trips file beside it holds no trips")
    first_thru = int(metadata.get("FIRST THRU NODE", 1)) - 1
    ends = tail.astype(int) - 1, head.astype(int) - 1
    return Network(*ends, capacity, free_time, b, power, first_thru, trips.tocsr())


def flow_model(network: Network) -> tuple[cp.Variable, sp.csr_array, cp.Constraint]:
    """A flow for each origin and link that it may use, the map to link totals, and the balance."""
    links, trips = np.arange(network.tail.size), network.trips
    origins = np.flatnonzero(trips.sum(axis=1))
    ends = np.append(network.tail, network.head), np.tile(links, 2)
    leaving = sp.csr_array((np.repeat([1.0, -1.0], links.size), ends))
    # A trip may leave a zone only if it starts there.
    usable = ((network.tail >= network.first_thru) | (network.tail == origins[:, None])).ravel()
    balance = sp.kron(sp.eye_array(origins.size), leaving, "csc")[:, usable]
    totals = sp.kron(np.ones((1, origins.size)), sp.eye_array(links.size), "csc")[:, usable]
    supply = (sp.diags_array(trips.sum(axis=1)) - trips).tocsr()[origins].toarray()
    flow = cp.Variable(usable.sum(), nonneg=True, name="flow")
    return flow, totals.tocsr(), balance @ flow == supply.ravel()


def equilibrium(network: Network, **options: object) -> tuple[np.ndarray, vi.Result]:
    """Wardrop's equilibrium, in which no driver has a faster route: link flows and the result."""
    flow, totals, conservation = flow_model(network)
    load = totals @ flow / network.capacity
    delay = sum(
        cp.multiply(network.b * (network.power == power), load**power)
        for power in np.unique(network.power)
    )
    time = cp.multiply(network.free_time, 1 + delay)
    result = vi.Problem({flow: totals.T @ time}, [conservation]).solve(**options)
    return totals @ flow.value, result


def main() -> None:
    parser = argparse.ArgumentParser(description="Traffic equilibrium on a TNTP network.")
    parser.add_argument("network", help="the path of NAME_net.tntp")
    try:
        network = read_network(parser.parse_args().network)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    flows, result = equilibrium(network)
    print(f"{result.status} after {result.stats.factorisations} factorisations")
    print("from    to          flow")
    for tail, head, volume in zip(network.tail + 1, network.head + 1, flows, strict=True):
        print(f"{tail:4d} {head:5d} {volume:13.4f}")


if __name__ == "__main__":
    main()
