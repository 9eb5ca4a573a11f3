"""The way back from far out along a null direction.

Out there rounding would hide a contradiction, and cost a right answer its digits.
"""

from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector

from .faces import Face
from .terms import DIGITS, ROUNDINGS, Terms


class Nearer(NamedTuple):
    """Moving the entries ``among`` to ``goal`` leaves these ``terms``, smaller by ``gains``."""

    goal: Vector
    among: Mask
    terms: Vector
    gains: Vector


def nearer_point(terms: Terms, face: Face, gain: float) -> Nearer | None:
    """One at which some row's terms are smaller by this factor.

    The way leads to the start or, if the constants are lost in noise even so, to the origin.
    """
    lifted, pair = terms.lifted, terms.pair
    if lifted.region.cones or face.is_matrix_free or face.is_regular:
        return None
    # Only a row that has a constant, and whose terms are far above it, can gain.
    has_constant = (terms.constants > 0) & ~face.held
    if not (has_constant & (gain * terms.constants < terms.entries)).any():
        return None
    goals = [(lifted.start(), ~lifted.in_x), (lifted.start(), lifted.in_x)]
    if face.null_sizes() @ (ROUNDINGS * terms.noise - DIGITS * terms.constants) > 0:
        goals.append((terms.origin, lifted.in_x))
    for goal, among in goals:
        if not (among & (face.null_sizes() > 0)).any():
            continue
        left = terms.of(face.nearest_to(goal, pair, lifted.region, among)) + terms.constants
        gains = np.where(has_constant, terms.entries / left, 0.0)
        if (gains > gain).any():
            return Nearer(goal, among, left, gains)
    return None
