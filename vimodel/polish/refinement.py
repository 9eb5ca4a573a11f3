"""Polishing by iterative refinement of a near answer (Demmel and others, 2006).

The point is corrected until the correction is rounding, or stops shrinking. The last correction
goes to the verdict, and is the error that the user is told.
"""

import math
from enum import Enum, auto

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Mask, largest, times

from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from .correction import BLUR, Correction
from .faces import Face, Faces
from .poles import Poles
from .terms import DIGITS, GRADUAL, ROUNDINGS, Terms
from .zeros import noise_only

# A point is corrected at most so often.
STEPS = 30
# So many changes of the active set, or new Jacobians, may fail to help.
SPARE_STEPS = 2


class State(Enum):
    """How a refinement is going."""

    WORKING = auto()  # the correction is at most half of the least so far, or the face has changed
    CONVERGED = auto()  # it is rounding
    NO_PROGRESS = auto()


class Refinement:
    """Of a primal-dual point in the user's units.

    The search for the right active set is left to the method: a step may not raise the residual
    much, and only two changes of the set may fail to help. A ``patient`` one has neither limit.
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
        self.pair, self.faces, self._scaling = pair, faces, faces.scaling
        self._evaluator, self._lifted = evaluator, evaluator.lifted
        self._jacobian = evaluator.last_jacobian
        if self._lifted.affine:
            self._jacobian = evaluator.latest_jacobian(pair.point)
        self._taken_at = evaluator.last_point
        self._is_current = self._lifted.affine or self._taken_at is pair.point
        self._poles = Poles(evaluator)
        self._stopped = np.zeros(pair.point.size, bool)
        self._correction = earlier
        self._face = earlier.face if earlier else None
        self._held = earlier.face.held if earlier else self._stopped
        self._face_changed, self._built_at = False, 0.0
        self._ceiling = math.inf if patient else ROUNDINGS * self._residual(pair)
        self._records = np.full(2, math.inf)
        self._steps_left, self._spare_steps = STEPS, STEPS if patient else SPARE_STEPS

    def correction(self) -> Correction:
        """Take steps with the present Jacobian while they gain, and return the next one."""
        while True:
            correction = self.present_correction()
            is_working = self._state(correction) is State.WORKING
            if not self._steps_left:
                return correction
            if not ((is_working and self._step(correction)) or self._least_norm_step(correction)):
                return correction
            self._steps_left -= 1
            # A cone's curvature is worth taking again only at a point that is much better.
            is_much_better = ROUNDINGS * self._residual(self.pair) <= self._built_at
            has_new_curvature = bool(self._lifted.region.cones) and is_much_better
            self._is_current = self._lifted.affine and not has_new_curvature

    def drop_noise(self) -> bool:
        """Set to zero what is only rounding, without a further step. Say whether there was any."""
        correction, region = self._correction, self._lifted.region
        if correction is None or self.pair.gap or not (zeros := noise_only(correction)).any():
            return False
        point, normal = self.pair.point * ~zeros, self.pair.normal
        if region.cones:  # the normal of a cone whose rows have become zero was rounding too
            value = self._evaluator.raw_value(point)
            normal = normal * (region.level(np.abs(value)) > 0)
        if (pair := self._evaluator.pair(point, normal)) is None:
            return False
        self.pair = pair
        return True

    def present_correction(self) -> Correction:
        """That of the point as it is now."""
        last = self._correction
        if last and last.pair is self.pair and last.face is self._face:
            return last
        terms = Terms(self._evaluator, self.pair, self._jacobian, self._taken_at)
        self._correction = Correction(terms, self._face_for(terms), last)
        return self._correction

    def may_gain(self, is_settled: bool, fails_taylor_test: bool) -> bool:
        """Whether a new Jacobian is worth taking. A doubtful one is taken again with more care."""
        if not self._steps_left:
            return False
        if fails_taylor_test and not (self._is_current and self._evaluator.careful):
            self._spare_steps -= 1
        elif is_settled or self._is_current:
            return False
        return self._spare_steps >= 0

    def linearise_again(self, carefully: bool) -> bool:
        """Take the Jacobian at the present point, and say whether it is finite."""
        self._steps_left -= 1
        self._is_current = True
        if carefully:
            self._evaluator = self._evaluator.fresh(self._lifted, careful=True)
        return self._renew_jacobian()

    def _state(self, correction: Correction) -> State:
        """The correction is measured in norm and entry by entry, and either may show progress."""
        pair, step, units = correction.pair, np.abs(correction.step), self._scaling.units
        rounding = BLUR * (correction.spread + EPS * np.abs(pair.point))
        if correction.face.is_matrix_free:
            rounding = np.maximum(rounding, BLUR * DIGITS * correction.terms.sizes)
        beyond = step > rounding
        sizes = np.array([largest((step / units)[beyond]), largest((step / rounding)[beyond])])
        halved, self._records = sizes < self._records / 2, np.minimum(sizes, self._records)
        if pair.gap:
            return State.NO_PROGRESS
        if not beyond.any():
            # One more step may still clear a row whose terms are far smaller than that rounding.
            again = halved[1] and not correction.face.iterates and correction.exceeds_noise()
            return State.WORKING if again else State.CONVERGED
        if halved[1] or (halved[0] and sizes[0] > EPS * largest(pair.point / units)):
            return State.WORKING
        if not self._face_changed:
            return State.NO_PROGRESS
        self._spare_steps -= 1
        return State.WORKING if self._spare_steps >= 0 else State.NO_PROGRESS

    def _face_for(self, terms: Terms) -> Face:
        """A bound holds an unknown that it has just stopped, or that only noise pulls away."""
        pair, region, earlier = self.pair, self._lifted.region, self._correction
        held = region.lower == region.upper
        if not pair.gap:
            slack = BLUR * (terms.noise + (earlier.noise_of_zeros() if earlier else 0.0))
            held |= self._stopped | ((pair.point <= region.lower) & (pair.value >= -slack))
            held |= (pair.point >= region.upper) & (pair.value <= slack)
        self._face_changed = bool(self._face) and not np.array_equal(held, self._held)
        if self._face is None or self._face_changed:
            self._face, self._held = self.faces.at(pair, self._jacobian, held), held
            self._built_at = self._residual(pair)
        return self._face

    def _step(self, correction: Correction) -> bool:
        pair, step, region = self.pair, correction.step, self._lifted.region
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
            point, normal = self.faces.complementary(point, pushed)
        noise = ROUNDINGS * largest(correction.terms.noise * weights)
        moved, bent = self._poles.landing(pair, step, point, normal)
        taken = self._move(moved, self._ceiling + noise, stopped & ~bent)
        return taken and (not bent.any() or self._renew_jacobian())

    def _least_norm_step(self, correction: Correction) -> bool:
        """Return from far out along a direction in which F does not change."""
        if (nearer := correction.nearer) is None:
            return False
        pair, terms = correction.pair, correction.terms
        region, weights = self._lifted.region, self._scaling.weights
        point = correction.face.nearest_to(nearer.goal, pair, region, nearer.among, exactly=True)
        noise = ROUNDINGS * largest((EPS * terms.entries + DIGITS * nearer.terms) * weights)
        self._records, self._ceiling = np.full(2, math.inf), self._ceiling + noise
        ceiling = math.inf if self._lifted.affine else 2 * self._residual(pair) + noise
        none_stopped = np.zeros(point.size, bool)
        return self._move(self._evaluator.pair(point, 0 * point), ceiling, none_stopped)

    def _move(self, pair: Iterate | None, ceiling: float, stopped: Mask) -> bool:
        if pair is None or self._residual(pair) > ceiling:
            return False
        self.pair, self._stopped = pair, stopped
        return True

    def _renew_jacobian(self) -> bool:
        if not self._lifted.region.cones:  # what the old factors made of the point is no yardstick
            self._records = np.full(2, math.inf)
        if (jacobian := self._evaluator.jacobian(self.pair.point)) is not None:
            self._jacobian, self._face, self._taken_at = jacobian, None, self.pair.point
        return jacobian is not None

    def _residual(self, pair: Iterate) -> float:
        return largest(pair.force * self._scaling.weights)
