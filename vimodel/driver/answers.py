"""Holding the best answer of a run, and deciding when it is good enough to stop."""

import math

from vimodel_backends.linalg.matrices import EPS, largest

from ..iterate import Iterate
from ..verdict.certificate import ROUNDINGS, Certificate
from ..verdict.terms import DIGITS
from . import candidates
from .stage import Stage

# A run aims this far below the default tolerance.
AIM = 0.03
# An answer that is not yet polished gets so many more solves to halve, and so many in all.
EXTRA_SOLVES, MOST_EXTRA_SOLVES = 2, 10
# One that needed the last resort gets so many, to give way to a better one.
MOST_AS_A_RESORT = 5
# A residual below this share of the largest allowance is near rounding. Such points are refined
# when so many of them have been seen.
CONVERGED, REFINE_AFTER = 1e-4, (2, 5, 10, 20, 40, 80)


class Answers:
    """``held`` is the best certified point, and ``fault`` the certificate's last objection."""

    def __init__(self, tol: float | None) -> None:
        self.held: Certificate | None = None
        self.fault = ""
        self.first_residual = math.inf
        self._tol, self._converged = tol, 0
        self._until = self._limit = 0

    def is_final(self, solves: int) -> bool:
        """Whether an answer is held that more solves will not improve."""
        return self.held is not None and solves >= self._until

    def examine(self, stage: Stage, at: Iterate, stuck: bool, solves: int) -> Certificate | None:
        """Certify the points near an iterate, and keep an answer."""
        if (found := candidates.best_certificate(stage, at, self._tol)) is None:
            return None
        stage.goal = AIM / 3 * at.residual / (min(found.excess, candidates.PROMISING) or 1.0)
        self.fault = found.fault
        settled = self.held is not None and not self.held.as_a_resort
        if found.excess > 1 and self._tol is None and not (found.fault or settled):
            found = self._try_harder(stage, at, found, stuck)
        if found.excess <= 1:
            self._keep(found, solves)
        return found

    def _try_harder(
        self, stage: Stage, at: Iterate, found: Certificate, stuck: bool
    ) -> Certificate:
        weights = stage.scaling.weights
        converged = largest(found.pair.force * weights) <= CONVERGED * largest(
            found.allowed * weights
        )
        self._converged += converged
        # Refining factorises, which a backend may have been chosen to avoid.
        due = converged and self._converged in REFINE_AFTER and stage.work.factorisations
        if (
            due
            and not self.held
            and (better := candidates.refined(stage, found))
            and better.excess <= 1
        ):
            return better
        inside = bool(at.gap and stage.region.cones)
        if inside or (converged and self._converged > 1) or (stuck and _may_be_noise(stage, found)):
            return candidates.last_resort(stage, at, found)
        return found

    def _keep(self, found: Certificate, solves: int) -> None:
        """Hold the best answer so far, and allow more solves for as long as they improve it."""
        held = self.held
        if held is None or held.as_a_resort > found.as_a_resort:
            self._limit = solves + (MOST_AS_A_RESORT if found.as_a_resort else MOST_EXTRA_SOLVES)
            held = None
        if held is None or _size(found) <= _size(held) / 2:
            self._until = (
                self._limit if found.as_a_resort else min(solves + EXTRA_SOLVES, self._limit)
            )
        if self._is_polished(found):
            self.held, self._until = found, 0
        elif held is None or _size(found) < _size(held):
            self.held = found

    def _is_polished(self, found: Certificate) -> bool:
        """Whether an answer is well within the tolerance, and far better than the start."""
        rounding = ROUNDINGS * EPS / DIGITS * largest(found.allowed)
        small = largest(found.pair.force) <= max(DIGITS * self.first_residual, rounding)
        return self._tol is not None or (found.excess <= AIM and small and not found.as_a_resort)


def _size(found: Certificate) -> float:
    return found.pair.gap or found.pair.residual


def _may_be_noise(stage: Stage, found: Certificate) -> bool:
    misfit = abs(found.pair.force)
    worst = largest((misfit * stage.scaling.weights / stage.reach)[misfit > found.allowed])
    return 0 < worst <= candidates.NEGLIGIBLE
