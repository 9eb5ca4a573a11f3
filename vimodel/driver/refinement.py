"""The end of every default run: iterative refinement of a near answer (Demmel and others, 2006).

The point is corrected until the correction is rounding, or stops shrinking. The last correction
goes to the verdict, and is the error that the user is told.
"""

import math
from enum import Enum, auto

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Mask, largest, times

from ..iterate import Iterate
from ..reduction.evaluation import Evaluator
from ..reduction.faces import Faces
from ..reduction.poles import Poles
from ..reduction.units import face_units
from ..verdict.certificate import Certificate, certify
from ..verdict.correction import BLUR, Correction
from ..verdict.flats import is_misread
from ..verdict.terms import DIGITS, GRADUAL, ROUNDINGS, Terms

# A point is corrected at most so often.
STEPS = 30


class State(Enum):
    """How a refinement is going."""

    WORKING = auto()  # the correction is at most half of the least so far, or the face has changed
    CONVERGED = auto()  # it is rounding
    NO_PROGRESS = auto()


class Refinement:
    """Of a pair in the user's units.

    While the method can go on, the search for the right face is left to it: a step may not raise
    the residual much, and two changes of face are all that may fail to help. When the method can
    do no more, the refinement is ``patient``.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        faces: Faces,
        pair: Iterate,
        patient: bool = False,
        earlier: Correction | None = None,
    ) -> None:
        """An ``earlier`` correction lends its face, if the Jacobian is still the same."""
        self._pair, self._evaluator, self._lifted = pair, evaluator, evaluator.lifted
        self.faces, self._scaling, self._jacobian = faces, faces.scaling, evaluator.last_jacobian
        self.correction, self._face = earlier, earlier.face if earlier else None
        self._stopped, self._built_at = np.zeros(pair.point.size, bool), 0.0
        self._poles = Poles(evaluator)
        self._is_local = patient and bool(faces.region.cones)
        self._held = earlier.face.held if earlier else self._stopped
        self._taken_at = evaluator.last_point  # which need not be near, if this is the best iterate
        patient &= not faces.region.cones  # in which Newton's method seldom recovers
        self._ceiling = math.inf if patient else ROUNDINGS * self._residual(pair)
        self._records, self._spare_steps = np.full(2, math.inf), STEPS if patient else 2

    def verdict(self) -> Certificate | None:
        """Old factors serve while they work and the point stays near. None: F′ is not finite."""
        current = affine = self._lifted.affine
        for left in range(STEPS, -1, -1):
            correction, state = self._in_good_units()
            self.correction, working = correction, state is State.WORKING
            if left and ((working and self._step(correction)) or self._draw_back(correction)):
                # A cone's curvature is worth taking again only at a point that is much better.
                moved_on = ROUNDINGS * self._residual(self._pair) <= self._built_at
                current = affine and not (self._lifted.region.cones and moved_on)
                continue
            found = certify(correction)
            belied = correction.flat.any() and not (current and self._evaluator.careful)
            self._spare_steps -= current or bool(belied)
            again = belied or not (current or (found.passes and found.final))
            far = found.passes and not affine and correction.terms.is_far_from(self._taken_at)
            if not (left and (far or (again and self._spare_steps >= 0))):
                return found
            if not self._linearise_again(carefully=bool(belied)):
                break
            current = True
        return None

    def _in_good_units(self) -> tuple[Correction, State]:
        """The units become local, once, if they hide a row or keep a cone from converging."""
        pair, state = self._pair, self._state(correction := self._correct(self.correction))
        exact = self._lifted.region.cones and not (pair.gap or correction.face.iterates)
        ended = exact and state is not State.WORKING
        stuck = ended and (state is State.NO_PROGRESS or correction.is_loud())
        if self._is_local or not (stuck or is_misread(correction)):
            return correction, state
        residual, self._scaling = self._residual(pair), face_units(self._evaluator, pair)
        self.faces = self.faces.in_units(self._scaling, self.faces.system is not None)
        self._face, self._is_local, self._records = None, True, np.full(2, math.inf)
        self._ceiling *= self._residual(pair) / residual if residual else 1.0
        return (correction := self._correct(None)), self._state(correction)

    def _state(self, correction: Correction) -> State:
        """The correction is measured in norm and entry by entry, and either may show progress."""
        pair, step, units = correction.pair, np.abs(correction.step), self._scaling.units
        rounding = BLUR * (correction.spread + EPS * np.abs(pair.point))
        if correction.face.is_dear:
            rounding = np.maximum(rounding, BLUR * DIGITS * correction.terms.sizes)
        beyond = step > rounding
        sizes = np.array([largest((step / units)[beyond]), largest((step / rounding)[beyond])])
        halved, self._records = sizes < self._records / 2, np.minimum(sizes, self._records)
        if pair.gap:
            return State.NO_PROGRESS
        if not beyond.any():
            # One more step may still clear a row whose terms are far smaller than that rounding.
            again = halved[1] and not correction.face.iterates and correction.is_loud()
            return State.WORKING if again else State.CONVERGED
        if halved[1] or (halved[0] and sizes[0] > EPS * largest(pair.point / units)):
            return State.WORKING
        self._spare_steps -= self._face_changed
        return State.WORKING if self._face_changed and self._spare_steps >= 0 else State.NO_PROGRESS

    def _correct(self, earlier: Correction | None) -> Correction:
        """A bound holds an unknown that it has just stopped, or that only noise pulls away."""
        pair, region = self._pair, self._lifted.region
        terms, held = Terms(self._evaluator, pair, self._jacobian), region.lower == region.upper
        if not pair.gap:
            slack = BLUR * (terms.noise + (earlier.noise_of_zeros() if earlier else 0.0))
            held |= self._stopped | ((pair.point <= region.lower) & (pair.value >= -slack))
            held |= (pair.point >= region.upper) & (pair.value <= slack)
        self._face_changed = bool(self._face) and not np.array_equal(held, self._held)
        if self._face is None or self._face_changed:
            self._face, self._held = self.faces.at(pair, self._jacobian, held), held
            self._built_at = self._residual(pair)
        return Correction(terms, self._face, earlier)

    def _step(self, correction: Correction) -> bool:
        pair, step, region = self._pair, correction.step, self._lifted.region
        units, weights = self._scaling.units, self._scaling.weights
        point, normal = pair.point + step, np.zeros_like(step)
        # What a step cancels, or rounding hides, is zero. Only then has a row of zeros no residual.
        rounding = BLUR * EPS * largest(point / units)
        hidden = np.minimum(correction.spread, rounding * units)
        point[np.abs(point) <= np.maximum(np.abs(step) / GRADUAL, hidden)] = 0.0
        # If some overshoot their bounds, others that are as near to theirs are degenerate too.
        if (stopped := point != region.clip(point)).any():
            near = min(largest(step / units), GRADUAL * rounding) * units
            point = np.where(point - region.lower <= near, region.lower, point)
            point = np.where(region.upper - point <= near, region.upper, point)
        if region.cones:
            pushed = -(pair.value + times(self._jacobian, step)) * region.in_cones
            point, normal = self.faces.exact(point, pushed)
        noise = ROUNDINGS * largest(correction.terms.noise * weights)
        moved, bent = self._poles.landing(pair, step, point, normal)
        taken = self._move(moved, self._ceiling + noise, stopped & ~bent)
        return taken and (not bent.any() or self._linearise_again(carefully=False))

    def _draw_back(self, correction: Correction) -> bool:
        """Return from far out along a direction in which F does not change.

        Out there rounding would hide a contradiction, and cost a right answer its digits. The way
        leads to the start or, if the constants are lost in noise even so, to the origin.
        """
        pair, face, region = self._pair, correction.face, self._lifted.region
        if region.cones or face.is_dear or face.solver.drift is None:
            return False
        terms, weights, in_x = correction.terms, self._scaling.weights, self._lifted.in_x
        lost = face.drift() @ (ROUNDINGS * terms.noise - DIGITS * terms.constants) > 0
        start = self._lifted.start()
        for goal, side in [(start, ~in_x), (start, in_x), (terms.origin, in_x)][: 2 + bool(lost)]:
            nearer = terms.of(face.nearest_to(goal, pair, region, side)) + terms.constants
            if ((BLUR * nearer < terms.entries) & (terms.constants > 0) & ~face.held).any():
                break
        else:
            return False
        point = face.nearest_to(goal, pair, region, side, exactly=True)
        noise = ROUNDINGS * largest((EPS * terms.entries + DIGITS * nearer) * weights)
        self._records, self._ceiling = np.full(2, math.inf), self._ceiling + noise
        ceiling = math.inf if self._lifted.affine else 2 * self._residual(pair) + noise
        return self._move(self._evaluator.pair(point, 0 * point), ceiling, np.zeros_like(in_x))

    def _move(self, pair: Iterate | None, ceiling: float, stopped: Mask) -> bool:
        if pair is None or self._residual(pair) > ceiling:
            return False
        self._pair, self._stopped = pair, stopped
        return True

    def _linearise_again(self, carefully: bool) -> bool:
        if carefully:
            self._evaluator = self._evaluator.fresh(self._lifted, careful=True)
        if not self._lifted.region.cones:  # what the old factors made of the point is no yardstick
            self._records = np.full(2, math.inf)
        if (jacobian := self._evaluator.jacobian(self._pair.point)) is not None:
            self._jacobian, self._face, self._taken_at = jacobian, None, self._pair.point
        return jacobian is not None

    def _residual(self, pair: Iterate) -> float:
        return largest(pair.force * self._scaling.weights)
