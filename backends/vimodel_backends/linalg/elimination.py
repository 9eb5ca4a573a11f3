"""Eliminating matrix inequalities from a Newton system.

The block of a PSD cone of side n has order n²/2. Where the Jacobian adds at most a multiple of the
identity to it, as for a multiplier, it stays diagonal in its frame. Eliminating it then costs O(n³)
for each of the m unknowns that it is coupled to, and leaves a dense block of order m.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..memo import Memo
from ..work import check_dense
from .congruence import Congruence, pack, side_of, unpacking
from .curvature import Curvature
from .matrices import Indices, LowRank, Mask, Matrix, Product, Vector, row_indices, sparse_part

# A smaller cone is cheaper as a dense block, in a batch with others.
SMALLEST_SIDE = 10


@dataclass(frozen=True)
class _Coupling:
    """One cone's block of the Jacobian, ``level`` · I, and its columns A and rows −Aᵀ elsewhere.

    Each column of A is a symmetric matrix. ``rows`` lists the rows in which each has entries, and
    ``strips`` holds those rows, with zeros as padding.
    """

    level: float
    others: Indices
    columns: Matrix
    rows: Indices
    strips: Matrix


class Elimination:
    """Keeps the analysis of a Jacobian for as long as it stays the same."""

    def __init__(self, dense_limit: float) -> None:
        self._dense_limit, self._analyses = dense_limit, Memo()

    def reduce(
        self, jacobian: Matrix, curvature: Curvature
    ) -> tuple[Matrix, Curvature, Callable[[Product], Product]]:
        """A smaller system with no congruences, and what extends its solve to the whole one."""
        if not curvature.congruences:
            return jacobian, curvature, lambda solve: solve
        found, kept, reduced = self._analyses.get(lambda: _analyse(jacobian, curvature), jacobian)
        blocks, gone = list(curvature.blocks), []
        for part in curvature.congruences:
            stays = np.array([first not in found for first in part.indices[:, 0].tolist()])
            entries = stays.sum() * part.indices.shape[1] ** 2
            check_dense(entries, self._dense_limit, "A PSD cone this large", "Use backend='tseng'")
            blocks += [(part.indices[stays], part.chosen(stays).blocks())] if entries else []
            for cone in (part.chosen(slice(k, k + 1)) for k in np.flatnonzero(~stays)):
                coupling = found[cone.indices[0, 0]]
                inverse = 1 / (
                    cone.weights[0] + curvature.diagonal[cone.indices[0, 0]] + coupling.level
                )
                blocks.append((coupling.others[None], self._schur(cone, coupling, inverse)[None]))
                gone.append((cone, coupling, inverse))
        place = np.cumsum(kept) - 1
        smaller = Curvature(
            curvature.diagonal[kept],
            [(place[indices], values) for indices, values in blocks],
            [(place[indices], vectors, signs) for indices, vectors, signs in curvature.spikes],
        )

        def extended(solve: Product) -> Product:
            def whole(rhs: Vector) -> Vector:
                rhs, solution = rhs.copy(), np.zeros(rhs.size)
                for cone, coupling, inverse in gone:
                    own = cone.unrotated(inverse * cone.rotated(rhs[cone.indices]))[0]
                    rhs[coupling.others] += coupling.columns.T @ own
                solution[kept] = solve(rhs[kept])
                for cone, coupling, inverse in gone:
                    rest = rhs[cone.indices] - coupling.columns @ solution[coupling.others]
                    solution[cone.indices] = cone.unrotated(inverse * cone.rotated(rest))
                return solution

            return whole if gone else solve

        return reduced, smaller, extended

    def _schur(self, cone: Congruence, coupling: _Coupling, inverse: Vector) -> Vector:
        """Aᵀ B⁻¹ A, for the cone's block B."""
        frame, (count, height) = cone.frames[0], coupling.rows.shape
        check_dense(
            count * frame.size, self._dense_limit, "A PSD cone this large", "Use backend='tseng'"
        )
        halves = (coupling.strips @ frame).reshape(count, height, -1)
        roots = pack(frame[coupling.rows].mT @ halves) * np.sqrt(inverse)
        return roots @ roots.T


def _analyse(jacobian: Matrix, curvature: Curvature) -> tuple[dict[int, _Coupling], Mask, Matrix]:
    """The cones that can go, by their first index; the unknowns that stay; and their Jacobian."""
    found, kept = {}, np.ones(jacobian.shape[0], bool)
    batches = [part.indices for part in curvature.congruences]
    cones = [cone for batch in batches for cone in batch if side_of(cone.size) >= SMALLEST_SIDE]
    if not cones:
        return {}, kept, jacobian
    low_rank = isinstance(jacobian, LowRank)
    matrix = sparse_part(jacobian)
    mirrored, needed = matrix.T.tocsr(), np.zeros_like(kept)
    if low_rank:
        needed[row_indices(jacobian.left)] = needed[jacobian.right.indices] = True
    for indices in cones:
        coupling = None if needed[indices].any() else _coupling(matrix, mirrored, indices)
        if coupling and kept[coupling.others].all():
            found[int(indices[0])] = coupling
            kept[indices], needed[coupling.others] = False, True
    if not found:
        return {}, kept, jacobian
    reduced = matrix[kept][:, kept]
    if low_rank:
        reduced = LowRank(reduced, jacobian.left[kept], jacobian.right[:, kept])
    return found, kept, reduced


def _coupling(matrix: Matrix, mirrored: Matrix, indices: Indices) -> _Coupling | None:
    rows, level = matrix[indices], float(matrix[indices[0], indices[0]])
    symmetric = rows + mirrored[indices]
    symmetric.eliminate_zeros()
    if symmetric.nnz != (indices.size if level else 0) or (symmetric.data != 2 * level).any():
        return None
    own = rows[:, indices]
    others = np.setdiff1d(rows.indices, indices)
    if (
        own - level * sp.eye_array(indices.size)
    ).count_nonzero() or not 0 < others.size < indices.size:
        return None
    side, columns = side_of(indices.size), rows[:, others]
    stacked = sp.csr_array((unpacking(side) @ columns).T.reshape(others.size * side, side))
    filled = np.diff(stacked.indptr).reshape(others.size, side) > 0
    order = np.argsort(~filled, axis=1, kind="stable")[:, : filled.sum(axis=1).max()]
    strips = stacked[(order + side * np.arange(others.size)[:, None]).ravel()]
    return _Coupling(level, others, columns, order, strips)
