"""Exact Jacobians of a program, by the chain rule level after level.

A value with many inputs and many users, such as the total output in a market, would fill the
Jacobian. Such hubs count as extra unknowns, and come out as the low-rank part of the result.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Indices,
    LowRank,
    Matrix,
    Vector,
    largest,
    prefers_dense,
    row_maxima,
    stored_entries,
    to_dense,
    with_data,
)
from vimodel_backends.memo import Memo

from .forms import Form, stack
from .graph import Graph, is_hub
from .program import AffineMap, Level, Program

# A small model is differentiated in dense arithmetic if its matrices have at most this area.
LARGEST_DENSE_AREA = 200_000
NONLINEAR = 2.0
# Products of finite slopes can overflow once one is this large.
STEEP = 1e100


@dataclass(frozen=True)
class _Link:
    """The derivative of an affine map: ``direct + through @ (those of the earlier levels)``."""

    direct: Matrix
    through: Matrix | None

    def derivative(self, earlier: Matrix) -> Matrix:
        return self.direct if self.through is None else self.direct + self.through @ earlier


class Tape:
    """The value and the Jacobian of some forms. With ``low_rank``, hubs are kept apart.

    With ``by_data``, the Jacobian's columns are the entries in ``value.data``, not the unknowns.
    With ``chosen``, it has no slopes through what is given.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Form,
        low_rank: bool,
        by_data: bool = False,
        chosen: bool = False,
    ) -> None:
        self.value = program = Program(graph, outputs)
        self._graph, self._outputs, self._low_rank = graph, outputs, low_rank
        self._terms: Tape | None = None
        self._data: dict[Any, Vector] = {}
        self._columns = (
            slice(graph.unknowns, program.inputs) if by_data else slice(0, graph.unknowns)
        )
        self._unknowns = unknowns = self._columns.stop - self._columns.start
        maps = [level.arguments for level in program.levels] + [program.outputs]
        degrees, hubs = self._analyse(program, maps)
        self._degrees, degree = degrees, row_maxima(_pattern(program.outputs), degrees)
        self.varying, self.curved = degree > 0, degree > 1
        self.affine = not (by_data or self.curved.any())
        area = sum(part.offset.size for part in maps) * program.size
        self._dense = low_rank and unknowns <= SMALL_ORDER and area <= LARGEST_DENSE_AREA
        self._hubs = hubs if low_rank and not self._dense else hubs[:0]
        self._links = []
        self._chains: list[Matrix] = []
        partials: list[Form] = []
        for level in program.levels:
            graph.tick()
            self._links.append(self._link(level.arguments.matrix))
            chain, forms = _chain(graph, level, degrees, chosen)
            self._chains.append(chain)
            partials.append(forms)
        self._links.append(self._link(program.outputs.matrix))
        self._partials = Program(graph, stack(partials))
        self._last: tuple[Vector, Matrix] | None = None
        self._stale, self._splits = True, Memo()
        batches = [batch for level in program.levels for batch in level.batches]
        self._has_calls = any(batch.function for batch in batches)
        self.functions = [b.function for b in batches if b.function and b.function.name]
        self._has_branches = any(batch.kind == "select" for batch in batches)

    @property
    def has_fixed_slopes(self) -> bool:
        """Whether the Jacobian depends neither on the point nor on the data."""
        return self.affine and self.has_own_slopes

    @property
    def has_own_slopes(self) -> bool:
        """Whether the Jacobian does not depend on the data."""
        return not self._partials.data

    def load(self, values: dict[Any, Vector]) -> bool:
        """Take the values of the data nodes, and say whether anything has changed."""
        self._stale |= self._partials.load(values)
        self._data = values
        if self._terms:
            self._terms.load(values)
        return self.value.load(values)

    def terms(self) -> "Tape":
        """For each form, the sum of the magnitudes of its terms."""
        if self._terms is None:
            form, graph = self._outputs, self._graph
            read, places = np.unique(form.slots, return_inverse=True)
            slots = graph.node("abs", Form.of_slots(0, graph.size).take(read)).slots[places]
            gross = Form(form.pointers, slots, np.abs(form.weights), np.abs(form.offset))
            terms = Tape(self._graph, gross, self._low_rank)
            terms.load(self._data)
            self._terms = terms
        return self._terms

    def jacobian(self, x: Vector) -> Matrix:
        """The Jacobian. It is the same object as last time if it has the same value."""
        if self._last is None or self._stale or not self.affine:
            partials = self._partials(x)
            is_known = self._last is not None and np.array_equal(partials, self._last[0])
            if not is_known or (self._has_calls and not self.affine):
                self._last = None
                self._last = partials, self._accumulate(partials, x)
        assert self._last is not None
        self._stale = False
        return self._last[1]

    def _accumulate(self, partials: Vector, x: Vector) -> Matrix:
        earlier, used = None, 0
        slots = self.value.slots(x) if self._has_calls else x
        steep = STEEP < largest(partials) < np.inf
        for link, chain, level in zip(self._links, self._chains, self.value.levels, strict=False):
            slopes = with_data(chain, partials[used : used + chain.nnz][chain.data])
            used += chain.nnz
            if self._has_calls:
                slopes = slopes + _slopes_of_calls(level, slots, self._degrees, slopes.shape)
            if self._has_branches:  # so that the side not taken adds no 0 · NaN
                slopes = slopes.copy()
                slopes.eliminate_zeros()
            inner = link.derivative(earlier)
            if steep:  # so that a flat function of a steep one gives 0, and not 0 · ∞
                inner = _clipped(inner)
            rows = slopes @ inner
            join = np.vstack if self._dense else sp.vstack
            earlier = rows if earlier is None else join([earlier, rows])
        if not self._hubs.size:
            return self._links[-1].derivative(earlier)
        assert earlier is not None
        unknowns, hub_rows = self._unknowns, self._hubs - self.value.inputs
        of_hubs = _rows(earlier, hub_rows)
        total = self._links[-1].derivative(earlier)
        base, left = self._splits.get(lambda: (total[:, :unknowns], total[:, unknowns:]), total)
        right = term = _leading_columns(of_hubs, unknowns)
        nested = of_hubs[:, unknowns:] if right.nnz < of_hubs.nnz else None
        while nested is not None and (term := nested @ term).nnz:
            right = right + term
        jacobian = LowRank(base, left, right)
        square = base.shape[0] == unknowns
        dense = square and prefers_dense(unknowns, stored_entries(jacobian))
        return to_dense(jacobian) if dense else jacobian

    def _analyse(self, program: Program, maps: list[AffineMap]) -> tuple[Vector, Indices]:
        """The degree of each slot in the unknowns (0, 1 or NONLINEAR), and the hubs."""
        degrees, fan_in, fan_out = np.zeros((3, program.size))
        degrees[self._columns] = fan_in[self._columns] = 1
        for part in maps:
            fan_out += np.bincount(part.matrix.indices, minlength=program.size)
        hubs = np.zeros(program.size, bool)
        for level in program.levels:
            pattern = _pattern(level.arguments)
            degree, reads = row_maxima(pattern, degrees), pattern @ fan_in[: pattern.shape[1]]
            for batch in level.batches:
                total = sum(degree[part] for part in batch.arguments)
                if batch.function:
                    total = np.full_like(total, np.max(total))
                polynomial = batch.kind in ("identity", "given", "multiply")
                degrees[batch.slots] = np.minimum(total * (1 if polynomial else 2), NONLINEAR)
                inputs = np.minimum(sum(reads[part] for part in batch.arguments), self._unknowns)
                hubs[batch.slots] = is_hub(inputs, fan_out[batch.slots])
                fan_in[batch.slots] = np.where(hubs[batch.slots], 1, inputs)
        return degrees, np.flatnonzero(hubs)

    def _link(self, matrix: Matrix) -> _Link:
        unknowns, inputs, hubs = self._unknowns, self.value.inputs, self._hubs
        direct = matrix if matrix.shape[1] == unknowns else matrix[:, self._columns]
        through = matrix[:, inputs:]
        if hubs.size:
            known = hubs[hubs < matrix.shape[1]]
            later = sp.csr_array((matrix.shape[0], hubs.size - known.size))
            direct = sp.hstack([direct, matrix[:, known], later], format="csr")
            through.data[np.isin(through.indices, known - inputs)] = 0.0
            through.eliminate_zeros()
        if not through.nnz:
            return _Link(direct.toarray() if self._dense else direct, None)
        return _Link(direct.toarray() if self._dense else direct, through)


