"""Evidence that a player's cost is not convex in that player's own variables."""

from functools import partial

import numpy as np

from vimodel_backends.linalg.matrices import Matrix, Vector, all_finite, norm, to_dense
from vimodel_backends.linalg.negative import LARGEST_EIGENPROBLEM, negative_curvature
from vimodel_backends.memo import Memo

from ...reduction.model import Model
from ..compiling.compiled import Compiled
from ..expressions.terms import Cost, summands
from ..expressions.written import evaluate, is_checkable

# Convexity is checked at the answer, and at these multiples of it that are feasible.
SAMPLES = (0.1, 0.5, 2.0)
# The cost itself must bend over one of these relative distances, by this share of its terms.
DISTANCES, VISIBLE = (1e-4, 1e-2, 1.0, 1e2), 1e-12


def concave_cost(costs: list[Cost], compiled: Compiled, model: Model, memo: Memo) -> str | None:
    """The name of a cost that bends downwards at the answer or at a multiple of it."""
    tape, rows = compiled.field.tape, model.rows

    def feasible(x: Vector) -> bool:
        slack = rows.offset - rows.matrix @ x
        inside = all((part.value(x) <= 0).all() for part in model.smooth) and not rows.cones
        inside &= model.nonconvex is None
        return inside and bool(np.where(rows.equal, slack == 0, slack >= 0).all())

    with np.errstate(all="ignore"):
        others = [
            model.region.project(share * compiled.flat) for share in SAMPLES * (not tape.affine)
        ]
        for x in (compiled.flat, *filter(feasible, others)):
            jacobian = compiled.own_slopes(x)
            if who := memo.get(partial(_concave_at, costs, compiled, x, jacobian), jacobian):
                return who
    return None


def _concave_at(costs: list[Cost], compiled: Compiled, x: Vector, jacobian: Matrix) -> str | None:
    if not all_finite(jacobian):
        return None
    if jacobian.shape[0] <= LARGEST_EIGENPROBLEM:
        jacobian = to_dense(jacobian)
    for cost in (cost for cost in costs if cost.smooth):
        direction = negative_curvature(jacobian, compiled.variables.indices(cost.variables))
        if direction is not None and _bends(cost, compiled, x, direction):
            return cost.who
    return None


def _bends(cost: Cost, compiled: Compiled, x: Vector, direction: Vector) -> bool:
    """Whether the cost as written lies above a chord. A Hessian alone may be rounding noise."""
    terms = [part for term in cost.smooth + cost.convex for part in summands(term)]
    terms = list(filter(is_checkable, terms))

    def values(point: Vector) -> Vector:
        read, taken = (partial(compiled.variables.value_of, flat=at) for at in (point, x))
        found = evaluate(terms, read, False, taken)
        return np.concatenate(found, axis=None)

    middle = values(x)
    for distance in DISTANCES:
        step = distance * (norm(x * direction) or 1.0) * direction
        ends = values(x + step), values(x - step)
        noise = VISIBLE * sum(np.abs(part).sum() for part in (*ends, middle))
        if (ends[0] + ends[1] - 2 * middle).sum() < -noise:
            return True
    return False
