"""Zeros of F that are not zero."""

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Vector, probe

from .terms import FEWEST_DIGITS, Terms

BISECTIONS = 64


def underflowed(terms: Terms, flat: Mask) -> str:
    """The objection to an operator that is zero and ``flat`` only because it has faded, if any."""
    lifted, point = terms.lifted, terms.pair.point
    flat = (terms.entries == 0) | (flat & (terms.pair.value == 0))
    flat &= lifted.region.lower < lifted.region.upper
    entries = np.flatnonzero(flat[: lifted.primal] & lifted.model.operator.curved)
    if not entries.size:
        return ""
    # Beside a real flat part, F rises from its rounding at once. A tail that was cut off does not.
    last, before = _last_values(terms, entries)
    all_noise = FEWEST_DIGITS * np.abs(terms.evaluator.raw_value(terms.origin)[entries]) <= last
    lost = (FEWEST_DIGITS * before < last) & ~all_noise
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.evaluator.raw_value(point)
    if events and not last.all():
        lost |= (last == 0) & ((terms.jacobian @ (probe(point.size) * lifted.in_x))[entries] == 0)
    for entry in entries[lost][:1].tolist():
        return (
            f"The operator of {lifted.name(entry)} is zero at {point[entry]:g} only by rounding "
            "or underflow. The answer may lie at infinity. Bound that unknown, or start nearer."
        )
    return ""


def _last_values(terms: Terms, entries: Indices) -> tuple[Vector, Vector]:
    """The entries where the first of them leaves zero on the way to the origin, and just beyond."""
    zero, other = terms.pair.point, terms.origin
    last = np.abs(terms.evaluator.raw_value(other)[entries])
    for _ in range(BISECTIONS if last.any() else 0):
        middle = (zero + other) / 2
        if (values := np.abs(terms.evaluator.raw_value(middle)[entries])).any():
            other, last = middle, values
        else:
            zero = middle
    beyond = other + FEWEST_DIGITS * (terms.origin - other)
    return last, np.abs(terms.evaluator.raw_value(beyond)[entries])