def _rows(matrix: Matrix, rows: Indices) -> Matrix:
    """Some rising rows of a CSR matrix. A run of them shares its arrays, which is far quicker."""
    first, last = rows[0], rows[-1] + 1
    if last - first != rows.size:
        return matrix[rows]
    pointers = matrix.indptr[first : last + 1]
    part = slice(pointers[0], pointers[-1])
    arrays = matrix.data[part], matrix.indices[part], pointers - pointers[0]
    return sp.csr_array(arrays, shape=(rows.size, matrix.shape[1]))


def _leading_columns(matrix: Matrix, count: int) -> Matrix:
    if matrix.indices.max(initial=0) >= count:
        return matrix[:, :count]
    arrays = matrix.data, matrix.indices, matrix.indptr
    return sp.csr_array(arrays, shape=(matrix.shape[0], count))


def _clipped(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.nan_to_num(matrix)
    return with_data(matrix, np.nan_to_num(matrix.data))


def _pattern(part: AffineMap) -> Matrix:
    return with_data(part.matrix, np.ones(part.matrix.nnz))


def _slopes_of_calls(
    level: Level, slots: Vector, degrees: Vector, shape: tuple[int, int]
) -> Matrix:
    """The Jacobians of a level's functions, in their places in its chain."""
    total, first = sp.csr_array(shape), level.batches[0].slots.start
    for batch in level.batches:
        if batch.function and degrees[batch.slots].any():
            (part,) = batch.arguments
            own = batch.function.jacobian(level.arguments(slots)[part]).tocoo()
            places = own.row + batch.slots.start - first, own.col + part.start
            total = total + sp.csr_array((own.data, places), shape=shape)
    return total


def _chain(graph: Graph, level: Level, degrees: Vector, chosen: bool) -> tuple[Matrix, Form]:
    """The matrix from a level's arguments to its slots, and the forms of its entries.

    The matrix holds each entry's position among the forms. Constant arguments are left out.
    """
    varies = row_maxima(_pattern(level.arguments), degrees) > 0
    first = level.batches[0].slots.start
    rows, columns, forms = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], []
    for batch in level.batches:
        if batch.function or (chosen and batch.kind == "given"):
            continue
        for position, part in enumerate(batch.arguments):
            live = np.flatnonzero(varies[part])
            if not live.size or graph.partials(batch.pieces[0][0])[position] is None:
                continue
            whole = [(graph.partials(node)[position], entries) for node, entries in batch.pieces]
            forms.append(stack([form.take(entries) for form, entries in whole if form]).take(live))
            rows.append(batch.slots.start - first + live)
            columns.append(part.start + live)
    places = np.concatenate(rows), np.concatenate(columns)
    shape = level.batches[-1].slots.stop - first, varies.size
    return sp.csr_array((np.arange(places[0].size), places), shape=shape), stack(forms)
