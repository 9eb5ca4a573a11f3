"""Directions in which a matrix has negative curvature."""

import numpy as np

from .matrices import Indices, Matrix, Vector, is_matrix_free, norm, probe, to_dense

# Negative curvature below this share of the matrix may be rounding or differencing error.
CURVATURE_NOISE = 1e-6
# A matrix up to this order is searched in full, and a larger one for so many steps.
LARGEST_EIGENPROBLEM, KRYLOV_STEPS = 1500, 60


def negative_curvature(matrix: Matrix, entries: Indices) -> Vector | None:
    """A vector d, nonzero only on ``entries``, with dᵀ · matrix · d clearly negative, or None.

    A small matrix is searched in full, and a large one over a Krylov space.
    """
    order, basis = matrix.shape[0], None
    if order <= LARGEST_EIGENPROBLEM and not is_matrix_free(matrix):
        small = to_dense(matrix)[np.ix_(entries, entries)]
    else:
        vectors: list[Vector] = []
        images, vector = [], probe(entries.size)
        while len(vectors) < min(KRYLOV_STEPS, entries.size) and norm(vector) > 0:
            vectors.append(vector / norm(vector))
            full = np.zeros(order)
            full[entries] = vectors[-1]
            images.append((matrix @ full)[entries])
            basis, vector = np.array(vectors), images[-1]
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
        small = np.array(vectors) @ np.array(images).T
    if not np.isfinite(small).all():
        return None
    values, frame = np.linalg.eigh((small + small.T) / 2)
    if values[0] >= -CURVATURE_NOISE * np.abs(small).max():
        return None
    direction = np.zeros(order)
    direction[entries] = frame[:, 0] if basis is None else frame[:, 0] @ basis
    return direction
