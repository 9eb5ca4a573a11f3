"""Whether a point is in its cones, a vector is normal to them, and constraints hold as written."""

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import Vector, probe
from vimodel_backends.region import Region

from ..polish.terms import CANCELLED, DIGITS
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted

FALSE_PROJECTION = (
    "The function given to Projection is not the Euclidean projection on a convex set. It must "
    "return the nearest point, and leave points of the set alone."
)


def fault(lifted: Lifted, pair: Iterate, sizes: Vector, terms: Vector, tol: float = 0.0) -> str:
    """What is wrong with a pair in its set, or nothing, given the sizes of its point and forces."""
    return _in_cones(lifted, pair, sizes, terms) or _as_written(lifted, pair, tol)


def _as_written(lifted: Lifted, pair: Iterate, tol: float) -> str:
    """The first constraint, cost or penalty that fails in the form that the user gave it."""
    if (written := lifted.model.written) is None:
        return ""
    x, region = pair.point[: lifted.primal], lifted.model.region
    left, right = written.sides(x)
    for entry in np.flatnonzero(~(left - right < np.inf))[:1]:
        return f"The point is outside the domain of {written.name(entry)}."
    # A constraint with a price must be tight, unless a gap already accounts for its slack.
    binding = written.binding(lifted.multipliers(pair.point, pair.normal)) & (not pair.gap)
    misfit = np.where(binding, np.abs(left - right), left - right)
    allowed = np.maximum(DIGITS * (np.abs(left) + np.abs(right)), tol)
    for seed in range(2 * (misfit > allowed).any()):
        # It may be off by what a change in the eighth digit does. Of two opposite changes the
        # smaller counts, so that a pole or a wall excuses nothing.
        step = DIGITS * region.shared(np.abs(x)) * probe(x.size, seed)
        ends = (np.subtract(*written.sides(region.clip(x + s * step))) for s in (1, -1))
        changes = [np.abs(end - (left - right)) for end in ends]
        allowed += np.nan_to_num(np.fmin(*(np.where(c > 0, c, np.nan) for c in changes)), posinf=0)
    for entry in np.flatnonzero(misfit > 10 * allowed - 9 * tol)[:1]:
        return f"As it is written, {written.name(entry)} is off by {misfit[entry]:.1e}."
    return ""


def _in_cones(lifted: Lifted, pair: Iterate, sizes: Vector, terms: Vector) -> str:
    """The point, the normal and the two together are each projected in units of their own size.

    The last is left out if the pair has a gap.
    """
    region = lifted.region
    if not region.cones:
        return ""
    if not projections_hold(region, pair):
        return FALSE_PROJECTION
    own, forces = region.units_near(sizes), region.units_near(terms)
    both = np.sqrt(own / forces)
    for units, point, normal, scale in (
        (own, pair.point / own, 0.0, sizes / own),
        (None, 0 * own, pair.normal / forces, terms / forces),
        (both, pair.point / both, pair.normal * both, sizes / both + terms * both),
    )[: 2 if pair.gap else 3]:
        for cone in region.cones:
            if isinstance(cone, Oracle) and (units is None or not cone.trusted):
                continue
            inside, allowed = point[cone.indices], scale[cone.indices]
            scaled = cone if units is None else cone.scaled(units[cone.indices[:, 0]])
            moved = np.abs(scaled.project((point + normal)[cone.indices]) - inside)
            allowed = DIGITS * allowed + CANCELLED * allowed.max(axis=1, keepdims=True)
            for entry in cone.indices[~(moved <= allowed)][:1]:
                return f"The {cone.kind} set of {lifted.name(entry)} is not met, or not tight."
    return ""


def projections_hold(region: Region, at: Iterate) -> bool:
    """Whether users' projections behave as such around a pair."""
    oracles = (cone for cone in region.cones if isinstance(cone, Oracle) and not cone.trusted)
    return all(own.holds_near(at.point[own.indices], at.normal[own.indices]) for own in oracles)
