"""Whether a point with its multipliers answers a model, and how large its error is.

Each entry is judged by its own terms (Oettli and Prager, 1964), so no change of units matters.
"""

import math
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Mask, Vector, largest

from ..iterate import Iterate
from ..reduction.evaluation import VANISHED, Evaluator
from . import membership
from .correction import BLUR, Correction
from .drift import is_graded, stuck_forces, swamped
from .flats import hidden_error, underflowed
from .terms import CANCELLED, DIGITS, FEWEST_DIGITS, GRADUAL, ROUNDINGS, Terms

# With an error of the first share, even a point that has a gap is not worth another solve. What an
# entry takes over from others may hide at most the second share of its own constant.
AMPLE, VISIBLE = 1e-10, FEWEST_DIGITS**2


@dataclass(frozen=True)
class Certificate:
    """The verdict on a pair, in the user's units.

    ``fault`` is an objection that more steps will hardly remove, and a ``final`` answer is one
    that they will hardly improve. ``share`` is the largest error of an unknown over its size.
    The answer ``recedes`` if a sound correction would take a nearly exact pair much further out.
    """

    pair: Iterate
    passes: bool
    fault: str = ""
    final: bool = False
    error: Vector | None = None
    share: float = math.nan
    recedes: bool = False


def by_tolerance(evaluator: Evaluator, pair: Iterate, tol: float) -> Certificate:
    """The verdict under a user's own bound on the residual. It estimates no error."""
    if not pair.residual <= tol:
        return Certificate(pair, False)
    shared = evaluator.lifted.region.shared
    sizes, forces = shared(np.abs(pair.point)), shared(np.abs(pair.value) + np.abs(pair.normal))
    fault = membership.fault(evaluator.lifted, pair, sizes, forces, tol)
    return Certificate(pair, not fault, fault, final=True)


def certify(correction: Correction) -> Certificate:
    """The default verdict: a small residual, no force that is left over, and a small error."""
    correction.confirm()
    terms, pair, lifted = correction.terms, correction.pair, correction.terms.lifted
    misfit, error, (noise, unseen) = np.abs(pair.force), correction.error(), _noise(correction)
    sizes, entries = _scales(correction, error, noise)
    if not _is_small(terms, noise, sizes, entries).all():
        return Certificate(pair, False)

    # Where refinement can settle, it must: a correction beyond rounding may be on a wrong face.
    # Where it cannot, the multipliers must have their digits too, or they may be diverging.
    rounding = ROUNDINGS * (correction.spread + EPS * sizes) + DIGITS * (sizes - terms.sizes)
    quiet = misfit <= noise + terms.share * (entries - terms.entries)
    still = np.abs(correction.step) <= rounding
    settled = not pair.gap and bool(
        (quiet & (still | correction.flat & (error <= DIGITS * sizes))).all()
    )
    error = error + hidden_error(correction, error)
    shares = np.divide(error, sizes, out=0 * error, where=error > 0) * (lifted.in_x | (not settled))
    # A row that is met to the digits of its own terms borrows none to excuse what is left.
    lent = np.where(misfit > terms.share * terms.entries, entries, terms.entries)
    slight = noise + (terms.share / GRADUAL * entries if pair.gap else CANCELLED * lent)
    if is_graded(correction, shares):
        slight = BLUR * correction.blur()
    if (stuck := stuck_forces(correction, slight, unseen) + swamped(correction)).any():
        fault = _ill(terms, stuck, "no step removes the residual of {}")
    elif (steep := correction.unexcused()).any():
        fault = _ill(terms, steep, "the operator of {} has a residual at a jump or a pole")
    elif not largest(shares) <= FEWEST_DIGITS:
        fault = _ill(terms, shares, "{} has fewer than three right digits")
    elif not (settled or lifted.region.cones or correction.face.iterates):
        fault = _ill(terms, shares, "corrections of {} do not settle")
    else:
        fault = underflowed(terms, correction.flat) or membership.fault(
            lifted, pair, sizes, terms.entries
        )

    # Rounding could lift an unknown off a bound that it does not press on.
    weak = (np.abs(pair.normal) <= noise) & (lifted.region.lower < lifted.region.upper)
    error = np.maximum(error, EPS * terms.own_sizes * weak)
    final = (settled and bool(still.all())) or largest(shares) <= _enough(correction, noise)
    share = largest(shares * lifted.in_x)
    outwards = BLUR * correction.step * np.sign(pair.point) > np.abs(pair.point) + rounding
    outwards &= (shares > FEWEST_DIGITS) & lifted.in_x
    recedes = correction.face.solver.drift is None and not pair.gap and bool(outwards.any())
    return Certificate(pair, not fault, fault, final, error, share, recedes)


