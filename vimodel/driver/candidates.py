"""From an iterate to the points that are put to the certificate.

The run's units guide this search. They cannot make a wrong point pass, since the certificate
judges whatever point is proposed, and that point is the one returned.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    LARGEST_PRODUCT,
    Mask,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    multiplied_entries,
    multiplied_out,
    norm,
    probe,
    times,
    transposed,
)

from ..iterate import Iterate
from ..verdict.certificate import Certificate, certify
from ..verdict.terms import COARSE_ROUNDINGS, DIGITS
from .relative_step import relative_step
from .stage import Stage

# An interior point goes to a bound whose distance is below its dual times one of these. Zero
# leaves it inside, where the answer of an operator such as log x lies.
SNAPS, MORE_SNAPS = (1.0, 0.0), (1e-3, 1e-6, 1e3)
# Only a residual below this many times the tolerance, by a rough estimate, is examined.
PROMISING = 100.0
# Nor is an interior point with this gap, in units where the first has about 1 for each bound.
WIDE_GAP = 1e-5
# An unknown below this, in the run's units or beside the largest, may be noise around zero.
NEGLIGIBLE = 1e-7
# An entry whose residual is this many times too large may have no terms but noise.
NOISY = 1e4
# The tail of an answer that fades away is cut off at this share of its largest entry.
FAINT = 1e-13
# Noise is followed through so many entries, and a point refined so many times.
SPREADS, REFINEMENTS = 20, 4


def is_promising(stage: Stage, at: Iterate, tol: float | None) -> bool:
    """A cheap test for whether a point is worth certifying."""
    if tol is not None:
        return norm(at.force / stage.scaling.weights) <= tol
    if at.gap > WIDE_GAP:
        return False
    sizes = np.abs(at.point) + 0.1 * largest(at.point)
    terms = largest(times(stage.last_jacobian, sizes * probe(sizes.size))) + largest(at.value)
    share = max(DIGITS, COARSE_ROUNDINGS * stage.lifted.model.operator.rounding)
    vanishing = bool((np.abs(at.point) <= NEGLIGIBLE * stage.reach).all())
    error = max(largest(at.force), at.gap / (largest(sizes) or 1.0))
    return vanishing or error <= PROMISING * share * terms


def best_certificate(stage: Stage, at: Iterate, tol: float | None) -> Certificate | None:
    """The certificate of the best exact pair near ``at``. None if F is finite at none."""
    best, units, weights = None, stage.scaling.units, stage.scaling.weights

    def judged(point: Vector, normal: Vector) -> Certificate | None:
        nonlocal best
        found = certify(stage.evaluator, point * units, normal / weights, tol)
        if found and (best is None or _rank(stage, found) < _rank(stage, best)):
            best = found
        return found

    in_cones = bool(at.gap and stage.region.cones)  # then a projection is seldom near enough
    for snap in SNAPS + MORE_SNAPS * (stage.affine and not stage.region.cones):
        found = judged(*stage.region.pair(at.point, snap * at.normal))
        if found and found.excess > 1 and tol is None and not in_cones:
            for pruned in _pruned(stage, found):
                if (other := judged(*pruned)) and other.excess <= 1:
                    break
        if best and (not at.gap or best.excess <= 1 or in_cones):
            break
    return best


def last_resort(stage: Stage, at: Iterate, exact: Certificate) -> Certificate:
    """The thorough certificate if it passes, or else the ``exact`` one.

    In cones it is that of the iterate itself or, if only its gap is too wide, that of the iterate
    with the clearest contacts closed.
    """
    region, normal = stage.region, exact.pair.normal
    inside = bool(at.gap and region.cones)
    point = at.point * stage.scaling.units if inside else exact.pair.point
    resort = certify(stage.evaluator, point, normal, thorough=True)
    if not region.cones and resort and resort.excess > 1:  # islands of noise have no one to lend
        scaled = point / stage.scaling.units
        point = np.where(abs(scaled) <= FAINT * largest(scaled), 0.0, point)
        resort = certify(stage.evaluator, point, normal, thorough=True)
    if inside and resort and resort.excess > 1 and (abs(resort.pair.force) <= resort.allowed).all():
        corner = np.where(at.normal < 0, region.lower, region.upper)
        for cone in region.cones:
            corner[cone.indices] = 0.0
        touching = region.level(abs(at.point - corner)) <= NEGLIGIBLE * region.level(abs(at.normal))
        point = np.where(touching, corner, at.point) * stage.scaling.units
        resort = certify(stage.evaluator, point, normal, thorough=True)
    return resort if resort and resort.excess <= 1 else exact


def final_certificate(stage: Stage, tol: float | None) -> Certificate | None:
    """The certificate of a stage's best point, when the run can go no further."""
    found = best_certificate(stage, stage.best, tol)
    failed = found and found.excess > 1 and tol is None
    return last_resort(stage, stage.best, found) if found and failed else found


