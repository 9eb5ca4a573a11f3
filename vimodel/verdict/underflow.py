"""Zeros of F that are not zero."""

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Indices, Vector, probe

from .terms import Terms

# Values reach zero from below this only by underflow, in double and in single precision. A flat
# part ends far above it.
FAINT, FAINT_IN_SINGLE = 1e-200, 1e-35
BISECTIONS = 64


def underflowed(terms: Terms) -> str:
    """The objection to an operator that has no terms left because they underflowed, if any."""
    lifted, point = terms.lifted, terms.pair.point
    flat = (terms.entries == 0) & (lifted.region.lower < lifted.region.upper)
    entries = np.flatnonzero(flat[: lifted.primal] & lifted.model.operator.curved)
    if not entries.size:
        return ""
    last = _last_values(terms, entries)
    lost = (last > 0) & (last < (FAINT if terms.rounding == EPS else FAINT_IN_SINGLE))
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.evaluator.raw_value(point)
    if events and not last.all():
        lost |= (last == 0) & ((terms.jacobian @ (probe(point.size) * lifted.in_x))[entries] == 0)
    for entry in entries[lost][:1].tolist():
        return (
            f"The operator of {lifted.name(entry)} is zero at {point[entry]:g} only by underflow. "
            "Bound that unknown, or start nearer to a solution."
        )
    return ""


def _last_values(terms: Terms, entries: Indices) -> Vector:
    """The entries where the first of them leaves zero, on the way to the origin.

    Python's and SciPy's functions underflow in silence, but they pass through tiny values.
    """
    zero, other = terms.pair.point, terms.origin
    last = np.abs(terms.evaluator.raw_value(other)[entries])
    for _ in range(BISECTIONS if last.any() else 0):
        middle = (zero + other) / 2
        if (values := np.abs(terms.evaluator.raw_value(middle)[entries])).any():
            other, last = middle, values
        else:
            zero = middle
    return last
