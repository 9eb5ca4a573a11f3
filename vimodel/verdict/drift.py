"""Directions in which F does not change. A force along one means that there is no answer nearby."""

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .correction import BLUR, Correction

# However far a point has drifted, its noise must leave the constants this many digits.
VISIBLE = 1e-3


def stuck_forces(correction: Correction, noise: Vector, unseen: Vector) -> Vector:
    """The force that no step removes, wherever it is more than ``noise`` or may hide in it.

    Noise grows as the point drifts along those very directions. So the force is also compared with
    what does not drift: the constants, and the forces between the pinned parts of x and of the
    multipliers.
    """
    terms, face, pair = correction.terms, correction.face, correction.pair
    misfit, rough = np.abs(pair.force), bool(pair.gap) or face.is_dear
    leftover = face.solve(pair.force * ~face.held)[1] if pair.gap else correction.leftover
    # A held unknown cannot move, so a force that would free it is left over too.
    unmoved = correction.flat | (face.held & (misfit > BLUR * correction.noise_of_zeros()))
    weights = np.where(unmoved | (rough & ~face.held), face.scaling.units, face.drift())
    force = np.where(unmoved, misfit, np.minimum(np.abs(leftover), misfit)) * (weights > 0)
    if not weights.any():
        return force
    in_x, parts = terms.lifted.in_x, terms.parts(*terms.links(weights > 0))
    bill = np.bincount(parts, weights * (force / terms.share + terms.noise / VISIBLE))
    steady = terms.constants + terms.of(pair.point * face.held) + unseen
    if (bill > np.bincount(parts, weights * steady)).any() and not in_x.all():
        pinned = face.pinned(pair.point) * (face.held | ~correction.flat)
        steady += np.where(in_x, terms.of(pinned * ~in_x), terms.of(pinned * in_x))
    budget = np.bincount(parts, weights * steady)
    # Without any constant, zero is an answer, and so is all that it can drift to.
    adrift = ((budget > 0) & (bill > budget))[parts] & (weights > 0)
    # Cones bend those directions, so only their linear neighbours show a contradiction.
    proved = (force > noise) & ~terms.lifted.region.in_cones & (not face.is_dear)
    if terms.lifted.region.cones:
        proved &= force > misfit / 2
    return force * proved + (force + terms.noise) * adrift
