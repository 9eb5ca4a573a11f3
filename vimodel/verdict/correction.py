"""The Newton correction of a pair, and the error that it reveals."""

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, largest, probe, times

from ..reduction.evaluation import VANISHED
from ..reduction.faces import Face
from .terms import DIGITS, FEWEST_DIGITS, ROUNDINGS, Terms

# The effect of rounding is the root mean square of the responses to so many samples of it.
SAMPLES = 3
# What is within so many times that effect is rounding itself.
BLUR = 4.0
# F is asked to confirm the Jacobian at these multiples of the error, until it does.
REACHES = (1e3, 1e6, 1e9)


class Correction:
    """``step`` leads to an answer, but for the force ``leftover``, which no step removes.

    Rounding alone would cause a step of about ``spread``, and leave about ``stray``. One such
    step is ``softest``. ``flat`` marks the entries in which F does not bear out the face.
    """

    spread: Vector
    stray: Vector
    softest: Vector
    _steepness: Vector | float = 0.0

    def __init__(self, terms: Terms, face: Face, earlier: "Correction | None" = None) -> None:
        self.terms, self.face, self.pair = terms, face, terms.pair
        # With a gap, the correction must also close it, and so remove the normal.
        force = self.pair.value * ~face.held if self.pair.gap else self.pair.force
        negligible = DIGITS * terms.entries if face.is_dear else terms.noise
        self.step, self.leftover = face.solve(-force, negligible)
        self._compliance = face.compliance(force, self.step, self.leftover)
        self.flat = np.zeros_like(face.held)
        if earlier and earlier.face is face and earlier.terms.are_like(terms):
            self.spread, self.stray, self.softest = earlier.spread, earlier.stray, earlier.softest
        else:
            self._sample()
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
        return self.terms.noise + self.stray + self.noise_of_zeros() + self._steepness

    def is_loud(self) -> bool:
        """Whether some residual is far more than that."""
        return bool((np.abs(self.pair.force) > ROUNDINGS * self.blur()).any())

    def confirm(self) -> None:
        """Move the point by many times its error, and see whether a correction brings it back.

        That exposes a wrong Jacobian, a pole, and a differenced one that hides a null space. A few
        values close together out there show the noise of F, which may be far above the rounding of
        its visible terms. A jump or a pole at the point itself does not pass for noise.
        """
        terms, step = self.terms, np.abs(self.step)
        if terms.lifted.affine:
            return
        if terms.hears_sums(terms.faded):
            self._sample()
        for reach in REACHES:
            sizes = REACHES[0] * step + reach * self.spread
            move = self._inside(np.copysign(sizes, self.softest + self.step))
            if reach > REACHES[0] and (np.abs(move) < sizes / 2).any():  # there is no room
                break
            changes = np.array([terms.change((1 + k * BLUR / REACHES[0]) * move) for k in range(4)])
            miss = changes[0] - (due := times(self.face.jacobian, move))
            finite = np.isfinite(changes).all()
            self.flat = np.abs(self.face.solve(miss)[0]) > sizes / 2 if finite else sizes > 0
            faded = REACHES[0] * np.abs(changes[0]) + terms.noise < np.abs(due)
            self.flat |= faded & (changes[0] * sizes != 0)  # its neighbours may carry it along
            if not self.flat.any():
                # Where F moves in steps, close values are equal, and only the miss shows them.
                stepped = np.abs(miss) * (step <= BLUR * self.spread).all()
                if terms.hears(np.maximum(np.abs(np.diff(changes, 3, axis=0)[0]) / BLUR, stepped)):
                    self._sample()
                return
            if reach == REACHES[0]:
                first = sizes, np.abs(np.nan_to_num(changes[0], posinf=0.0, neginf=0.0))
        if self.flat.any():
            self._trust_only_f(*first)

    def unexcused(self) -> Vector:
        """Residuals that seem small only beside a slope that F does not keep, as at an apex."""
        misfit, terms = np.abs(self.pair.force), self.terms
        move = terms.share * self.pair.point * probe(misfit.size) * terms.lifted.in_x
        ways = (move, np.abs(move), -move) if misfit.any() and not terms.lifted.affine else ()
        for way in map(self._inside, ways):
            if np.isfinite(change := np.abs(terms.change(way))).all():
                belied = change < FEWEST_DIGITS * np.abs(times(self.face.jacobian, way))
                return misfit * (belied & (change > 0) & (misfit > FEWEST_DIGITS * change))
        return 0 * misfit

    def _trust_only_f(self, sizes: Vector, rise: Vector) -> None:
        """Measure the terms, and allow a residual that F soon dwarfs, as at a multiple root."""
        moves = [self._inside(sizes * probe(sizes.size, seed)) for seed in range(2)]
        seen = np.fmax(*(np.abs(self.terms.change(move)) for move in moves))
        share = np.fmin(BLUR * seen / self.terms.of(sizes), 1.0)
        self.terms.shrink(np.where(self.flat, share, 1.0))
        if self.terms.hears_sums(self.flat):
            self._sample()
        self._steepness = rise * self.flat / REACHES[1]

    def _inside(self, move: Vector) -> Vector:
        """It goes at most halfway to a bound, where F may have a pole."""
        point, clip = self.pair.point, self.terms.lifted.region.clip
        ahead = point + 2 * move
        return (clip(np.where(ahead == clip(ahead), ahead, point - 2 * move)) - point) / 2

    def _sample(self) -> None:
        noise, face = self.terms.noise * ~self.face.held, self.face
        if face.is_dear:
            self.spread = self.softest = self._compliance * noise
            self.stray = noise
            return
        found = np.array([face.solve(noise * probe(noise.size, k)) for k in range(SAMPLES)])
        self.spread, stray = np.hypot.reduce(found, axis=0) / SAMPLES**0.5
        # On a regular face only the solves leave any, and a row must still have its own digits.
        most = np.where(face.drift() > 0, np.inf, DIGITS / ROUNDINGS * self.terms.entries)
        self.softest, self.stray = found[0, 0], np.minimum(stray, most)
