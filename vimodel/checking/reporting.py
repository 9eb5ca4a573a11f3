"""Which checks run on a model, and the order of their findings."""

import numpy as np

from ..diagnosis import residuals
from ..diagnosis.messages import MOST_READ
from ..report import Finding, Report
from . import findings
from .dependence import Dependence, dependences
from .monotone.verdict import Monotonicity, monotonicity
from .other_answers import undetermined
from .point import Point
from .subject import Subject


def check(subject: Subject) -> Report:
    """Faults of the model come first, then those of the point, then what may well be meant."""
    with np.errstate(all="ignore"):
        point = Point(subject)
        if point.lifted.conflict:
            found = [findings.conflicting_bounds(point.lifted), *findings.unused(subject, point)]
            return Report(found, None, "Not examined, since the set is empty.")
        return _Checks(subject, point, monotonicity(subject, point)).report()


class _Checks:
    def __init__(self, subject: Subject, point: Point, monotone: Monotonicity) -> None:
        self._subject, self._point, self._monotone = subject, point, monotone
        self._notes: list[str] = []
        self._has_redundancy = False
        # Then the conditions are independent, and so is all else if there are no multipliers.
        self._is_regular = monotone.is_strict and bool(point.lifted.in_x.all())

    def report(self) -> Report:
        subject, point, monotone = self._subject, self._point, self._monotone
        found = [] if point.is_finite else [findings.not_finite(subject, point)]
        found += findings.unused(subject, point)
        dependent = self._dependences()
        harmless = [item for item in dependent if self._is_harmless(item)]
        harmful = [item for item in dependent if not self._is_harmless(item)]
        found += [findings.dependent(point.lifted, item) for item in harmful]
        self._has_redundancy = bool(harmless)
        at_point = self._at_the_point() if point.is_finite else []
        if subject.has_value.any():
            found += [*at_point, *monotone.findings]
        else:  # a point that nobody chose says least
            found += [*monotone.findings, *at_point]
        found += [findings.dependent(point.lifted, item) for item in harmless]
        return Report(found, monotone.holds, monotone.summary, self._notes)

    def _dependences(self) -> list[Dependence]:
        found = [] if self._is_regular else dependences(self._point)
        if found is None:
            self._notes.append(
                "Dependent rows were not sought: that needs a finite Jacobian matrix."
            )
        return sorted(found or [], key=lambda item: not item.contradict)

    def _is_harmless(self, found: Dependence) -> bool:
        return not (found.contradict or self._point.lifted.in_x[found.rows].any())

    def _at_the_point(self) -> list[Finding]:
        point, lifted = self._point, self._point.lifted
        if off := list(findings.residual(self._subject, point)):
            return off
        fixed = residuals.fixed_conditions(lifted)
        overruled = residuals.overruled(point.terms, fixed, MOST_READ) if fixed.any() else []
        return [*findings.overruled(overruled + self._subject.waived), *self._undetermined()]

    def _undetermined(self) -> list[Finding]:
        if self._is_regular:
            return []
        lifted, differs = (
            self._point.lifted,
            undetermined(self._point, self._monotone.holds is True),
        )
        if differs is None:
            self._notes.append("Other answers were not sought: this one could not be refined.")
            return []
        duals = np.flatnonzero(differs & ~lifted.in_x)
        is_restated = (lifted.in_x & ~lifted.is_declared & ~lifted.is_kink).any()
        if duals.size and not (is_restated or self._has_redundancy):
            names = findings.some(findings.names_of(lifted.name, duals), duals.size)
            self._notes.append(f"The dual values of {names} are not unique.")
        return list(findings.undetermined(lifted, differs))
