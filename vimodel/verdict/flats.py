"""Flat parts of a curved F that are flat only to rounding.

F is followed from the point until its force shows. Beside a part that is truly flat, that force
rises at once. One that was there all along, and only too faint to see, rises slowly.
"""

from collections.abc import Callable

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector, probe, times

from ..reduction.evaluation import VANISHED
from .correction import BLUR, SAMPLES, Correction
from .terms import DIGITS, FEWEST_DIGITS, GRADUAL, ROUNDINGS, Terms


def is_misread(correction: Correction) -> bool:
    """Whether a face's units may hide a row, as when F has fallen by many orders since the start.

    The row is then lost in the noise of others, or has a slope where the face shows none.
    """
    terms, face, lifted = correction.terms, correction.face, correction.terms.lifted
    if lifted.affine or terms.pair.gap or face.iterates:
        return False
    misfit, rows = np.abs(terms.pair.force), (terms.entries > 0) & ~lifted.region.in_cones
    lost = (terms.share * terms.entries < misfit) & (misfit <= ROUNDINGS * correction.blur())
    lost &= lifted.in_x
    if (way := face.way(terms.pair.point, lifted.in_x)).any():
        change = np.abs(times(face.jacobian, way)) * (face.drift() > 0)
        lost |= change > FEWEST_DIGITS * (terms.entries + terms.of(way))
    return bool((lost & rows).any())


def hidden_error(correction: Correction) -> Vector:
    """How far noise hides a force, along a direction in which the Jacobian or F shows no slope."""
    terms, face, point = correction.terms, correction.face, correction.pair.point
    region, in_x, error = terms.lifted.region, terms.lifted.in_x, 0 * point
    if terms.lifted.affine or region.cones:
        return error
    noise = np.maximum(ROUNDINGS * terms.noise, np.abs(correction.pair.force))
    null = face.way(point, in_x) * (face.drift() > 0)
    soft = face.stretched(correction.softest * correction.flat, point, in_x)
    for way in (way for way in (null, -null, soft, -soft) if way.any()):
        room = np.where(way > 0, region.upper, region.lower) - point
        way = way * np.min(room / way / 2, initial=1.0, where=way != 0)  # a bound may be a pole
        error = np.fmax(error, _hidden_share(terms, way, noise) * np.abs(way))
    return error


def _hidden_share(terms: Terms, way: Vector, noise: Vector) -> float:
    """It is infinite in a tail, whose force fades by many orders along the way."""
    blur, inexact = np.abs(way) @ noise, DIGITS * np.abs(way) @ terms.of(way)

    def works(left: float) -> Vector:
        value = terms.evaluator.raw_value(terms.pair.point + way - left * way)
        return np.nan_to_num(way * (value - terms.pair.value), posinf=0.0, neginf=0.0)

    def force(left: float) -> Vector:
        work = np.abs(works(left).sum(keepdims=True))
        return work * (work > blur + (1 - left) * inexact)

    if force(1 - FEWEST_DIGITS).any():
        return 0.0
    left, (first,), (beyond,) = _edge(force)
    # It must neither jump out of the noise, nor double within the third digit.
    slow = beyond < 2 * first < 4 * (blur + (1 - left) * inexact)
    # Where the answers lie on a curve, most of the change is that of having left it, and cancels.
    if not (slow and first > FEWEST_DIGITS * np.abs(works(left)).sum()):
        return 0.0
    return np.inf if force(0.0)[0] > GRADUAL * first else 1 - left


def underflowed(terms: Terms, flat: Mask) -> str:
    """The objection to an operator that is zero and ``flat`` only because it has faded, if any."""
    lifted, point, origin = terms.lifted, terms.pair.point, terms.origin
    void = (terms.entries == 0) | flat
    left = terms.curved & (terms.pair.value == 0) & (lifted.region.lower < lifted.region.upper)
    if not (left := left & (void | terms.faded)).any():
        return ""
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.evaluator.raw_value(point)
    lost = left & (terms.constants == 0) & bool(events)
    lost &= terms.jacobian @ (probe(point.size) * lifted.in_x) == 0

    def force(share: float) -> Vector:
        return np.abs(
            np.where(left, terms.evaluator.raw_value(origin + share * (point - origin)), 0)
        )

    for _ in range(SAMPLES):  # each search finds the entries that leave zero first
        _, first, beyond = _edge(force)
        slow = beyond < np.where(void, 1 / FEWEST_DIGITS, BLUR) * first
        lost |= slow & (first < FEWEST_DIGITS * terms.constants)
        if lost.any() or not beyond.any() or not (left := left & (beyond == 0)).any():
            break
    for entry in np.flatnonzero(lost)[:1].tolist():
        return (
            f"The operator of {lifted.name(entry)} is zero at {point[entry]:g} only by rounding "
            "or underflow. The answer may lie at infinity. Bound that unknown, or start nearer."
        )
    return ""


def _edge(force: Callable[[float], Vector]) -> tuple[float, Vector, Vector]:
    """The share of a way that is left where a force first shows; that force; the one just beyond.

    The search halves the logarithm, since a point may lie any number of orders beyond the edge.
    """
    quiet, loud, first = 1.0, VANISHED, force(0.0)
    if not first.any():
        return loud, first, first
    while loud < (middle := loud**0.5 * quiet**0.5) < quiet:
        if (found := force(middle)).any():
            loud, first = middle, found
        else:
            quiet = middle
    return loud, first, force(loud * (1 - FEWEST_DIGITS))
