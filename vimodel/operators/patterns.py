"""Finding which entries of a Jacobian are not zero, and which columns can move together."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, row_indices

# Probing by residues gives up at a row that this share of the residues move.
CROWDED = 0.3
# Neither probing nor colouring forms more pairs than this.
MOST_PAIRS = 1e8


def probed(moved_rows: Callable[[Mask], Mask], size: int) -> Matrix | None:
    """A pattern that holds the true one, from about 3√n evaluations. None if it is not sparse.

    Columns move together if they are equal modulo one of three coprime numbers. By the Chinese
    remainder theorem two residues that move a row name a column, and the third must confirm it.
    """
    first = math.isqrt(size) + 1 | 1
    moduli, columns, hits = (first, first + 1, first + 2), np.arange(size), []
    for modulus in moduli:
        counts, found = np.zeros(size, int), []
        for residue in range(modulus):
            counts += (moved := moved_rows(columns % modulus == residue))
            if counts.max() > CROWDED * modulus:
                return None
            found.append(sp.csr_array(moved[None]))
        hits.append(sp.vstack(found).T.tocsr())
    one, other, third = hits
    lengths = np.diff(other.indptr)[row_indices(one)]
    if lengths.sum() > MOST_PAIRS:
        return None
    pairs = other[row_indices(one)]
    rows, residues = row_indices(one).repeat(lengths), one.indices.repeat(lengths).astype(np.intp)
    named = residues + first * ((residues - pairs.indices) % (first + 1))
    rows, named = rows[named < size], named[named < size]
    kept = third[rows, named % moduli[2]] if rows.size else np.zeros(0, bool)
    return sp.csr_array((np.ones(kept.sum(), bool), (rows[kept], named[kept])), (size, size))


def colours(pattern: Matrix) -> Indices:
    """A group for each column, in which no two share a row (Curtis, Powell and Reid, 1974)."""
    size, lengths = pattern.shape[1], np.diff(pattern.indptr).astype(float)
    if lengths.max() > size / 2 or lengths @ lengths > MOST_PAIRS:
        return np.arange(size)
    clashes, found = sp.csr_array(pattern.T @ pattern), [-1] * size
    for column, (first, end) in enumerate(itertools.pairwise(clashes.indptr.tolist())):
        taken = {found[other] for other in clashes.indices[first:end].tolist()}
        found[column] = next(itertools.filterfalse(taken.__contains__, itertools.count()))
    return np.array(found, np.intp)
