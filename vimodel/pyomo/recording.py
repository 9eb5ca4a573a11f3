"""From recorded rows to the forms of a graph, in batches of one depth and kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector

from ..autodiff import kinks
from ..autodiff.forms import Form, stack
from ..autodiff.graph import Graph

# The operations that are not one primitive.
COMPOUND: dict[str, Callable[..., Form]] = {"maximum": kinks.maximum, "branch": kinks.branch}


class Batch(NamedTuple):
    """Operations of one kind, by their columns, and a form for each of their arguments."""

    kind: str
    columns: Indices
    arguments: list[Form]


class Recording:
    """``rows`` are forms over the variables, and then the operations. Some are ``varying``.

    An operation is its kind, with the rows of its first and its last argument, of at most three.
    """

    def __init__(
        self,
        matrix: Matrix,
        offset: Vector,
        operations: list[tuple[str, int, int]],
        owners: list[Any],
        tick: Callable[[], object],
    ) -> None:
        """``owners`` has the component of each row."""
        self._owners = np.fromiter((owners[first] for _, first, _ in operations), object)
        self.rows = Form(matrix.indptr.astype(np.intp), matrix.indices, matrix.data, offset)
        self._size, self._count = matrix.shape[1], matrix.shape[1] - len(operations)
        self._batches: list[Batch] = []
        if operations:
            self._schedule(operations, tick)
        varies = np.arange(self._size) < self._count
        for _, columns, arguments in self._batches:
            for part in arguments:
                varies[columns[part.rows()[varies[part.slots]]]] = True
        self.varying: Mask = np.bincount(self.rows.rows(), varies[self.rows.slots], offset.size) > 0

    def read_by(self, rows: list[int]) -> list[int]:
        """The variables that some rows depend on."""
        needed = np.zeros(self._size, bool)
        needed[self.rows.take(np.array(rows, np.intp)).slots] = True
        for _, columns, arguments in reversed(self._batches):
            for part in arguments:
                needed[part.slots[needed[columns][part.rows()]]] = True
        return np.flatnonzero(needed[: self._count]).tolist()

    def incidence(self, rows: list[int]) -> Matrix:
        """For each of some rows, the variables that it depends on."""
        inner = sp.csr_array((self._size, self._size), dtype=bool)
        for _, columns, arguments in self._batches:
            for part in arguments:
                places = columns[part.rows()], part.slots
                inner += sp.csr_array((part.weights != 0, places), shape=inner.shape)
        reads = front = self.rows.take(np.array(rows, np.intp)).matrix(self._size) != 0
        while (front := front @ inner).nnz:
            reads = reads + front
        return reads[:, : self._count]

    def forms(self, graph: Graph, places: Indices, values: Vector) -> Form:
        """All rows, on a graph with the variables in these places, or at −1 for their values."""
        slots = np.append(places, np.zeros(self._size - self._count, np.intp))

        def placed(form: Form) -> Form:
            rows, constant = form.rows(), slots[form.slots] < 0
            terms = form.weights[constant] * values[form.slots[constant]]
            offset = form.offset + np.bincount(rows[constant], terms, form.size)
            pointers = np.append(0, np.bincount(rows[~constant], minlength=form.size).cumsum())
            return Form(pointers, slots[form.slots[~constant]], form.weights[~constant], offset)

        for kind, columns, arguments in self._batches:
            graph.source = self._owners[columns - self._count]
            if kind in COMPOUND:
                kind, parts = "identity", [COMPOUND[kind](graph, *map(placed, arguments))]
            else:
                parts = list(map(placed, arguments))
            slots[columns] = graph.node(kind, *parts).slots
        return placed(self.rows)

    def _schedule(self, operations: list[tuple[str, int, int]], tick: Callable[[], object]) -> None:
        """Kahn's order: an operation is ready when all that it reads are done."""
        names, first, last = (np.array(part) for part in zip(*operations, strict=True))
        reads = stack([self.rows.take(rows) for rows in (first, (first + last) // 2, last)])
        inner = reads.slots >= self._count
        reader, read = reads.rows()[inner] % first.size, reads.slots[inner] - self._count
        pointers = np.append(0, np.bincount(read, minlength=first.size).cumsum())
        order = np.argsort(read, kind="stable")
        readers = Form(pointers, reader[order], np.ones(order.size), np.zeros(first.size))
        waiting = np.bincount(reader, minlength=first.size)
        ready = np.flatnonzero(waiting == 0)
        while ready.size:
            tick()
            for kind in np.unique(names[ready]):
                part = ready[names[ready] == kind]
                arguments = [first[part] + k for k in range(1 + last[part[0]] - first[part[0]])]
                forms = [self.rows.take(rows) for rows in arguments]
                self._batches.append(Batch(str(kind), self._count + part, forms))
            freed, counts = np.unique(readers.take(ready).slots, return_counts=True)
            waiting[freed] -= counts
            ready = freed[waiting[freed] == 0]
