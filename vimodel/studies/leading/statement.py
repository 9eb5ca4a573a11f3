"""A program with complementarity constraints as a front end states it, on a graph."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Vector

from ...autodiff.forms import Form, stack
from ...autodiff.graph import Graph, Node
from ...autodiff.unkinking import Unkinked


class Limited(NamedTuple):
    """``lower ≤ form ≤ upper``."""

    form: Form
    lower: Vector
    upper: Vector

    @staticmethod
    def joined(parts: list["Limited"]) -> "Limited":
        """One after the other."""
        lower, upper = (np.concatenate([[], *(part[k] for part in parts)]) for k in (1, 2))
        return Limited(stack([part.form for part in parts]), lower, upper)

    def take(self, entries: Indices) -> "Limited":
        """Some of them."""
        return Limited(self.form.take(entries), self.lower[entries], self.upper[entries])


@dataclass(frozen=True)
class Statement:
    """Minimise ``cost`` over unknowns between ``lower`` and ``upper``, subject to ``rows``.

    Each of the ``paired`` complements its force: that is zero between its limits, at least zero at
    the lower, and at most zero at the upper. ``data`` has the values of the graph's data.
    """

    graph: Graph
    cost: Form
    lower: Vector
    upper: Vector
    rows: Limited
    paired: Limited
    forces: Form
    data: dict[Node, Vector]


def singles(form: Form, unknowns: int) -> tuple[Indices, Indices, Vector]:
    """The entries that read one unknown alone, those unknowns, and their weights."""
    form = form.without_zeros()
    entries = np.flatnonzero(form.lengths() == 1)
    entries = entries[form.slots[form.pointers[entries]] < unknowns]
    return entries, form.slots[form.pointers[entries]], form.weights[form.pointers[entries]]


def with_bounds(given: Statement) -> Statement:
    """Rows that are bounds go into the box, and those with no limit go."""
    rows, lower, upper = given.rows, given.lower.copy(), given.upper.copy()
    entries, columns, weights = singles(rows.form, lower.size)
    ends = [(side[entries] - rows.form.offset[entries]) / weights for side in rows[1:]]
    np.maximum.at(lower, columns, np.minimum(*ends))
    np.minimum.at(upper, columns, np.maximum(*ends))
    is_kept = (rows.lower > -np.inf) | (rows.upper < np.inf)
    is_kept[entries] = False
    return replace(given, lower=lower, upper=upper, rows=rows.take(np.flatnonzero(is_kept)))


def without_kinks(given: Statement) -> tuple[Statement, Unkinked | None]:
    """Each kink becomes a further unknown, and a further pair."""
    outputs = stack([given.cost, given.rows.form, given.paired.form, given.forces])
    if not (given.graph.has_kinks and (kinks := Unkinked(given.graph, outputs)).count):
        return given, None
    data = kinks.moved_data(given.data)
    kinks.load(data)
    added = Limited(Form.of_slots(kinks.first, kinks.count), kinks.lower, kinks.upper)
    rows, paired = (
        part._replace(form=kinks.moved(part.form)) for part in (given.rows, given.paired)
    )
    smooth = replace(
        given,
        graph=kinks.graph,
        cost=kinks.moved(given.cost),
        lower=np.append(given.lower, kinks.lower),
        upper=np.append(given.upper, kinks.upper),
        rows=rows,
        paired=Limited.joined([paired, added]),
        forces=stack([kinks.moved(given.forces), kinks.rows]),
        data=data,
    )
    return smooth, kinks
