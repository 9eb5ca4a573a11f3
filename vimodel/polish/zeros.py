"""Unknowns that are zero but for the rounding of a solve.

In a row with no constant and no other unknown, such as the friction law of an open contact, that
rounding is all there is. No residual is small beside it, and further steps only stir it.
"""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector, is_matrix_free, largest, times

from .correction import BLUR, Correction
from .terms import CANCELLED, GRADUAL, ROUNDINGS

# A row that needs an unknown keeps it, and then its other rows may need more, for so many rounds.
ROUNDS = 8


def noise_only(correction: Correction) -> Mask:
    """The tiny unknowns whose rows would each not notice them as zeros, or would become zero."""
    terms, lifted = correction.terms, correction.terms.lifted
    zeros = _tiny(correction)
    if is_matrix_free(terms.jacobian):
        return np.zeros_like(zeros)
    by_column = lifted.magnitudes(terms.jacobian, mirrored=True)
    for _ in range(ROUNDS):
        if not zeros.any():
            break
        needed = zeros & (times(by_column, _disturbed_rows(correction, zeros).astype(float)) > 0)
        if not needed.any():
            return zeros
        zeros &= lifted.region.level(needed.astype(float)) == 0
    return np.zeros_like(zeros)


def _tiny(correction: Correction) -> Mask:
    """Those that rounding could cause, or that the correction cancels. A cone counts as one."""
    point, step, region = correction.pair.point, correction.step, correction.terms.lifted.region
    size, units = np.abs(point), correction.face.scaling.units
    tiny = size <= np.maximum(BLUR * correction.spread, CANCELLED * largest(point / units) * units)
    tiny |= np.abs(point + step) <= np.abs(step) / GRADUAL
    tiny &= region.clip(0 * point) == 0
    return (region.level((~tiny).astype(float)) == 0) & (point != 0)


def _disturbed_rows(correction: Correction, zeros: Mask) -> Mask:
    terms, pair = correction.terms, correction.pair
    dropped: Vector = terms.of(pair.point * zeros)
    absorbed = np.abs(pair.normal) / 2 * ~terms.lifted.region.in_cones
    is_unaffected = dropped <= np.maximum(ROUNDINGS * terms.noise, absorbed)
    left = np.abs(pair.value - times(terms.jacobian, pair.point * zeros))
    becomes_zero = left + terms.of(pair.point * ~zeros) <= CANCELLED * dropped
    return ~(is_unaffected | becomes_zero)