def _rank(stage: Stage, found: Certificate) -> tuple[float, float]:
    """Answers come first. Among the rest an excess says little, since noise has a large one."""
    return min(found.excess, 2.0), norm(found.pair.force * stage.scaling.weights)


def _extent(stage: Stage, point: Vector) -> Vector:
    return np.maximum(largest(point), stage.reach)


def _pruned(stage: Stage, found: Certificate) -> Iterator[tuple[Vector, Vector]]:
    """The pair with noise around zero removed: where it does harm, and then everywhere.

    An entry whose terms are all noise has a residual of their size, until they are exactly zero.
    """
    pair, region, jacobian = stage.scaled(found.pair), stage.region, stage.last_jacobian
    misfit, allowed = np.abs(pair.force), found.allowed * stage.scaling.weights
    sizes, limit = np.abs(pair.point), NEGLIGIBLE * _extent(stage, pair.point)
    small = (sizes <= limit) & (region.lower <= 0) & (region.upper >= 0)
    weak = np.abs(pair.normal) <= NEGLIGIBLE * np.maximum(largest(pair.normal), limit)
    if not (sizes[small].any() or region.cones):
        return

    def without(entries: Mask, rows: Mask) -> tuple[Vector, Vector]:
        return np.where(entries, 0.0, pair.point), np.where(rows & weak, 0.0, pair.normal)

    dropped = np.zeros_like(small)
    if not is_matrix_free(jacobian):
        entries = magnitudes(jacobian)
        mendable = allowed + times(entries, sizes * small) + weak * np.abs(pair.normal)
        if stage.affine and (misfit > mendable).any():
            return
        readers, noisy = transposed(entries), misfit > NOISY * allowed
        at_bound = (pair.point == region.lower) | (pair.point == region.upper)
        room = NOISY * allowed + np.abs(pair.normal) * at_bound
        for _ in range(SPREADS):
            if not (more := small & ~dropped & (times(readers, noisy.astype(float)) > 0)).any():
                break
            dropped |= more
            noisy |= times(entries, sizes * dropped) > room
        if noisy.any():
            yield without(dropped, noisy)
    if sizes[small & ~dropped].any() or region.cones:
        yield without(small, np.ones_like(small))


def refined(stage: Stage, found: Certificate) -> Certificate | None:
    """An answer from a point that is right but for the last digits of its smallest entries.

    The method measures all entries by one norm, in which the rounding of the largest hides those.
    """
    lifted, region = stage.lifted, stage.lifted.region
    for _ in range(REFINEMENTS):
        pair, jacobian = found.pair, stage.evaluator.jacobian(found.pair.point)
        if jacobian is None or is_matrix_free(jacobian) or not found.allowed.any():
            return None
        if multiplied_entries(jacobian) > LARGEST_PRODUCT:
            return None
        movable = (region.lower < pair.point) & (pair.point < region.upper)
        held = ~movable & ((np.abs(pair.normal) > found.allowed) | (region.lower == region.upper))
        for cone in lifted.region.cones:
            movable[cone.indices] = False
        matrix = sp.csr_array(multiplied_out(jacobian))
        terms = found.allowed / DIGITS * ~held
        point = relative_step(matrix, pair.point, movable, pair.force, terms, stage.work)
        if point is None or not (better := certify(stage.evaluator, point, pair.normal)):
            return None
        if better.excess <= 1 or better.excess > found.excess / 2 and better.excess < NOISY:
            return better
        found = better
    return None
