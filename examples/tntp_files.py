"""Reading a road network and its trips from files in the TNTP format, for ``tntp.py``."""

import codecs
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
import scipy.sparse as sp

# A link has so many columns, of which the first seven are needed.
COLUMNS, NEEDED = 10, 7
# The key under which the metadata hold the comment that names the columns.
HEADINGS = "~"
# A total that was summed in another order may differ by this share.
ROUNDING = 1e-9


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
        line, _, comment = line.partition("~")
        line = line.strip(" \t\xa0\x1a")
        if not (line or lines) and re.match(r"\s*(init|tail|from).*\t", comment, re.IGNORECASE):
            metadata[HEADINGS] = comment
        line = re.sub(r"^<\s*END\s+OF\s+METADATA\s*>\s*", "", line, flags=re.IGNORECASE)
        if line.startswith("<") and ">" in line:
            for tag, value in re.findall(r"<(.*?)>([^<]*)", line):
                metadata[" ".join(tag.upper().split())] = value.strip()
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


def stated(path: Path, metadata: dict[str, str], tag: str, default: float) -> float:
    """The number that the header gives under a tag."""
    return numbers(f"{path}, <{tag}>", [metadata.get(tag, str(default))], 1)[0]


def link_fields(place: str, line: str) -> list[str]:
    """The fields of a link. Where tabs separate them, each cell must hold one number."""
    line = line.rstrip("; \t\xa0")
    fields, cells = line.replace(";", " ").split(), re.split(r"[\t;]", line)
    if len(cells) < NEEDED:
        return fields
    for column, cell in enumerate(cells, 1):
        if len(cell.split()) > 1:
            raise ValueError(f"{place}: column {column} holds {cell!r}, which is not one number")
    has_gaps = [not cell.strip() for cell in cells]
    is_padded = len(fields) == COLUMNS
    if any(has_gaps) and not is_padded:
        raise ValueError(f"{place}: column {has_gaps.index(True) + 1} is empty")
    return fields


def read_links(lines: list[tuple[str, str]], headings: str, count: int) -> list[list[float]]:
    """The first ``count`` numbers of each link. A field too many or too few would shift them."""
    rows = [(place, link_fields(place, line)) for place, line in lines]
    named = [name for name in headings.replace(";", "").split("\t") if name.strip()]
    if len(named) >= NEEDED:
        width, reason = len(named), "as the headings have"
    else:
        widths = Counter(min(len(fields), COLUMNS) for _, fields in rows)
        width = max(widths, key=lambda found: (widths[found], found), default=COLUMNS)
        reason = f"as all links must be alike, and have at most {COLUMNS} without headings"
    links = []
    for place, fields in rows:
        link = numbers(place, fields, count, endless=(2, 4))
        if len(fields) != width:
            raise ValueError(
                f"{place}: found {len(fields)} columns, but expected {width}, {reason}"
            )
        if not (link[0].is_integer() and link[1].is_integer()):
            raise ValueError(f"{place}: nodes must be whole numbers, not {fields[:2]}")
        links.append(link)
    return links


def trips_beside(path: Path) -> Path:
    """The file of trips that belongs to a network's file, whatever the case of its name."""
    wanted = re.sub(r"(.*)_net(?:work)?", r"\1_trips", path.name.lower())
    for other in path.parent.iterdir():
        if other.name.lower() == wanted and other != path:
            return other
    raise ValueError(f"{path}: found no file of trips beside it; give its path")


def listed_trips(lines: list[tuple[str, str]]) -> Iterator[tuple[str, float, float, float]]:
    """The place, the origin, the destination and the demand of each entry."""
    origin = None
    for place, line in lines:
        for entry in filter(str.strip, line.split(";")):
            if heading := re.match(r"\s*origin\s*(\S*)(.*)", entry, re.IGNORECASE):
                origin, entry = numbers(place, [heading[1]], 1)[0], heading[2]
            if not entry.strip():
                continue
            destination, demand = numbers(place, entry.split(":", 1), 2)
            if origin is None:
                raise ValueError(f"{place}: a trip needs an Origin before it")
            yield place, origin, destination, demand


def check_total(path: Path, metadata: dict[str, str], total: float, within_zones: float) -> None:
    """The trips must add up to the header's total, to its last digit.

    That may leave out the trips that stay within a zone.
    """
    tag = "TOTAL OD FLOW"
    if tag not in metadata:
        return
    expected = stated(path, metadata, tag, total)
    last_digit = 10.0 ** int(Decimal(metadata[tag]).as_tuple().exponent)
    error = min(abs(total - expected), abs(total - within_zones - expected))
    if error > last_digit / 2 + ROUNDING * expected:
        raise ValueError(
            f"{path}: the trips add up to {total:.12g}, but <{tag}> is {metadata[tag]}; "
            "if none are missing, correct or remove that line"
        )


def check_count(path: Path, metadata: dict[str, str], tag: str, used: int) -> None:
    """The header may count nodes and zones that are not used, but not fewer than are."""
    if used > stated(path, metadata, tag, used):
        raise ValueError(f"{path}: found {used}, which is more than <{tag}> {metadata[tag]}")


def read_trips(path: Path, nodes: np.ndarray) -> sp.csr_array:
    """The demand between different nodes, which have these numbers in the file."""
    place_of = {number: position for position, number in enumerate(nodes.tolist())}
    metadata, lines = read_lines(path)
    trips, seen, repeats = sp.dok_array((nodes.size, nodes.size)), set(), []
    total = within_zones = 0.0
    for place, origin, destination, demand in listed_trips(lines):
        if (origin, destination) in seen:
            repeats.append(f"{place}: trips from {origin:.0f} to {destination:.0f} are repeated")
        seen.add((origin, destination))
        total += demand
        if origin == destination:
            within_zones += demand
        elif demand:
            if origin not in place_of or destination not in place_of:
                raise ValueError(
                    f"{place}: a trip needs an Origin and a destination in the network"
                )
            trips[place_of[origin], place_of[destination]] += demand
    if not trips.count_nonzero():
        raise ValueError(f"{path}: holds no trips")
    check_total(path, metadata, total, within_zones)
    check_count(path, metadata, "NUMBER OF ZONES", np.union1d(*trips.nonzero()).size)
    if repeats:
        warnings.warn(f"{repeats[0]}, and are added up. Is an Origin missing?", stacklevel=2)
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
        if given is None:
            return stated(path, metadata, tag, default)
        return numbers(f"{path}, <{tag}>", [str(given)], 1)[0]

    toll_weight = setting("TOLL FACTOR", toll_weight, 0)
    distance_weight = setting("DISTANCE FACTOR", distance_weight, 0)
    links = read_links(lines, metadata.get(HEADINGS, ""), 9 if toll_weight else NEEDED)
    if not links or len(links) != setting("NUMBER OF LINKS", None, len(links)):
        raise ValueError(f"{path}: found {len(links)} links, which is not <NUMBER OF LINKS>")
    columns = np.array(links).T
    capacity, length, free_time, b, power = columns[2:7]
    nodes, (tail, head) = np.unique(columns[:2].astype(np.int64), return_inverse=True)
    check_count(path, metadata, "NUMBER OF NODES", nodes.size)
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
