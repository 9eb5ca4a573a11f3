"""Ruiz's equilibration of a matrix of any shape, with rows and columns scaled apart."""

import numpy as np

from .matrices import Matrix, Vector, largest, magnitudes, row_maxima, transposed

# Each pass about halves the logarithm of what is left to balance.
PASSES = 8


def ruiz_factors(matrix: Matrix) -> tuple[Vector, Vector]:
    """Factors for the rows and the columns that leave each a largest entry between ½ and 2.

    Those of a symmetric matrix are equal.
    """
    sizes = magnitudes(matrix)
    mirrored, left, right = transposed(sizes), *map(np.ones, matrix.shape)
    for _ in range(PASSES):
        across, down = left * row_maxima(sizes, right), right * row_maxima(mirrored, left)
        across, down = (np.where(part > 0, part, 1.0) for part in (across, down))
        if largest(np.log2(np.append(across, down))) <= 1:
            break
        left, right = left / np.sqrt(across), right / np.sqrt(down)
    return left, right
