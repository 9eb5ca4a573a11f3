"""Classical algebraic multigrid, whose interpolation outlives the matrix that it was built for.

A barrier adds a diagonal that changes by orders of magnitude from step to step. Cutting the
interpolation off where that diagonal dominates (Kornhuber, 1994) keeps the cycle fast, and only
the coarse matrices need to be formed again. A preconditioner needs only single precision.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .matrices import Matrix, Vector, largest, magnitudes, scaled

# Coarsening ends at this order, or at a level with this many times the entries of the one before.
COARSEST, DENSER = 3, 2.0
# Interpolation that is damped below this weight is dropped.
FAINT = 1e-2
# A frozen unknown has this on the diagonal.
FROZEN = 1e30


class Multigrid:
    """The interpolations of a CSR matrix, some of whose unknowns may be in other ``units``."""

    def __init__(self, matrix: Matrix, units: Vector | None) -> None:
        from pyamg import ruge_stuben_solver

        level = level_vector(matrix, units)
        coarse, self._interpolations = narrow(scaled(matrix, level, level)), []
        while coarse.shape[0] > COARSEST:
            settings = {"interpolation": "direct", "max_levels": 2, "max_coarse": COARSEST}
            fine, *below = ruge_stuben_solver(coarse, **settings).levels
            if not below or below[0].A.nnz > DENSER * coarse.nnz or not below[0].A.nnz:
                break
            self._interpolations.append(narrow(fine.P))
            coarse = narrow(below[0].A)
        self._level = level

    def cycle(self, matrix: Matrix, added: Vector) -> Callable[[Vector], Vector]:
        """A V-cycle for the matrix plus a diagonal, in which ∞ freezes an unknown."""
        from pyamg.relaxation.relaxation import gauss_seidel

        own = np.abs(matrix.diagonal())
        weights = np.nan_to_num(own / (own + added))
        down = list(self._interpolations)
        if down:
            cut = self._level * weights * (weights >= FAINT)
            down[0] = narrow(scaled(down[0], cut, np.ones(down[0].shape[1])))
            down[0].eliminate_zeros()
        up = [interpolation.T.tocsr() for interpolation in down]
        levels = [narrow(matrix + sp.diags_array(np.minimum(added, FROZEN)))]
        for interpolation, restriction in zip(down, up, strict=True):
            levels.append(restriction @ (levels[-1] @ interpolation))

        def smoothed(depth: int, rhs: Vector) -> Vector:
            solution, level = np.zeros_like(rhs), levels[depth]
            gauss_seidel(level, solution, rhs, sweep="forward")
            if depth < len(down):
                solution += down[depth] @ smoothed(depth + 1, up[depth] @ (rhs - level @ solution))
            gauss_seidel(level, solution, rhs, sweep="backward")
            return solution

        def solve(rhs: Vector) -> Vector:
            size = np.float64(largest(rhs) or 1.0)
            return smoothed(0, (rhs / size).astype(np.float32)) * size

        return solve


def level_vector(matrix: Matrix, units: Vector | None) -> Vector:
    """What the matrix maps nearest to zero: a constant, in these units or in the user's."""
    choices = [np.ones(matrix.shape[0])]
    if units is not None and units.min() < units.max():
        choices.append(np.median(units) / units)
    sizes = magnitudes(matrix)
    return min(choices, key=lambda level: np.nanmean(np.abs(matrix @ level) / (sizes @ level)))


def narrow(matrix: Matrix, kind: type = np.float32) -> Matrix:
    """A copy of a CSR matrix, with the 32-bit indices that pyamg needs."""
    parts = (
        matrix.data.astype(kind),
        matrix.indices.astype(np.int32),
        matrix.indptr.astype(np.int32),
    )
    return sp.csr_array(parts, shape=matrix.shape)