def plainly_right(terms: Terms, held: Mask, step: Vector, spread: Vector) -> Certificate | None:
    """Enough for ``certify`` to pass a pair of an affine model on a regular face, and far quicker.

    Every bound is pressed firmly, and every other row is met to rounding, as the ``step`` shows.
    """
    pair, size, noise = terms.pair, np.abs(terms.pair.point), ROUNDINGS * terms.noise
    misfit, step, rounding = np.abs(pair.force), np.abs(step), spread + EPS * size
    error = 2 * step + rounding
    free = (misfit <= noise) & (step <= ROUNDINGS * rounding) & (error < DIGITS * size + VANISHED)
    firm = (misfit == 0) & (np.abs(pair.normal) > GRADUAL * noise)
    if terms.lifted.model.written or not np.where(held, firm, free).all():
        return None
    share = largest((error / np.where(size, size, 1.0))[: terms.lifted.primal])
    return Certificate(pair, True, final=True, error=error, share=share)


def _noise(correction: Correction) -> tuple[Vector, Vector]:
    """The residual that cannot be told from zero, and the ``unseen`` terms that count in it."""
    terms, misfit, blur = correction.terms, np.abs(correction.pair.force), correction.blur()
    unseen = terms.unseen() if (misfit > ROUNDINGS * blur)[~terms.lifted.in_x].any() else 0 * blur
    own = ROUNDINGS * terms.noise + CANCELLED * (terms.entries + unseen)
    noise = own + ROUNDINGS * (blur - terms.noise)
    if (misfit > own).any():  # the noise of its neighbours never hides an entry's own constant
        constants = np.where(terms.constants, np.minimum(terms.constants, terms.entries), np.nan)
        noise = np.fmin(noise, own + VISIBLE * constants)
    return noise, unseen


def _enough(correction: Correction, noise: Vector) -> float:
    """The error that ends a run whose refinement has not settled."""
    pair, weights = correction.pair, correction.face.scaling.weights
    if correction.face.is_dear and not pair.gap:
        return ROUNDINGS * DIGITS
    if correction.flat.any() and not pair.gap:  # from afar, any steep curve is a multiple root
        return CANCELLED
    quiet_in_norm = largest(pair.force * weights) <= largest(noise * weights)
    return DIGITS if quiet_in_norm and not pair.gap else AMPLE


def _ill(terms: Terms, weights: Vector, what: str) -> str:
    name = terms.lifted.name(int(np.argmax(weights)))
    return f"The problem is ill conditioned, or may have no answer: {what.format(name)}."


def _scales(correction: Correction, error: Vector, noise: Vector) -> tuple[Vector, Vector]:
    """The size of each unknown, and the terms of its row.

    They are its own, where that is enough. But a tail that fades away has no digits of its own,
    nor have the zeros of a degenerate cone, and those are measured by their neighbours.
    """
    terms, pair = correction.terms, correction.pair
    own, misfit = (terms.sizes, terms.entries), np.abs(pair.force)
    allowed = noise + terms.share * terms.entries * bool(terms.lifted.region.cones)
    if not pair.gap and ((misfit <= allowed) & (error <= DIGITS * terms.sizes)).all():
        return own
    vanishing = FEWEST_DIGITS * np.abs(pair.point) <= error
    vanishing |= FEWEST_DIGITS * terms.entries <= misfit + terms.of(error)
    vanishing |= pair.gap > 0 or correction.face.iterates  # neither takes a zero all the way
    slack = (np.abs(pair.normal) > FEWEST_DIGITS * terms.entries) & ~terms.lifted.in_x
    slack = np.where(terms.lifted.region.in_cones, correction.face.held, slack)
    sizes, entries = terms.of_their_kind(vanishing, slack, correction.face.iterates)
    entries = np.maximum(own[1], entries)
    return np.maximum.reduce([own[0], sizes, terms.rivals(entries) * ~terms.lifted.in_x]), entries


def _is_small(terms: Terms, noise: Vector, sizes: Vector, entries: Vector) -> Mask:
    """Whether each residual is small beside its terms, and each gap beside its own work."""
    pair, region = terms.pair, terms.lifted.region
    misfit, work = np.abs(pair.force), sizes * entries
    small = misfit <= terms.share * entries + noise
    if region.cones:  # a cone shares its terms, but must not lose sight of a radius among them
        is_constant = (np.abs(pair.value) == terms.constants) & (pair.value != 0)
        radii = np.where(is_constant, terms.constants, region.level(np.abs(pair.value)))
        small &= (region.level(1.0 * is_constant) == 0) | (misfit <= VISIBLE * radii + noise)
    if not pair.gap:
        return small
    gaps, surplus = region.gaps(pair.point, pair.normal), 0.0
    # That work grows with the distance from the origin, but the sizes of the cones do not.
    visible = region.level(np.abs(pair.point)) * region.level(VISIBLE * np.abs(pair.normal) + noise)
    for own in (cone.indices for cone in region.cones):
        work[own] = work[own].sum(axis=1, keepdims=True)
        surplus += (gaps - visible)[own[:, 0]].sum()
    return small & (gaps <= terms.share * work) & (surplus <= 0)
