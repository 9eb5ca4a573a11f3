"""Directions in which F does not change. A force along one means that there is no answer nearby."""

import numpy as np

from vimodel_backends.linalg.graphs import links
from vimodel_backends.linalg.matrices import EPS, Vector

from .correction import BLUR, Correction
from .terms import DIGITS, FEWEST_DIGITS, ROUGHLY_CANCELLED, ROUNDINGS


def stuck_forces(correction: Correction, noise: Vector, unseen: Vector) -> Vector:
    """The force that no step removes, wherever it is more than ``noise`` or may hide in it.

    Noise grows as the point drifts along those very directions. So the force is also compared with
    what does not drift: the constants, and the forces between the pinned parts of x and of the
    multipliers.
    """
    terms, face, pair = correction.terms, correction.face, correction.pair
    if face.solver.drift is None and not (
        pair.gap or (correction.flat | face.held & (pair.force != 0)).any()
    ):
        return 0 * noise
    misfit, rough = np.abs(pair.force), bool(pair.gap) or face.is_dear
    leftover = face.solve(pair.force * ~face.held)[1] if pair.gap else correction.leftover
    # A held unknown cannot move, so a force that would free it is left over too, or may be hidden.
    real = misfit > BLUR * correction.noise_of_zeros()
    unmoved = correction.flat | (face.held & real)
    doubtful = face.held & (np.abs(pair.value) < ROUNDINGS * terms.noise) & face.drift().any()
    doubtful &= terms.lifted.region.lower < terms.lifted.region.upper
    weights = np.where(unmoved | doubtful | (rough & ~face.held), face.scaling.units, face.drift())
    force = np.where(unmoved, misfit, np.minimum(np.abs(leftover), misfit)) * (weights > 0) * real
    if not weights.any():
        return force
    in_x, parts = terms.lifted.in_x, terms.lifted.region.parts(*links(face.jacobian, weights > 0))
    parts = parts if rough else 2 * parts + in_x  # x and the multipliers drift independently
    # However far the point has drifted, its noise must leave the constants a few digits.
    bill = np.bincount(parts, weights * (force / terms.share + terms.noise / FEWEST_DIGITS))
    # F at the origin may dwarf all of its terms here, and is then no constant of them.
    constants = np.minimum(terms.constants, terms.entries + correction.blur() / EPS)
    steady = constants + terms.of(pair.point * face.held) + unseen
    budget, sure = np.bincount(parts, weights * steady), face.held | ~correction.flat
    for exactly in (False, True):
        if (bill > budget).any() and not in_x.all():
            between = sum(
                terms.of(face.pinned(pair.point * side, exactly) * side * sure) * ~side
                for side in (in_x, ~in_x)
            )
            budget = np.bincount(parts, weights * (steady + between))
    # Without any constant, zero is an answer, and so is all that it can drift to.
    adrift = ((budget > 0) & (bill > budget))[parts] & (weights > 0)
    # Cones bend those directions, so a force in one proves less, and with a gap nothing.
    bent = np.inf if pair.gap else ROUGHLY_CANCELLED * terms.entries
    proved = (force > noise + np.where(terms.lifted.region.in_cones, bent, 0)) & (not face.is_dear)
    if terms.lifted.region.cones:
        proved &= force > misfit / 2
    return force * proved + (force + terms.noise) * adrift


def is_graded(correction: Correction, shares: Vector) -> bool:
    """Whether a matrix is singular only as the last of ever smaller slopes, as in a fit of powers.

    A small force that is left over is then no slip in the data, but the pull of a far answer.
    """
    lifted, face = correction.terms.lifted, correction.face
    exact = lifted.affine and not (lifted.region.cones or face.iterates)
    return exact and bool((shares[lifted.in_x & (face.drift() > 0)] > DIGITS).any())


def swamped(correction: Correction) -> Vector:
    """Residuals that would matter beside F itself, and pass only for the multipliers' rounding.

    Multipliers of dependent rows can grow until their forces, which cancel, hide any F.
    """
    terms, face, pair = correction.terms, correction.face, correction.pair
    in_x, loose = terms.lifted.in_x, face.drift() > 0
    if face.is_dear or not ((loose & in_x).any() and (loose & ~in_x).any()):
        return 0 * pair.force
    weights = face.scaling.weights * (loose & in_x)
    own = ((terms.constants + terms.of(pair.point * in_x)) * weights).max()
    misfit = np.abs(pair.force) * weights
    return misfit * (misfit > FEWEST_DIGITS * own) * (own > 0)
