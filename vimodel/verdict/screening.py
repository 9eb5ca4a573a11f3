"""Which iterates are near enough to an answer to be worth a verdict. It only saves time."""

import math

import numpy as np

from vimodel_backends.face import RESTART
from vimodel_backends.linalg.matrices import EPS, Vector, largest, norm, probe, times

from ..polish.terms import FEWEST_DIGITS, ROUNDINGS
from ..reduction.iterate import Iterate
from ..reduction.scaling.problem import ScaledProblem
from .certificate import AMPLE

# A complementary point is judged if its residual is this share of its terms, in norm. The next must
# be this many times nearer, or come after twice as long a wait.
NEAR, NEARER = 1e-6, 30.0


class Patience:
    """Spaces out the verdicts on points that are near enough."""

    def __init__(self) -> None:
        self._last, self._waited, self._wait = math.inf, 0, 1

    def is_due(self, distance: float, near: float) -> bool:
        """Take in the next point's distance, and say whether to judge it."""
        self._waited += 1
        is_nearer = distance <= self._last / NEARER
        if distance > near or not (is_nearer or self._waited > self._wait):
            return False
        self._last, self._waited = distance, 0
        if not is_nearer:
            self._wait *= 2
        return True


class Screen:
    """For the iterates of one search. It gives candidates in the user's units.

    ``goal`` is the scaled residual at which an iterate would pass. ``reach`` is the largest scale
    that each unknown has had.
    """

    def __init__(
        self, problem: ScaledProblem, start: Iterate, reach: Vector, may_factorise: bool
    ) -> None:
        self._problem, self._start, self._reach = problem, start, reach
        self._polishing_is_cheap = may_factorise or problem.region.size <= RESTART
        self._patience = Patience()
        self.goal = 0.0

    def candidates(self, at: Iterate, tol: float | None) -> list[Iterate]:
        """The points near an iterate that are worth a verdict now."""
        problem, weights = self._problem, self._problem.scaling.weights
        if tol is not None:
            self.goal = tol * weights.min() / 2
            pairs = problem.snapped(at) if norm(at.force / weights) <= tol else []
            return sorted(pairs, key=lambda pair: pair.residual)
        at, distance, terms = self._measured(at)
        # A backend that iterates, or closes a gap, gains digits more cheaply than polishing does.
        share = NEAR if self._polishing_is_cheap and not at.gap else AMPLE
        near = terms * max(share, ROUNDINGS * problem.lifted.model.operator.rounding)
        self.goal = near / 3 * at.residual / (largest(at.force) or 1.0)
        return self._within(at, near) if self._patience.is_due(distance, near) else []

    def last_candidates(self, at: Iterate, tol: float | None) -> list[Iterate]:
        """Those near the best iterate of a search that can do no more."""
        if tol is not None:
            return list(self._problem.snapped(at))
        at, distance, terms = self._measured(at)
        near = FEWEST_DIGITS * terms
        return self._within(at, near) if distance <= near else []

    def _within(self, at: Iterate, near: float) -> list[Iterate]:
        """In degenerate cones no complementary point may be as good as one with a gap."""
        problem = self._problem
        if at.gap and problem.region.cones:
            return [problem.unscaled(at)]
        for pair in problem.snapped(at):
            if self._unmet(problem.scaled(pair)) <= near:
                return [pair]
        return []

    def _unmet(self, at: Iterate) -> float:
        """The largest residual, or the way left to the bound that it presses on if that is less."""
        problem = self._problem
        room = np.inf if problem.affine else problem.region.slack(at.point, -at.value)
        return largest(np.minimum(np.abs(at.force), room))

    def _measured(self, at: Iterate) -> tuple[Iterate, float, float]:
        """An iterate, its residual or gap, and the size of its terms, all in norm.

        No residual is small beside zero. So a point that vanishes is tried at zero itself, or else
        measured by where it has been.
        """
        floor: Vector | float = 0.0
        if at is not self._start and (np.abs(at.point) <= NEAR * self._reach).all():
            at, floor = self._zero_if_better(at), NEAR * self._reach
        sizes = np.abs(at.point) + 0.1 * largest(at.point) + floor
        products = times(self._problem.last_jacobian, sizes * probe(sizes.size))
        distance = max(self._unmet(at), at.gap / (largest(sizes) or 1.0))
        return at, distance, largest(products) + largest(at.value)

    def _zero_if_better(self, at: Iterate) -> Iterate:
        problem, origin = self._problem, 0 * at.point
        zero = problem.nearest(origin, origin)
        if zero and problem.region.cones:
            zero = problem.nearest(zero.point, -zero.value)
        return zero if zero and zero.merit <= EPS * at.merit else at
