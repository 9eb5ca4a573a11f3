"""Units fitted to the data by least squares on its logarithms (Curtis and Reid, 1972).

Unlike Ruiz's iteration, which has many fixed points, the fit follows any change of the user's
units exactly. So it finds sizes that only the constants show, such as that of a multiplier whose
constraint is flat at the start.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from vimodel_backends.linalg.matrices import LowRank, Matrix, Vector, row_indices
from vimodel_backends.region import Region

# A number that the fit misses by this factor has half the weight in the next round, so that
# rounding noise and very distant bounds end up with none.
OUTLIER, ROUNDS = np.log(100.0), 3
# The pull towards the guess, which settles only what the data leaves open.
PULL = 1e-4
CG_STEPS = 60


def fitted_factors(
    region: Region, jacobian: Matrix, forces: Vector, places: list[Vector], guess: Vector
) -> Vector:
    """Factors f, in which the cones are still cones, that bring each fᵢ Jᵢⱼ fⱼ near 1.

    They also bring the ``forces`` times f, and the ``places`` over f, near one common size.
    """
    size = region.size
    parts = [(sp.csr_array(jacobian.base if isinstance(jacobian, LowRank) else jacobian), 0, 0, 1)]
    if isinstance(jacobian, LowRank):  # each term of low rank has a factor of its own
        parts += [(jacobian.left, 0, size + 1, 1), (jacobian.right.T.tocsr(), 0, size + 1, -1)]
    edges = [(row_indices(m), m.indices + column, sign, m.data) for m, _, column, sign in parts]
    everyone, common = np.arange(size), np.full(size, size)
    edges += [(everyone, common, -1, forces), *((everyone, common, 1, 1 / p) for p in places)]
    first, second, signs, numbers = (
        np.concatenate([np.broadcast_to(edge[k], edge[0].shape) for edge in edges])
        for k in range(4)
    )
    logs = np.log(np.abs(numbers))
    known = np.isfinite(logs)
    count, nodes = known.sum(), max(second.max(), size) + 1
    ends = np.column_stack([first[known], second[known]]).ravel()
    values = np.column_stack([np.ones(count), signs[known]]).ravel()
    sums = sp.csr_array((values, ends, 2 * np.arange(count + 1)), shape=(count, nodes))
    fit, basis = np.append(np.log(guess), np.zeros(nodes - size)), _cone_basis(region, nodes)
    if basis is not None:
        sums = sums @ basis
    logs, weights, prior = logs[known], np.ones(count), fit.copy()
    for _ in range(ROUNDS):
        weighted = sums.T.tocsr() * weights
        normal = weighted @ sums + PULL * sp.eye_array(nodes)
        scale = sp.diags_array(1 / normal.diagonal())
        fit = cg(normal, PULL * prior - weighted @ logs, fit, rtol=1e-6, maxiter=CG_STEPS, M=scale)[
            0
        ]
        weights = 1 / (1 + ((sums @ fit + logs) / OUTLIER) ** 2) ** 2
    return np.exp((fit if basis is None else basis @ fit)[:size])


def unevenness(factors: Vector, forces: Vector, places: list[Vector]) -> float:
    """The typical logarithmic distance of the scaled forces and places from their common size."""
    logs = np.log(np.abs(np.concatenate([forces * factors, *(p / factors for p in places)])))
    logs = logs[np.isfinite(logs)]
    if not logs.size:
        return 0.0
    return float(np.sqrt(np.mean(np.minimum(np.abs(logs - np.median(logs)), 2 * OUTLIER) ** 2)))


def _cone_basis(region: Region, nodes: int) -> Matrix | None:
    """The map from free logarithms to those that leave every cone as it is."""
    if not region.cones:
        return None
    ends, weights = np.tile(np.arange(nodes)[:, None], 2), np.full((nodes, 2), 0.5)
    for cone in region.cones:
        first, second, weight = cone.unit_rule() or ([0], [0], 0.5)
        ends[cone.indices, 0], ends[cone.indices, 1] = (
            cone.indices[:, first],
            cone.indices[:, second],
        )
        weights[cone.indices, 0], weights[cone.indices, 1] = weight, 1 - weight
    return sp.csr_array((weights.ravel(), ends.ravel(), 2 * np.arange(nodes + 1)), (nodes, nodes))
