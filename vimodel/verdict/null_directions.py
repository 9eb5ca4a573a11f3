"""Directions in which F does not change. A force along one means that there is no answer nearby."""

import numpy as np

from vimodel_backends.linalg.graphs import links
from vimodel_backends.linalg.matrices import EPS, Mask, Vector

from ..polish.correction import BLUR, Correction
from ..polish.terms import DIGITS, FEWEST_DIGITS, ROUGHLY_CANCELLED, ROUNDINGS


def stuck_forces(correction: Correction, noise: Vector, unseen: Vector) -> Vector:
    """The force that no step removes, wherever it is more than ``noise`` or may hide in it."""
    terms, face, pair = correction.terms, correction.face, correction.pair
    region, misfit = terms.lifted.region, np.abs(pair.force)
    is_pulled_off = face.held & (pair.force != 0)
    if face.is_regular and not (pair.gap or (correction.flat | is_pulled_off).any()):
        return 0 * noise
    # A held unknown cannot move, so a force that would free it is left over too, or may be hidden.
    is_real = misfit > BLUR * correction.noise_of_zeros()
    unmoved = correction.flat | (face.held & is_real)
    weights = _null_weights(correction, unmoved)
    force = np.where(unmoved, misfit, np.minimum(_leftover(correction), misfit))
    force = force * ((weights > 0) & is_real)
    if not weights.any():
        return force
    # Cones bend null directions, so a force in one proves less, and with a gap nothing.
    bent = np.inf if pair.gap else ROUGHLY_CANCELLED * terms.entries
    is_proved = force > noise + np.where(region.in_cones, bent, 0)
    if face.is_matrix_free:
        is_proved[:] = False
    if region.cones:
        is_proved &= force > misfit / 2
    is_hidden = _hides_constants(correction, force, weights, unseen)
    return force * is_proved + (force + terms.noise) * is_hidden


def _leftover(correction: Correction) -> Vector:
    """The part of the residual that lies in the null space."""
    face, pair = correction.face, correction.pair
    if not pair.gap:
        return np.abs(correction.leftover)
    if face.is_regular:  # then all that a solve leaves is its own inaccuracy
        return 0 * pair.force
    return np.abs(face.solve(pair.force * ~face.held)[1])


def _has_rough_null_space(correction: Correction) -> bool:
    return bool(correction.pair.gap) or correction.face.is_matrix_free


def _null_weights(correction: Correction, unmoved: Mask) -> Vector:
    """The size of each unknown in a null direction, or its whole unit where that is in doubt."""
    terms, face, pair = correction.terms, correction.face, correction.pair
    region, in_doubt = terms.lifted.region, unmoved.copy()
    if not face.is_regular:
        is_weak = np.abs(pair.value) < ROUNDINGS * terms.noise
        in_doubt |= face.held & is_weak & (region.lower < region.upper)
    if _has_rough_null_space(correction):
        in_doubt |= ~face.held
    return np.where(in_doubt, face.scaling.units, face.null_sizes())


def _hides_constants(
    correction: Correction, force: Vector, weights: Vector, unseen: Vector
) -> Mask:
    """The unknowns of each connected part whose force, or whose noise, matters beside its data.

    Noise grows as a point moves along a null direction. So it is compared with what stays: the
    constants, and the forces between the determined parts of x and of the multipliers.
    """
    terms, face, pair = correction.terms, correction.face, correction.pair
    in_x, parts = terms.lifted.in_x, terms.lifted.region.parts(*links(face.jacobian, weights > 0))
    if not _has_rough_null_space(correction):  # x and the multipliers move independently
        parts = 2 * parts + in_x
    # However far the point has moved, its noise must leave the constants a few digits.
    needed = np.bincount(parts, weights * (force / terms.share + terms.noise / FEWEST_DIGITS))
    # F at the origin may dwarf all of its terms here, and is then no constant of them.
    constants = np.minimum(terms.constants, terms.entries + correction.blur() / EPS)
    steady = constants + terms.of(pair.point * face.held) + unseen
    available = np.bincount(parts, weights * steady)
    # Only a constant can push along a null direction. Without one, all points along it answer.
    falls_short = (available > 0) & (needed > available)
    is_sure = face.held | ~correction.flat
    for exactly in (False, True):
        if falls_short.any() and not in_x.all():
            between = sum(
                terms.of(face.pinned(pair.point * side, exactly) * side * is_sure) * ~side
                for side in (in_x, ~in_x)
            )
            falls_short &= needed > available + np.bincount(parts, weights * between)
    return falls_short[parts] & (weights > 0)


def is_graded(correction: Correction, shares: Vector) -> bool:
    """Whether a matrix is singular only as the last of ever smaller slopes, as in a fit of powers.

    A small force that is left over is then no slip in the data, but the pull of a far answer.
    """
    lifted, face = correction.terms.lifted, correction.face
    exact = lifted.affine and not (lifted.region.cones or face.iterates)
    return exact and bool((shares[lifted.in_x & (face.null_sizes() > 0)] > DIGITS).any())


def swamped(correction: Correction) -> Vector:
    """Residuals that would matter beside F itself, and pass only for the multipliers' rounding.

    Multipliers of dependent rows can grow until their forces, which cancel, hide any F.
    """
    terms, face, pair = correction.terms, correction.face, correction.pair
    in_x, loose = terms.lifted.in_x, face.null_sizes() > 0
    if face.is_matrix_free or not ((loose & in_x).any() and (loose & ~in_x).any()):
        return 0 * pair.force
    weights = face.scaling.weights * (loose & in_x)
    own = ((terms.constants + terms.of(pair.point * in_x)) * weights).max()
    misfit = np.abs(pair.force) * weights
    return misfit * (misfit > FEWEST_DIGITS * own) * (own > 0)
