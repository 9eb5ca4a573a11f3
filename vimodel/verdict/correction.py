"""The Newton correction of a pair, and the error that it reveals."""

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, probe, times

from ..reduction.faces import Face
from .terms import DIGITS, Terms

# The effect of rounding is the root mean square of the responses to so many samples of it.
SAMPLES = 3
# What is within so many times that effect is rounding itself.
BLUR = 4.0
# F is asked to confirm the Jacobian at these multiples of the error, until it does.
REACHES = (1e3, 1e6, 1e9)


class Correction:
    """``step`` leads to an answer, but for the force ``leftover``, which no step removes.

    Rounding alone would cause a step of about ``spread``, and leave about ``stray``. ``flat``
    marks the entries in which F does not bear out the face that the verdict was handed.
    """

    spread: Vector
    stray: Vector
    _way: Vector

    def __init__(self, terms: Terms, face: Face, earlier: "Correction | None" = None) -> None:
        self.terms, self.face, self.pair = terms, face, terms.pair
        # With a gap, the correction must also close it, and so remove the normal.
        force = self.pair.value * ~face.held if self.pair.gap else self.pair.force
        negligible = DIGITS * terms.entries if face.is_dear else terms.noise
        self.step, self.leftover = face.solve(-force, negligible)
        self._compliance = face.compliance(force, self.step, self.leftover)
        self.flat = np.zeros_like(face.held)
        if earlier and earlier.face is face and earlier.terms.are_like(terms):
            self.spread, self.stray, self._way = earlier.spread, earlier.stray, earlier._way
        else:
            self._sample()

    def error(self) -> Vector:
        """The step counts twice, since at a double root it is half of the way."""
        unresolved = self._compliance * np.abs(self.leftover)
        return 2 * np.abs(self.step) + unresolved + self.spread + EPS * np.abs(self.pair.point)

    def noise_of_zeros(self) -> Vector | float:
        """What the unknowns that cannot be told from zero add to the noise of each row."""
        zeros = (np.abs(self.pair.point) <= BLUR * self.spread) & (self.spread > 0)
        return self.terms.of(self.spread * zeros) if zeros.any() else 0.0

    def blur(self) -> Vector:
        """The residual that noise alone may leave. Where F is flat, F′ shows none of its terms."""
        terms = self.terms
        hidden = terms.rounding * terms.constants * self.flat if self.flat.any() else 0.0
        return terms.noise + self.stray + self.noise_of_zeros() + hidden

    def confirm(self) -> None:
        """Move the point by many times its error, and see whether a correction brings it back.

        That exposes a wrong Jacobian, a pole, and a differenced one that hides a null space. A few
        values close together out there show the noise of F, which may be far above the rounding of
        its visible terms. A jump or a pole at the point itself does not pass for noise.
        """
        terms, region, point = self.terms, self.terms.lifted.region, self.pair.point
        for reach in () if terms.lifted.affine else REACHES:
            sizes = REACHES[0] * np.abs(self.step) + reach * self.spread
            # It goes at most halfway to a bound, where F may have a pole.
            move = 2 * np.copysign(sizes, self._way + self.step)
            move = np.where(point + move == region.clip(point + move), move, -move)
            move = (region.clip(point + move) - point) / 2
            shares = 1 + np.arange(4) * BLUR / REACHES[0]
            values = np.array([terms.evaluator.raw_value(point + s * move) for s in shares])
            if not np.isfinite(values).all():
                self.flat = sizes > 0
                return
            miss = values[0] - self.pair.value - times(self.face.jacobian, move)
            self.flat = np.abs(self.face.solve(miss)[0]) > sizes / 2
            if not self.flat.any():
                if terms.hears(np.abs(np.diff(values, 3, axis=0)[0]) / 20**0.5):
                    self._sample()
                return

    def _sample(self) -> None:
        noise = self.terms.noise * ~self.face.held
        if self.face.is_dear:
            self.spread = self._way = self._compliance * noise
            self.stray = noise
            return
        found = np.array([self.face.solve(noise * probe(noise.size, k)) for k in range(SAMPLES)])
        self.spread, self.stray = np.hypot.reduce(found, axis=0) / SAMPLES**0.5
        self._way = found[0, 0]
