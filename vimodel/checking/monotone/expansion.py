"""A program with all that is linear multiplied out, and each repeated operation kept once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    LARGEST_PRODUCT,
    Indices,
    LowRank,
    Mask,
    Matrix,
    Vector,
    multiplied_entries,
)
from vimodel_backends.linalg.parallel import multiples

from ...autodiff.graph import is_hub
from ...autodiff.kinks import SAME
from ...autodiff.primitives import PRIMITIVES
from ...autodiff.program import AffineMap, Batch, Program


class TooLarge(Exception):
    """Multiplying out would fill a large matrix."""


class Sums(NamedTuple):
    """Each is ``offset`` plus a combination of the unknowns and of nonlinear operations."""

    matrix: Matrix
    offset: Vector

    @property
    def is_constant(self) -> Mask:
        return np.diff(self.matrix.indptr) == 0

    def part(self, rows: Indices | slice) -> "Sums":
        return Sums(self.matrix[rows], self.offset[rows])


class Operations(NamedTuple):
    """Nonlinear operations of one kind, with their slots and their arguments."""

    kind: str
    slots: Indices
    arguments: list[Sums]


class Expansion:
    """The ``operations`` are in the order of the program. All matrices have a column per slot.

    Parameters count as constants, and so do the unknowns that are not ``movable``, at x.
    """

    def __init__(self, program: Program, movable: Mask, x: Vector) -> None:
        self._program, self.operations = program, list[Operations]()
        varies = np.append(movable, np.zeros(program.inputs - program.unknowns, bool))
        self._slots = Sums(
            self._selection(np.arange(program.inputs), varies),
            np.where(varies, 0.0, program.slots(x)[: program.inputs]),
        )
        for level in program.levels:
            arguments = self._expanded(level.arguments)
            results = [self._slots, *(self._results(batch, arguments) for batch in level.batches)]
            self._slots = Sums(
                sp.vstack([part.matrix for part in results], "csr"),
                np.concatenate([part.offset for part in results]),
            )

    def outputs(self) -> tuple[LowRank, Matrix]:
        """The slopes by the unknowns, with long sums kept apart, and the operations' weights."""
        weights, unknowns = self._program.outputs.matrix, self._program.unknowns
        linear, nonlinear = self._slots.matrix[:, :unknowns], self._slots.matrix.copy()
        nonlinear.data[nonlinear.indices < unknowns] = 0.0
        nonlinear.eliminate_zeros()
        uses = np.bincount(weights.indices, minlength=weights.shape[1])
        is_long = is_hub(np.diff(linear.indptr), uses)
        hubs, others = np.flatnonzero(is_long), np.flatnonzero(~is_long)
        base = _product(weights[:, others], linear[others])
        return LowRank(base, weights[:, hubs], linear[hubs]), _product(weights, nonlinear)

    def _expanded(self, part: AffineMap) -> Sums:
        offset = part.matrix @ self._slots.offset + part.offset
        return Sums(_product(part.matrix, self._slots.matrix), offset)

    def _results(self, batch: Batch, level: Sums) -> Sums:
        """A linear operation is its argument times a factor. Any other stands for itself."""
        arguments = [level.part(rows) for rows in batch.arguments]
        first, last = arguments[0], arguments[-1]
        factors = np.zeros((2, first.offset.size))
        if batch.function:  # whose entries do not each read one entry
            slots = np.arange(batch.slots.start, batch.slots.stop)
            self.operations.append(Operations(batch.kind, slots, arguments))
            return Sums(self._selection(slots, np.ones(slots.size, bool)), np.zeros(slots.size))
        is_linear = np.all([part.is_constant for part in arguments], axis=0)
        if batch.kind in ("identity", "given"):
            factors[0], is_linear = 1.0, np.ones_like(is_linear)
        elif batch.kind == "multiply":
            is_linear = first.is_constant | last.is_constant
            factors[:] = last.offset, first.offset
        elif batch.kind == "divide":
            factors[0], is_linear = 1 / last.offset, last.is_constant
        elif batch.kind == "power":
            factors[0] = last.offset
            is_linear |= last.is_constant & np.isin(last.offset, (0.0, 1.0))
        scales = [sp.diags_array(np.where(is_linear, factor, 0.0)) for factor in factors]
        matrix = scales[0] @ first.matrix + scales[1] @ last.matrix
        matrix += self._selection(self._distinct(batch, arguments, ~is_linear), ~is_linear)
        matrix.eliminate_zeros()
        offset = PRIMITIVES[batch.kind].function(*(part.offset for part in arguments))
        return Sums(sp.csr_array(matrix), np.where(is_linear, offset, 0.0))

    def _distinct(self, batch: Batch, arguments: list[Sums], is_nonlinear: Mask) -> Indices:
        """For each operation, the slot of the first with the same arguments. Those are recorded."""
        slots, rows = np.arange(batch.slots.start, batch.slots.stop), np.flatnonzero(is_nonlinear)
        if not rows.size:
            return slots
        parts = [argument.part(rows) for argument in arguments]
        constants = np.column_stack([np.ones(rows.size), *(part.offset for part in parts)])
        columns = [sp.csr_array(constants), *(part.matrix for part in parts)]
        leaders = multiples(sp.hstack(columns, "csr"), SAME).leaders
        kept = np.unique(leaders)
        self.operations.append(
            Operations(batch.kind, slots[rows[kept]], [part.part(kept) for part in parts])
        )
        slots[rows] = slots[rows[leaders]]
        return slots

    def _selection(self, columns: Indices, is_kept: Mask) -> Matrix:
        entries = np.ones(np.count_nonzero(is_kept)), (np.flatnonzero(is_kept), columns[is_kept])
        return sp.csr_array(entries, shape=(columns.size, self._program.size))


def _product(left: Matrix, right: Matrix) -> Matrix:
    most = max(LARGEST_PRODUCT, 2 * (left.nnz + right.nnz))
    if multiplied_entries(LowRank(sp.csr_array((1, 1)), left, right)) > most:
        raise TooLarge
    product = sp.csr_array(left @ right)
    product.eliminate_zeros()
    return product
