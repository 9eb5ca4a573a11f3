"""Dense LU factorisation, in single precision where refinement can make up for it."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, sgetrf, sgetrs

from ..errors import SubproblemError
from .curvature import Curvature, as_block
from .matrices import Vector


def factor_dense(matrix: Vector, curvature: Curvature, single: bool) -> Callable[[Vector], Vector]:
    """Factorise ``matrix + curvature`` without its frozen unknowns, and return the solve."""
    free = (curvature.diagonal < np.inf).nonzero()[0]
    order = len(matrix)
    if not free.size:
        return np.zeros_like
    dtype = np.float32 if single else np.float64
    if curvature.blocks or curvature.spikes:
        matrix = with_coupling(matrix, curvature)
    if free.size < order:
        matrix = matrix.take(free, axis=0).take(free, axis=1)
    total = matrix.astype(dtype, order="C")
    total.flat[:: free.size + 1] = matrix.diagonal() + curvature.diagonal[free]
    getrf, getrs = (sgetrf, sgetrs) if single else (dgetrf, dgetrs)
    # LAPACK is column-major: factorising the transpose avoids a copy.
    factors, pivots, info = getrf(total.T, overwrite_a=True)
    if info:
        raise SubproblemError("the Newton matrix is singular")

    def solve(rhs: Vector) -> Vector:
        kept, solution = rhs[free], np.zeros(order)
        if not single:
            solution[free] = getrs(factors, pivots, kept, trans=1)[0]
            return solution
        size = np.abs(kept).max() or 1.0  # keeps tiny residuals within single-precision range
        solution[free] = getrs(factors, pivots, (kept / size).astype(dtype), trans=1)[0]
        return solution * size

    return solve


def with_coupling(matrix: Vector, curvature: Curvature) -> Vector:
    """The matrix plus the blocks and the spikes of a curvature."""
    total = matrix.copy()
    outer_products = [(spike[0], as_block(spike)) for spike in curvature.spikes]
    for indices, values in curvature.blocks + outer_products:
        total[indices[:, :, None], indices[:, None, :]] += values
    return total
