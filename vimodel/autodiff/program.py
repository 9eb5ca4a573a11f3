"""Evaluating forms: the nodes that they need, batched by depth and by primitive."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import DENSE_FILL, STRIP, Indices, Mask, Vector, times

from .forms import Form, stack
from .graph import Graph, Node
from .primitives import PRIMITIVES

# Some entries of a node.
Piece = tuple[Node, Indices]


class AffineMap:
    """A form over a program's own numbering of the slots."""

    def __init__(self, form: Form, numbering: Indices, columns: int) -> None:
        renumbered = Form(
            form.pointers.copy(), numbering[form.slots], form.weights.copy(), form.offset
        )
        self.matrix, self.offset = renumbered.matrix(columns), form.offset
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        area = form.size * columns
        dense = area <= STRIP or self.matrix.nnz > 2 * DENSE_FILL * area
        self._dense = self.matrix.toarray() if dense else None
        self._columns = columns
        is_choice = (np.diff(self.matrix.indptr) == 1).all() and (self.matrix.data == 1).all()
        self._chosen = self.matrix.indices if is_choice and not self.offset.any() else None

    def __call__(self, slots: Vector) -> Vector:
        """For a vector of slots, or for each column of a matrix."""
        if self._chosen is not None:
            return slots.take(self._chosen, 0)
        slots = slots[: self._columns]
        if slots.ndim > 1:
            return self.matrix @ slots + self.offset[:, None]
        # The zeros of a dense matrix would spread one infinite slot to every entry.
        if self._dense is not None and math.isfinite(slots.dot(slots)):
            return times(self._dense, slots) + self.offset
        return self.matrix @ slots + self.offset


@dataclass(frozen=True)
class Batch:
    """One primitive on a range of slots, with a range of the level's arguments for each input."""

    kind: str
    slots: slice
    arguments: list[slice]
    pieces: list[Piece]

    @property
    def function(self) -> Any:
        """That of a call, which is alone in its batch, or None."""
        return self.pieces[0][0].function


@dataclass(frozen=True)
class Level:
    """Batches that read only earlier levels."""

    arguments: AffineMap
    batches: list[Batch]


class Program:
    """Computes ``outputs``. Its slots are the unknowns, then the data, then level after level.

    The data are the entries that the outputs need, unless ``data`` lists whole nodes.
    """

    def __init__(self, graph: Graph, outputs: Form, data: list[Node] | None = None) -> None:
        numbering = np.arange(graph.size)
        self.unknowns = self.size = graph.unknowns

        def number(pieces: list[Piece]) -> slice:
            first = self.size
            for node, entries in pieces:
                numbering[node.first + entries] = np.arange(self.size, self.size + entries.size)
                self.size += entries.size
            return slice(first, self.size)

        schedule = schedule_of(graph, outputs)
        self.data = schedule[0]["data"]
        if data is not None:
            self.data = [(node, np.arange(node.size)) for node in data]
        self.inputs = number(self.data).stop
        self._values = np.zeros(self.inputs - self.unknowns)
        self.levels = []
        for kinds in schedule[1:]:
            graph.tick()
            columns, row, forms, batches = self.size, 0, [], []
            for pieces in kinds.values():
                slots, arguments = number(pieces), []
                for position in range(len(pieces[0][0].arguments)):
                    forms += [node.arguments[position].take(entries) for node, entries in pieces]
                    arguments.append(slice(row, row := row + slots.stop - slots.start))
                batches.append(Batch(pieces[0][0].kind, slots, arguments, pieces))
            self.levels.append(Level(AffineMap(stack(forms), numbering, columns), batches))
        self.outputs = AffineMap(outputs, numbering, self.size)

    def load(self, values: dict[Any, Vector]) -> bool:
        """Take the flat value of each data node, and say whether any that it reads has changed."""
        if not self.data:
            return False
        old = self._values
        self._values = np.concatenate([values[node][entries] for node, entries in self.data])
        return not np.array_equal(old, self._values)

    def __call__(self, x: Vector) -> Vector:
        return self.outputs(self.slots(x))

    def at(self, inputs: Vector) -> Vector:
        """The outputs for these unknowns and data, or for each row of them. Nothing is kept."""
        if not self.levels:
            return self.outputs(inputs.T).T
        slots = np.empty((self.size, *inputs.shape[:-1]))
        slots[: self.inputs] = inputs.T
        return self.outputs(self._filled(slots)).T

    def inputs_read(self) -> Mask:
        """Which of the unknowns and the data the outputs depend on."""
        is_read = np.zeros(self.size, bool)
        for part in (self.outputs, *(level.arguments for level in self.levels)):
            is_read[part.matrix.indices] = True
        return is_read[: self.inputs]

    def slots(self, x: Vector) -> Vector:
        """The value of every slot."""
        slots = np.empty(self.size)
        slots[: self.unknowns], slots[self.unknowns : self.inputs] = x, self._values
        return self._filled(slots)

    def _filled(self, slots: Vector) -> Vector:
        for level in self.levels:
            arguments = level.arguments(slots)
            for batch in level.batches:
                function = (
                    batch.function.value if batch.function else PRIMITIVES[batch.kind].function
                )
                slots[batch.slots] = function(*[arguments[part] for part in batch.arguments])
        return slots


def needed_slots(graph: Graph, outputs: Form) -> Mask:
    """The slots that some outputs depend on, with those of the balances that go with them."""
    needed = np.zeros(graph.size, bool)
    for node, entries, _ in _needed(graph, outputs):
        needed[node.first + entries] = True
        if node.balance:
            needed[node.balance.slots] = True
    return needed


def _needed(graph: Graph, outputs: Form) -> list[tuple[Node, Indices, Indices]]:
    """The entries that the outputs need, last node first, with the slots that they read."""
    needed = np.zeros(graph.size, bool)
    needed[outputs.slots] = True
    pieces = []
    for node in graph.nodes[:0:-1]:
        entries = needed[node.first : node.first + node.size].nonzero()[0]
        if entries.size:
            entries = np.arange(node.size) if node.function else entries
            whole = entries.size == node.size
            reads = [(form if whole else form.take(entries)).slots for form in node.arguments]
            pieces.append((node, entries, np.concatenate([np.zeros(0, np.intp), *reads])))
            needed[pieces[-1][2]] = True
    return pieces


def schedule_of(graph: Graph, outputs: Form) -> list[dict[Any, list[Piece]]]:
    """The entries that the outputs need, by depth and kind."""
    pieces = _needed(graph, outputs)
    depths = np.zeros(graph.size, np.intp)
    schedule: list[dict[Any, list[Piece]]] = [defaultdict(list)]
    for node, entries, read in reversed(pieces):
        depth = 0 if node.kind == "data" else 1 + depths[read].max(initial=0)
        depths[node.first : node.first + node.size] = depth
        if depth == len(schedule):
            schedule.append(defaultdict(list))
        schedule[depth][node if node.function else node.kind].append((node, entries))
    return schedule
