"""The fewest linear constraints that contradict each other, for a message.

A proof of a contradiction may lean on constraints that it could do without. The vertices of the set
of proofs do not (Gleeson and Ryan, 1990).
"""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Vector, magnitudes

from ..reduction.lifting import Lifted

# More constraints than this are not worth a linear program.
MOST = 5000


def irreducible(lifted: Lifted, weights: Vector) -> Vector:
    """The weights of rows and bounds that a proof has, with zeros for those that it can spare."""
    region, rows, primal = lifted.region, lifted.model.rows, lifted.primal
    used = np.flatnonzero(weights)
    if region.cones or lifted.model.smooth or not 2 < used.size <= MOST:
        return weights
    from scipy.optimize import linprog

    bounds, own = used[used < primal], lifted.layout.lifted[used[used >= primal] - primal]
    limits = np.where(weights[bounds] > 0, region.upper[bounds], region.lower[bounds])
    if not np.isfinite(limits).all():
        return weights
    stated = sp.vstack([sp.eye_array(primal, format="csr")[bounds], rows.matrix[own]], "csr")
    table = sp.csr_array(sp.hstack([stated, np.append(limits, rows.offset[own])[:, None]]).T)
    table = table @ sp.diags_array(
        np.sign(weights[used]) / np.maximum(magnitudes(stated).sum(1), 1e-300)
    )
    sizes = magnitudes(table).sum(axis=1)
    table = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ table
    target = np.append(np.zeros(primal), -1.0)
    found = linprog(np.ones(used.size), A_eq=table, b_eq=target, method="highs-ds")
    if not found.success:
        return weights
    kept = weights.copy()
    kept[used] = np.sign(weights[used]) * (found.x > 0) * np.maximum(found.x / found.x.max(), 0.01)
    return kept
