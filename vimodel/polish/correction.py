"""The Newton correction of a pair, and the error that it reveals."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, largest, probe

from ..reduction.evaluation import VANISHED
from .faces import Face, Faces
from .least_norm import Nearer, nearer_point
from .terms import DIGITS, ROUNDINGS, Terms

# The effect of rounding is the root mean square of the responses to so many samples of it.
SAMPLES = 3
# What is within so many times that effect is rounding itself.
BLUR = 4.0


class Correction:
    """``step`` leads to an answer, but for the force ``leftover``, which no step removes.

    Rounding alone would cause a step of about ``spread``, and leave about ``stray``. One such
    step is ``softest``. ``flat`` marks the entries that fail a Taylor test.
    """

    spread: Vector
    stray: Vector
    softest: Vector
    steepness: Vector | float = 0.0

    def __init__(self, terms: Terms, face: Face, earlier: "Correction | None" = None) -> None:
        self.terms, self.face, self.pair = terms, face, terms.pair
        # With a gap, the correction must also close it, and so remove the normal.
        force = self.pair.value * ~face.held if self.pair.gap else self.pair.force
        negligible = DIGITS * terms.entries if face.is_matrix_free else terms.noise
        self.step, self.leftover = face.solve(-force, negligible)
        self._compliance = face.compliance(force, self.step, self.leftover)
        self.flat = np.zeros_like(face.held)
        if earlier and earlier.face is face and earlier.terms.are_like(terms):
            self.spread, self.stray, self.softest = earlier.spread, earlier.stray, earlier.softest
        else:
            self.sample_rounding()
        self._before = (earlier.pair.point, earlier.step) if earlier else (self.pair.point, 0.0)

    def error(self) -> Vector:
        """The step counts twice, as at a double root, and more if the last one hardly shrank it."""
        pair, scaling, (point, step) = self.pair, self.face.scaling, self._before
        beyond = np.maximum(np.abs(self.step) - BLUR * (self.spread + EPS * np.abs(pair.point)), 0)
        moved, gained = (largest(v / scaling.units) for v in (pair.point - point, step - self.step))
        pace = min(moved, largest(step / scaling.units)) / max(gained, moved / ROUNDINGS, VANISHED)
        unseen = self._compliance * np.abs(self.leftover) + max(pace - 2, 0) * beyond
        if pair.gap:  # it can hide an error of about its root, which the step may not show
            widest = largest(self.terms.lifted.region.gaps(pair.point, pair.normal))
            unseen += (widest * scaling.gain) ** 0.5 * scaling.units * ~self.face.held
            # In any units, that is about the root of its share in the work of F.
            own = pair.value - self.terms.lifted.constraint_value(pair.point)
            works = np.abs(own * pair.point)
            shares = np.sqrt(pair.gap * works / (works @ works or np.inf))
            unseen = np.maximum(unseen, shares * np.abs(pair.point) / BLUR)
        return 2 * np.abs(self.step) + unseen + self.spread + EPS * np.abs(pair.point)

    def noise_of_zeros(self) -> Vector | float:
        """What the unknowns that cannot be told from zero add to the noise of each row."""
        zeros = (np.abs(self.pair.point) <= BLUR * self.spread) & (self.spread > 0)
        return self.terms.of(self.spread * zeros) if zeros.any() else 0.0

    def blur(self) -> Vector:
        """The residual that noise alone may leave."""
        return self.terms.noise + self.stray + self.noise_of_zeros() + self.steepness

    def exceeds_noise(self) -> bool:
        """Whether some residual is far more than that."""
        return bool((np.abs(self.pair.force) > ROUNDINGS * self.blur()).any())

    @cached_property
    def nearer(self) -> Nearer | None:
        """A way along the null space to a point whose terms are far smaller, if there is one."""
        return nearer_point(self.terms, self.face, BLUR)

    def copy(self) -> "Correction":
        """Another, whose noise and terms can be revised."""
        twin = copy.copy(self)
        twin.terms = copy.copy(self.terms)
        return twin

    def sample_rounding(self) -> None:
        """Measure ``spread`` and ``stray`` by the responses to samples of the noise."""
        noise, face = self.terms.noise * ~self.face.held, self.face
        if face.is_matrix_free:
            self.spread = self.softest = self._compliance * noise
            self.stray = noise
            return
        found = np.array([face.solve(noise * probe(noise.size, k)) for k in range(SAMPLES)])
        self.spread, stray = np.hypot.reduce(found, axis=0) / SAMPLES**0.5
        # On a regular face only the solves leave any, and a row must still have its own digits.
        most = np.where(face.null_sizes() > 0, np.inf, DIGITS / ROUNDINGS * self.terms.entries)
        self.softest, self.stray = found[0, 0], np.minimum(stray, most)


class Newton(NamedTuple):
    """A correction, and the faces whose factors gave it."""

    faces: Faces
    correction: Correction
