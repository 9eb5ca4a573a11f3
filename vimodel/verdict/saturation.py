"""Flat parts of a curved F that are flat only to rounding.

F is followed from the point until its force shows. Beside a part that is truly flat, that force
rises at once. One that was there all along, and only too faint to see, rises slowly.
"""

from collections.abc import Callable

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector, probe

from ..polish.correction import BLUR, SAMPLES, Correction
from ..polish.terms import DIGITS, FEWEST_DIGITS, GRADUAL, ROUNDINGS, Terms
from ..reduction.evaluation import VANISHED


def hidden_error(correction: Correction, known: Vector) -> Vector:
    """How far noise hides a force, along a direction in which the Jacobian or F shows no slope."""
    terms, face, point = correction.terms, correction.face, correction.pair.point
    region, in_x, error = terms.lifted.region, terms.lifted.in_x, 0 * point
    if terms.lifted.affine or region.cones:
        return error
    null = face.way(point, in_x) * (face.null_sizes() > 0)
    soft = face.stretched(correction.softest * correction.flat, point, in_x)
    for way in filter(np.any, (null, soft)):
        ahead, behind = (_Side(terms, sign * way, known) for sign in (1, -1))
        error = np.fmax(error, np.fmax(ahead.hidden(), behind.hidden()))
        if (ends := (ahead.bank(), behind.bank()))[0].any() and ends[1].any():
            error = np.fmax(error, np.abs(sum(ends)) / 2)  # a multiple root lies midway
    return error


class _Side:
    """The work of F's change along a way, and the share of the way at which that first shows."""

    def __init__(self, terms: Terms, way: Vector, known: Vector) -> None:
        pair, region = terms.pair, terms.lifted.region
        room = np.where(way > 0, region.upper, region.lower) - pair.point
        # It goes at most halfway to a bound, where F may have a pole.
        self._way = way = way * np.min(room / way / 2, initial=1.0, where=way != 0)
        self._blur = np.abs(way) @ np.maximum(ROUNDINGS * terms.noise, np.abs(pair.force))
        self._terms, self._inexact = terms, DIGITS * np.abs(way) @ terms.of(way)
        self._share = self._first = self._beyond = 0.0
        # A simple root shows its force within so many times the error that is known.
        near = BLUR * ROUNDINGS * np.max(known / np.abs(way), initial=0, where=way != 0)
        if not self._force(min(near, FEWEST_DIGITS / ROUNDINGS)).any():
            left, (first,), (beyond,) = _edge(lambda left: self._force(1 - left))
            # It must not jump out of the noise, nor cancel, as when it leaves a curve of answers.
            real = FEWEST_DIGITS * np.abs(self._works(1 - left)).sum()
            if real < first < 2 * (self._blur + (1 - left) * self._inexact):
                self._share, self._first, self._beyond = 1 - left, first, beyond

    def hidden(self) -> Vector:
        """The way to a force that does not double within the third digit. A tail has no end."""
        if not self._beyond < 2 * self._first:
            return 0 * self._way
        tail = self._force(1.0)[0] > GRADUAL * self._first
        return (np.inf if tail else self._share) * np.abs(self._way)

    def bank(self) -> Vector:
        """The way to a force that then grows only as a power does, or zero."""
        gentle = self._first and self._force(min(1.5 * self._share, 1.0))[0] < GRADUAL * self._first
        return self._share * bool(gentle) * self._way

    def _works(self, share: float) -> Vector:
        change = self._terms.change(share * self._way)
        return np.nan_to_num(self._way * change, posinf=0.0, neginf=0.0)

    def _force(self, share: float) -> Vector:
        work = np.abs(self._works(share).sum(keepdims=True))
        return work * (work > self._blur + share * self._inexact)


def underflowed(terms: Terms, flat: Mask) -> str:
    """The objection to an operator that is zero and ``flat`` only because it has faded, if any."""
    lifted, point, origin = terms.lifted, terms.pair.point, terms.origin
    void, misfit = (terms.entries < VANISHED) | flat, np.abs(terms.pair.value)
    left = (
        terms.curved & (misfit <= BLUR * terms.noise) & (lifted.region.lower < lifted.region.upper)
    )
    if not (left := left & (void | terms.saturated)).any():
        return ""
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.evaluator.raw_value(point)
    lost = left & (terms.constants == 0) & bool(events)
    lost &= terms.jacobian @ (probe(point.size) * lifted.in_x) == 0

    def force(share: float) -> Vector:
        value = np.abs(terms.evaluator.raw_value(origin + share * (point - origin)))
        return np.where(left & ~(value <= 2 * misfit), value, 0)

    for _ in range(SAMPLES):  # each search finds the entries that leave zero first
        _, first, beyond = _edge(force)
        slow = beyond < np.where(void, 1 / FEWEST_DIGITS, BLUR) * first
        lost |= slow & (first < FEWEST_DIGITS * np.where(terms.has_pole, np.inf, terms.constants))
        left = left & (first == 0) & (beyond <= ROUNDINGS * terms.noise)
        if lost.any() or not (beyond.any() and left.any()):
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
    hidden, shown, first = 1.0, float(np.finfo(float).tiny), force(0.0)
    if not first.any():
        return shown, first, first
    while shown < (middle := shown**0.5 * hidden**0.5) < hidden:
        if (found := force(middle)).any():
            shown, first = middle, found
        else:
            hidden = middle
    return shown, first, force(shown * (1 - FEWEST_DIGITS))
