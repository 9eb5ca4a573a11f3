"""Whether a point with its multipliers answers a model. Nothing else enters the verdict.

The test is the componentwise backward error of Oettli and Prager (1964): each entry of the
residual against the terms of that same entry, which no change of units alters.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from vimodel_backends.linalg.matrices import Vector, largest

from ..iterate import Iterate
from ..reduction.evaluation import Evaluator
from ..reduction.model import Written
from . import last_resort, membership, noise
from .terms import DIGITS, Terms, slopes

# So many roundings of an entry's terms cannot be told from zero.
ROUNDINGS = 50.0
# The two checks that add up many entries are this much looser.
LEEWAY = 10.0


@dataclass(frozen=True)
class Certificate:
    """A pair in the user's units. It is an answer if ``excess`` is at most 1.

    ``allowed`` is what each entry of the residual may be. ``fault`` names a failed check that the
    residual does not show. ``adrift`` marks a point so far out that large terms cancel, and leave
    the constants of F as the residual. ``as_a_resort`` marks a verdict of the thorough test.
    """

    pair: Iterate
    excess: float
    allowed: Vector
    fault: str = ""
    adrift: bool = False
    as_a_resort: bool = False


def certify(
    evaluator: Evaluator,
    point: Vector,
    normal: Vector,
    tol: float | None = None,
    thorough: bool = False,
) -> Certificate | None:
    """The certificate of a point of the lifted problem, or None if F is not finite there.

    Only the part of ``normal`` in the cones is read. ``thorough`` makes the dear tests too: for the
    noise of a function whose terms cancel inside it, and those of ``last_resort``.
    """
    lifted = evaluator.lifted
    region, point = lifted.region, lifted.region.clip(point)
    if (value := evaluator.value(point)) is None:
        return None
    pair = Iterate(point, value, region.best_normal(point, value, normal))
    if tol is None:
        terms = Terms(evaluator, pair)
        found = replace(_entry_by_entry(terms, thorough), as_a_resort=thorough)
        pair, forces = found.pair, terms.entries
    else:
        found = Certificate(pair, pair.residual / tol, np.full(point.size, tol))
        forces = region.shared(np.abs(value) + np.abs(pair.normal))
    if found.excess > 1:
        return found
    fault = membership.fault(lifted, pair, forces)
    if not fault and tol is None and (entry := noise.underflowed(terms)) is not None:
        fault = (
            f"The operator of {lifted.name(entry)} is zero at {point[entry]:g} only by underflow. "
            "Bound that unknown, or start nearer to a solution."
        )
    if not fault and (written := lifted.model.written):
        fault = _as_written(written, evaluator, pair, tol or 0.0)
    return replace(found, excess=math.inf, fault=fault) if fault else found


def _entry_by_entry(terms: Terms, thorough: bool) -> Certificate:
    """Stationarity, the lifted constraints and complementarity, which are all in F̃ + ν."""
    pair, rounding = terms.pair, ROUNDINGS * terms.rounding
    allowed, unseen, gap_excess = terms.share * terms.entries, 0 * pair.point, 0.0
    if (np.abs(pair.force) > allowed)[terms.linear_rows].any():
        unseen += rounding * terms.borrowed()
    if thorough:
        pair, borrowed, gap_excess = last_resort.relaxed(terms)
        allowed += borrowed
        if not terms.lifted.affine and (np.abs(pair.force) > allowed + unseen).any():
            unseen += noise.resolution(terms)
    misfit, allowed = np.abs(pair.force), allowed + unseen
    excess = largest(misfit[misfit > 0] / np.maximum(allowed[misfit > 0], math.ulp(0)))
    excess = max(excess, gap_excess)
    if not 0 < excess <= 1:
        return Certificate(pair, excess, allowed)
    # Far enough out, any residual is small beside terms that cancel. So the residual must also be
    # small beside the constants of F. Weighting both by the point gives all entries one unit.
    weights = np.abs(pair.point)
    bill, blur = float(misfit @ weights), float((rounding * terms.entries + unseen) @ weights)
    if bill <= blur or (budget := float(terms.constants() @ weights)) <= blur:
        return Certificate(pair, excess, allowed)
    overall = bill / (LEEWAY * terms.share * budget + blur)
    return Certificate(pair, max(excess, overall), allowed, adrift=bill > budget / 2)


def _as_written(written: Written, evaluator: Evaluator, pair: Iterate, tol: float) -> str:
    """The first constraint, cost or penalty that fails in the form that the user gave it."""
    lifted = evaluator.lifted
    x = pair.point[: lifted.primal]

    def excesses(point: Vector) -> Vector:
        return np.subtract(*written.sides(point))

    left, right = written.sides(x)
    for entry in np.flatnonzero(~(left - right < np.inf))[:1]:
        return f"The point is outside the domain of {written.name(entry)}."
    # A constraint with a price must be tight, unless a gap already accounts for its slack.
    binding = written.binding(lifted.multipliers(pair.point, pair.normal)) & (not pair.gap)
    misfit = np.where(binding, np.abs(left - right), left - right)
    terms = np.abs(left) + np.abs(right)
    if (misfit > np.maximum(DIGITS * terms, tol)).any():
        terms = terms + slopes(excesses, x, left - right, lifted.model.region)
    for entry in np.flatnonzero(misfit > np.maximum(LEEWAY * DIGITS * terms, tol))[:1]:
        return f"As it is written, {written.name(entry)} is off by {misfit[entry]:.1e}."
    return ""
