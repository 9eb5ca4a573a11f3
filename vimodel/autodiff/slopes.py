"""The entries of a Jacobian as forms, by symbolic forward accumulation.

A tape multiplies matrices at each point. Here that is done once, so that the Jacobians of many
points are the values of one program. It suits only small models.
"""

from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Indices

from .forms import Form, stack
from .graph import Graph
from .program import Piece, schedule_of


class Entries(NamedTuple):
    """Of a sparse matrix, sorted by row."""

    rows: Indices
    columns: Indices
    values: Form


class TooMany(Exception):
    """The entries would need more terms than were allowed."""


def slopes_of(graph: Graph, outputs: Form, inputs: Indices, most: float) -> Entries:
    """Those of some forms by some slots of unknowns or data. The graph may have no calls."""
    table = _Table(graph, inputs, most)
    for kinds in schedule_of(graph, outputs)[1:]:
        for pieces in kinds.values():
            table.add(pieces)
    return table.of_form(outputs)


class _Table:
    """The entries of each slot's gradient, as a range of one long list."""

    def __init__(self, graph: Graph, inputs: Indices, most: float) -> None:
        self._graph, self._width, self._most = graph, max(inputs.size, 1), most
        self._starts, self._counts = np.zeros((2, graph.size), np.intp)
        self._starts[inputs], self._counts[inputs] = np.arange(inputs.size), 1
        self._columns, self._values = np.arange(inputs.size), Form.constant(np.ones(inputs.size))

    def of_form(self, form: Form) -> Entries:
        form = form.without_zeros()
        counts = self._counts[form.slots]
        self._check(counts.sum())
        terms = np.arange(counts.size).repeat(counts)
        listed = (self._starts[form.slots] - counts.cumsum() + counts)[terms] + np.arange(
            terms.size
        )
        self._check(self._values.lengths()[listed].sum())
        values = self._values.take(listed) * form.weights[terms]
        return self._summed([Entries(form.rows()[terms], self._columns[listed], values)])

    def add(self, pieces: list[Piece]) -> None:
        """Take in the slots of some primitives of one kind, by the chain rule."""
        graph, parts = self._graph, []
        for position in range(len(pieces[0][0].arguments)):
            argument = stack([node.arguments[position].take(own) for node, own in pieces])
            inner = self.of_form(argument)
            if not inner.rows.size or graph.partials(pieces[0][0])[position] is None:
                continue
            whole = [(graph.partials(node)[position], own) for node, own in pieces]
            outer = stack([form.take(own) for form, own in whole if form])
            self._check(outer.lengths()[inner.rows].sum())
            product = graph.apply("multiply", graph.take(outer, inner.rows), inner.values)
            parts.append(inner._replace(values=product))
        if not parts:
            return
        found, slots = self._summed(parts), np.concatenate([n.first + own for n, own in pieces])
        counts = np.bincount(found.rows, minlength=slots.size)
        self._starts[slots] = self._columns.size + counts.cumsum() - counts
        self._counts[slots] = counts
        self._columns = np.append(self._columns, found.columns)
        self._values = stack([self._values, found.values])

    def _summed(self, parts: list[Entries]) -> Entries:
        keys = np.concatenate([part.rows * self._width + part.columns for part in parts])
        places, targets = np.unique(keys, return_inverse=True)
        values = stack([part.values for part in parts]).summed_into(targets, places.size)
        return Entries(places // self._width, places % self._width, values)

    def _check(self, terms: float) -> None:
        if terms + self._values.slots.size > self._most:
            raise TooMany
