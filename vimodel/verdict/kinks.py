"""Whether the conditions hold as the user wrote them, with their kinks in place of unknowns.

The reduction can add huge terms that cancel, beside which any residual seems small.
"""

import numpy as np

from vimodel_backends.linalg.matrices import Vector, probe

from ..polish.terms import DIGITS, Terms


def kink_errors(terms: Terms) -> Vector:
    """For each of the user's rows, its residual and its rounding as a share of its own terms."""
    lifted, pair = terms.lifted, terms.pair
    if (kinks := lifted.model.kinks) is None:
        return np.zeros(lifted.size)
    is_own = lifted.is_declared & ~((pair.normal != 0) & (pair.force == 0))

    def as_written(point: Vector) -> Vector:
        return terms.evaluator.raw_value(kinks.completed(point, risers=False))

    value = as_written(pair.point)
    doubt = (np.abs(value - pair.value) + terms.noise) * is_own
    sizes = terms.of(pair.point * ~lifted.is_kink) + np.abs(value)
    if (doubt > DIGITS * sizes).any():  # the other terms show in F's change, on the way or nearby
        move = (1 + np.abs(pair.point) / 2) * probe(value.size) * lifted.is_declared
        for point in (terms.origin, pair.point + move, pair.point - move):
            there = terms.evaluator.raw_value(kinks.completed(lifted.region.clip(point)))
            sizes = np.fmax(sizes, np.abs(there - value))
    return np.divide(doubt, sizes, out=np.sign(doubt), where=sizes > 0)
