"""Reading a road network and its trips from files in the TNTP format, for ``tntp.py``."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp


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
