"""All that can refuse a point. Each check reads the evidence, and returns its objection or None."""

from collections.abc import Callable

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, largest

from ..polish.correction import BLUR, Newton
from ..polish.faces import Faces
from ..polish.terms import CANCELLED, DIGITS, FEWEST_DIGITS, GRADUAL, ROUGHLY_CANCELLED, ROUNDINGS
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from . import membership
from .certificate import AMPLE, Certificate
from .evidence import VISIBLE, Evidence
from .null_directions import is_graded, stuck_forces, swamped
from .saturation import underflowed
from .taylor import residuals_at_jumps

Check = Callable[[Evidence], str | None]

# The objection that further steps are expected to remove. No message quotes it.
NOT_YET = "The residual is not small."
# Terms that are this many times what they need be could hide the least contradiction that counts.
FAR_OUT = 50.0
_ILL = "The problem is ill conditioned, or may have no answer: {}."


def residual_is_small(evidence: Evidence) -> str | None:
    """Each residual is small beside the terms of its row."""
    terms, pair, region = evidence.terms, evidence.pair, evidence.lifted.region
    small = evidence.residuals <= terms.share * evidence.row_sizes + evidence.noise
    if region.cones:  # a cone shares its terms, but must not lose sight of a radius among them
        is_constant = (np.abs(pair.value) == terms.constants) & (pair.value != 0)
        radii = np.where(is_constant, terms.constants, region.level(np.abs(pair.value)))
        has_no_radius = region.level(1.0 * is_constant) == 0
        small &= has_no_radius | (evidence.residuals <= VISIBLE * radii + evidence.noise)
    return None if small.all() else NOT_YET


def gap_is_small(evidence: Evidence) -> str | None:
    """Each complementarity gap is small beside the product of its own size and force."""
    pair, region = evidence.pair, evidence.lifted.region
    if not pair.gap:
        return None
    gaps, products = region.gaps(pair.point, pair.normal), evidence.sizes * evidence.row_sizes
    # That product grows with the distance from the origin, but the sizes of the cones do not.
    forces = region.level(VISIBLE * np.abs(pair.normal) + evidence.noise)
    visible, surplus = region.level(np.abs(pair.point)) * forces, 0.0
    for own in (cone.indices for cone in region.cones):
        products[own] = products[own].sum(axis=1, keepdims=True)
        surplus += (gaps - visible)[own[:, 0]].sum()
    return None if surplus <= 0 and (gaps <= evidence.terms.share * products).all() else NOT_YET


def jacobian_is_near(evidence: Evidence) -> str | None:
    """F is still close to linear on the way to where its Jacobian was taken."""
    return NOT_YET if evidence.terms.is_stale() else None


def no_force_is_left(evidence: Evidence) -> str | None:
    """No residual lies along a null direction, where no step can remove it."""
    correction = evidence.correction
    stuck = stuck_forces(correction, _slight_forces(evidence), evidence.unseen)
    stuck = stuck + swamped(correction)
    return _ill(evidence, stuck, "no step removes the residual of {}") if stuck.any() else None


def is_not_far_out(evidence: Evidence) -> str | None:
    """The point does not lie so far along a null direction that its rounding hides the data."""
    nearer = evidence.correction.nearer
    if nearer is None or largest(nearer.gains) < FAR_OUT:
        return None
    return _ill(evidence, nearer.gains, "rounding hides the constants of {} this far out")


def no_jump_hides_a_residual(evidence: Evidence) -> str | None:
    """No residual seems small only beside a huge slope that F does not keep."""
    steep = residuals_at_jumps(evidence.correction)
    what = "the operator of {} has a residual at a jump or a pole"
    return _ill(evidence, steep, what) if steep.any() else None


def has_three_digits(evidence: Evidence) -> str | None:
    """The estimated error leaves three digits to each unknown that need have any."""
    errors = np.where(evidence.is_unbounded, 0.0, evidence.relative_errors)
    if largest(errors) <= FEWEST_DIGITS:
        return None
    return _ill(evidence, errors, "{} has fewer than three right digits")


def no_pole_hides_the_multipliers(evidence: Evidence) -> str | None:
    """Where F is far above its constants, the multipliers that balance it have three digits.

    They have none if the constraints hold only at a pole of F, as when queues are filled.
    """
    terms, lifted = evidence.terms, evidence.lifted
    if lifted.affine or lifted.in_x.all():
        return None
    doubt = terms.of(np.where(lifted.in_x, 0.0, evidence.newton_error))
    is_suspect = lifted.in_x & (terms.constants > 0) & (doubt > GRADUAL * terms.constants)
    if not is_suspect.any():
        return None
    force = np.abs(evidence.own_force)
    is_suspect &= (force > GRADUAL * terms.constants) & (doubt > FEWEST_DIGITS * force)
    what = "the constraints hold {} at a pole of its operator"
    return _ill(evidence, doubt * is_suspect, what) if is_suspect.any() else None


def corrections_settle(evidence: Evidence) -> str | None:
    """Where Newton's method can converge it has, or is about to on the same active set."""
    can_converge = not (evidence.lifted.region.cones or evidence.face.iterates)
    if evidence.is_settled or not can_converge:
        return None
    is_tiny = largest(evidence.relative_errors) <= AMPLE and not evidence.fails_taylor_test
    if is_tiny and evidence.keeps_active_set:
        return None
    return _ill(evidence, evidence.relative_errors, "corrections of {} do not settle")


