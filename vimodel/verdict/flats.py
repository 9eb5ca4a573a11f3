"""Flat parts of a curved F that are flat only to rounding.

F is followed from the point until its force shows. Beside a part that is truly flat, that force
rises at once. One that was there all along, and only too faint to see, rises slowly.
"""

from collections.abc import Callable

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector, probe, times

from .correction import Correction
from .terms import DIGITS, FEWEST_DIGITS, ROUNDINGS, Terms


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
        error = np.maximum(error, _hidden_share(terms, way, noise) * np.abs(way))
    return error


def _hidden_share(terms: Terms, way: Vector, noise: Vector) -> float:
    blur, inexact = np.abs(way) @ noise, DIGITS * np.abs(way) @ terms.of(way)

    def works(share: float) -> Vector:
        change = terms.evaluator.raw_value(terms.pair.point + share * way) - terms.pair.value
        return np.nan_to_num(way * change, posinf=0.0, neginf=0.0)

    def force(share: float) -> Vector:
        work = np.abs(works(share).sum(keepdims=True))
        return work * (work > blur + share * inexact)

    share, first, beyond = _edge(force)
    # It neither jumps out of the noise, nor doubles within the third digit.
    slow = first[0] < 2 * (blur + share * inexact) and beyond[0] < 2 * first[0]
    # Where the answers lie on a curve, most of the change is that of having left it, and cancels.
    return share if slow and first[0] > FEWEST_DIGITS * np.abs(works(share)).sum() else 0.0


def underflowed(terms: Terms, flat: Mask) -> str:
    """The objection to an operator that is zero and ``flat`` only because it has faded, if any."""
    lifted, point = terms.lifted, terms.pair.point
    flat = (terms.entries == 0) | (flat & (terms.pair.value == 0))
    flat &= lifted.region.lower < lifted.region.upper
    entries = np.flatnonzero(flat[: lifted.primal] & lifted.model.operator.curved)
    if not entries.size:
        return ""

    def force(share: float) -> Vector:
        return np.abs(terms.evaluator.raw_value(point + share * (terms.origin - point))[entries])

    _, first, beyond = _edge(force)
    lost = (FEWEST_DIGITS * beyond < first) & (first < FEWEST_DIGITS * terms.constants[entries])
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.evaluator.raw_value(point)
    if events and not first.all():
        lost |= (first == 0) & ((terms.jacobian @ (probe(point.size) * lifted.in_x))[entries] == 0)
    for entry in entries[lost][:1].tolist():
        return (
            f"The operator of {lifted.name(entry)} is zero at {point[entry]:g} only by rounding "
            "or underflow. The answer may lie at infinity. Bound that unknown, or start nearer."
        )
    return ""


def _edge(force: Callable[[float], Vector]) -> tuple[float, Vector, Vector]:
    """The share of a way at which a force first shows, that force, and the force just beyond."""
    quiet, loud, first = 0.0, 1.0, force(1.0)
    if not first.any():
        return loud, first, first
    for _ in range(np.finfo(float).nmant):
        if (found := force(middle := (quiet + loud) / 2)).any():
            loud, first = middle, found
        else:
            quiet = middle
    return loud, first, force(loud + FEWEST_DIGITS * (1 - loud))
