"""Following a program backwards, from some of its outputs to the unknowns behind them."""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, row_indices

from .program import Batch, Program

# The argument that takes a primitive of two to a pole, or out of its domain.
SINGULAR_ARGUMENT = {"divide": 1, "xlogy": 1, "power": 0, "root": 0}


def unknowns_read(program: Program) -> Mask:
    """The unknowns that some output depends on."""
    read = np.zeros(program.size, bool)
    read[program.outputs.matrix.indices] = True
    for level in reversed(program.levels):
        matrix = level.arguments.matrix
        rows = np.zeros(matrix.shape[0], bool)
        for batch in level.batches:
            for part in batch.arguments:
                rows[part] = read[batch.slots].any() if batch.function else read[batch.slots]
        read[matrix.indices[rows[row_indices(matrix)]]] = True
    return read[: program.unknowns]


def unknowns_to_blame(program: Program, x: Vector, outputs: Mask | None = None) -> Mask:
    """The unknowns that make some outputs what they are at x; by default, those not finite.

    An infinity is followed to the pole that caused it, and a zero to the factor that is zero.
    """
    slots = program.slots(x)
    values = program.outputs(slots)
    outputs = ~np.isfinite(values) if outputs is None else outputs
    blamed = np.zeros(program.size, bool)
    _blame_terms(program.outputs.matrix, values, outputs, slots, blamed)
    for level in reversed(program.levels):
        matrix, values = level.arguments.matrix, level.arguments(slots)
        varies, rows = np.diff(matrix.indptr) > 0, np.zeros(values.size, bool)
        for batch in level.batches:
            causes = _causes(batch, slots[batch.slots], values, varies)
            for part, is_cause in zip(batch.arguments, causes, strict=True):
                rows[part] = blamed[batch.slots] & is_cause
        _blame_terms(matrix, values, rows, slots, blamed)
    return blamed[: program.unknowns]


def _causes(batch: Batch, results: Vector, values: Vector, varies: Mask) -> Mask:
    """For each argument of each entry, whether it is the cause of that entry's result."""
    arguments = np.array([values[part] for part in batch.arguments])
    is_varying = np.array([varies[part] for part in batch.arguments])
    is_singular = is_varying.copy()
    if batch.kind in SINGULAR_ARGUMENT:
        is_singular[1 - SINGULAR_ARGUMENT[batch.kind]] = False
    causes = is_varying
    for sharper in (
        is_varying & (arguments == 0) & (results == 0),
        is_singular & ~np.isfinite(results),
        ~np.isfinite(arguments),
    ):
        causes = np.where(sharper.any(axis=0), sharper, causes)
    return causes


def _blame_terms(matrix: Matrix, sums: Vector, rows: Mask, slots: Vector, blamed: Mask) -> None:
    """Mark the terms that are infinite or zero as their sum is, or else all terms of the sum."""
    row, terms = row_indices(matrix), slots[matrix.indices]
    is_alike = ~np.isfinite(terms) | ((terms == 0) & (sums[row] == 0))
    has_alike = np.bincount(row, is_alike, sums.size) > 0
    is_cause = (is_alike | ~has_alike[row]) & np.isfinite(matrix.data)  # or else the data are
    blamed[matrix.indices[rows[row] & is_cause]] = True