def nothing_has_underflowed(evidence: Evidence) -> str | None:
    """No entry of F is zero only because it has fallen below rounding."""
    return underflowed(evidence.terms, evidence.correction.flat) or None


def constraints_hold(evidence: Evidence) -> str | None:
    """The point is in its cones, and meets each constraint in the form that the user wrote."""
    lifted, pair = evidence.lifted, evidence.pair
    return membership.fault(lifted, pair, evidence.sizes, evidence.row_sizes) or None


def kinks_cancel_no_digits(evidence: Evidence) -> str | None:
    """Each condition with a kink has three digits as the user wrote it."""
    if not evidence.lifted.model.kinks or largest(errors := evidence.kink_errors) <= FEWEST_DIGITS:
        return None
    return _ill(evidence, errors, "huge numbers in a kink or a table cancel the digits of {}")


def gap_hides_no_divergence(evidence: Evidence) -> str | None:
    """Newton's step from the nearest complementary point does not lead much further out."""
    for near in evidence.neighbours():
        if near.diverging is not None:
            return _ILL.format(
                f"corrections of {evidence.lifted.name(near.diverging)} lead outwards"
            )
    return None


CHECKS: tuple[Check, ...] = (
    residual_is_small,
    gap_is_small,
    jacobian_is_near,
    no_force_is_left,
    is_not_far_out,
    no_jump_hides_a_residual,
    has_three_digits,
    no_pole_hides_the_multipliers,
    corrections_settle,
    nothing_has_underflowed,
    constraints_hold,
    kinks_cancel_no_digits,
    gap_hides_no_divergence,
)


def run(evidence: Evidence, faces: Faces) -> Certificate:
    """The verdict of all checks, with the error that the user is told."""
    pair, lifted, newton = evidence.pair, evidence.lifted, Newton(faces, evidence.correction)
    objection = next(filter(None, (check(evidence) for check in CHECKS)), "")
    diverging = next(iter(evidence.diverging.tolist()), None) if lifted.region.cones else None
    if objection == NOT_YET:
        return Certificate(pair, passes=False, diverging=diverging, newton=newton)
    # Rounding could lift an unknown off a bound that it does not press on.
    is_weak = (np.abs(pair.normal) <= evidence.noise) & (lifted.region.lower < lifted.region.upper)
    error = np.maximum(evidence.error, EPS * evidence.terms.own_sizes * is_weak)
    has_converged = evidence.is_settled and bool(evidence.is_still.all())
    final = has_converged or largest(evidence.relative_errors) <= _enough(evidence)
    relative_error = largest(evidence.relative_errors[lifted.in_x & ~evidence.is_unbounded])
    if lifted.model.kinks:
        relative_error = max(relative_error, largest(evidence.kink_errors))
    return Certificate(
        pair,
        passes=not objection,
        fault=objection,
        final=final,
        error=np.where(evidence.is_unbounded, np.inf, error),
        relative_error=relative_error,
        diverging=diverging,
        newton=newton,
        terms=evidence.terms,
    )


def by_tolerance(evaluator: Evaluator, pair: Iterate, tol: float) -> Certificate:
    """The verdict under a user's own bound on the residual. It estimates no error."""
    if not pair.residual <= tol:
        return Certificate(pair, passes=False)
    if kinks := evaluator.lifted.model.kinks:  # the bound is on the conditions as they were written
        exact = evaluator.pair(kinks.completed(pair.point, risers=False), pair.normal)
        if exact is None or not exact.residual <= tol:
            return Certificate(pair, passes=False)
    shared = evaluator.lifted.region.shared
    sizes, forces = shared(np.abs(pair.point)), shared(np.abs(pair.value) + np.abs(pair.normal))
    fault = membership.fault(evaluator.lifted, pair, sizes, forces, tol)
    return Certificate(pair, not fault, fault, final=True)


def _slight_forces(evidence: Evidence) -> Vector:
    """The forces along a null direction that count as ties in the data."""
    terms = evidence.terms
    if is_graded(evidence.correction, evidence.relative_errors):
        return BLUR * evidence.correction.blur()
    borrowed = evidence.row_sizes - terms.entries
    if not evidence.pair.gap:  # a row that is met to the digits of its own terms borrows none
        borrowed = np.where(evidence.residuals > terms.share * terms.entries, borrowed, 0.0)
    if evidence.lifted.region.cones:
        return evidence.noise + ROUGHLY_CANCELLED * terms.entries + terms.share * borrowed
    return evidence.noise + CANCELLED * (terms.entries + borrowed)


def _enough(evidence: Evidence) -> float:
    """The relative error that ends a run whose corrections have not settled."""
    if evidence.pair.gap:
        return AMPLE
    if evidence.face.is_matrix_free:
        return ROUNDINGS * DIGITS
    if evidence.fails_taylor_test:  # from afar, any steep curve is a multiple root
        return CANCELLED
    return DIGITS if evidence.is_quiet_in_norm else AMPLE


def _ill(evidence: Evidence, weights: Vector, what: str) -> str:
    name = evidence.lifted.name(int(np.argmax(weights)))
    return _ILL.format(what.format(name))
