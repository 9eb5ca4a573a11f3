"""Whether what the user wrote is true at an answer, although the solve did not impose it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, magnitudes

from ..diagnosis.residuals import OFF, Misfit
from ..polish.terms import DIGITS, ROUNDINGS
from .pairing import Claim
from .system import System


class Breach(NamedTuple):
    """A component that is false, by how much, and what share of its terms that is."""

    component: Any
    amount: float
    share: float

    def __str__(self) -> str:
        return f"{self.component.name} is off by {self.amount:.1e}"


def breaches(
    system: System, claims: list[Claim], x: Vector, error: Vector, tol: float | None
) -> Iterator[Breach]:
    """The claims that are false by more than ``tol``, and than the ``error`` of x explains."""
    if not claims:
        return
    rows = [part.row for claim in claims for part in (claim.side, claim.function or claim.side)]
    tape = system.tape_of(rows)
    slopes, error = magnitudes(tape.jacobian(x)), np.nan_to_num(error) + EPS * np.abs(x)
    # An unknown that may be zero excuses nothing that has a pole there, as demand has in a price.
    sure = np.abs(x) > ROUNDINGS * error
    with np.errstate(all="ignore"):
        poles = ~np.isfinite(tape.value(x * sure))
    doubt = np.where(poles, slopes @ np.where(sure, error, DIGITS * np.abs(x)), slopes @ error)
    values = tape.value(x)
    doubt += EPS * (np.abs(values) + np.abs(tape.value.outputs.offset))
    allowed = np.maximum(ROUNDINGS * np.nan_to_num(doubt, posinf=0.0), tol or 0.0)
    terms = slopes @ np.abs(x) + np.abs(values) + np.abs(tape.value.outputs.offset)
    parts = (part.reshape(-1, 2).tolist() for part in (values, allowed, terms))
    for claim, value, room, sizes in zip(claims, *parts, strict=True):
        if amount := _violation(claim, value, room):
            yield Breach(claim.component, amount, amount / max(*sizes, amount))


def misfits(system: System, claims: list[Claim], x: Vector) -> list[Misfit]:
    """The claims that are off at a point which the user has given, worst first."""
    false = breaches(system, claims, x, OFF / ROUNDINGS * np.abs(x), None)
    found = [Misfit(item.component.name, item.amount, item.share) for item in false]
    return sorted((item for item in found if item.share > 0), key=lambda item: -item.share)


def _violation(claim: Claim, values: list[float], allowed: list[float]) -> float:
    _, side, function = claim
    if any(map(math.isnan, values)):
        return math.nan
    above, below = values[0] - side.lower, side.upper - values[0]
    if min(above, below) < -allowed[0]:
        return -min(above, below)
    if function is None or abs(push := function.sign * (values[1] - function.level)) <= allowed[1]:
        return 0.0
    held = (above if push > 0 else below) <= allowed[0] and not function.is_equation
    return 0.0 if held else abs(push)
