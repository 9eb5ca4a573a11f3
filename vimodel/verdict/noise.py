"""What floating point hides: zeros that are not zero, and residuals that F cannot resolve."""

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Indices, Vector, probe

from .terms import Terms

# Values reach zero from below this only by underflow, in double and in single precision. A flat
# part ends far above it.
FAINT, FAINT_IN_SINGLE = 1e-200, 1e-35
BISECTIONS = 64
# Relative distances at which a function is examined for steps, and the share of one that is short.
REACHES, SHORT = 10.0 ** np.arange(-4, 5), 1e-5


def underflowed(terms: Terms) -> int | None:
    """An entry of x whose operator has no terms left because they underflowed, if there is one."""
    lifted, point = terms.lifted, terms.pair.point
    flat = (terms.entries == 0) & (lifted.region.lower < lifted.region.upper)
    entries = np.flatnonzero(flat[: lifted.primal] & lifted.model.operator.curved)
    if not entries.size:
        return None
    last = _last_values(terms, entries)
    lost = (last > 0) & (last < (FAINT if terms.rounding == EPS else FAINT_IN_SINGLE))
    events: list[str] = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        terms.value(point)
    if events and not last.all() and (jacobian := terms.jacobian()) is not None:
        lost |= (last == 0) & ((jacobian @ (probe(point.size) * lifted.in_x))[entries] == 0)
    return int(entries[lost][0]) if lost.any() else None


def _last_values(terms: Terms, entries: Indices) -> Vector:
    """The entries where the first of them leaves zero, on the way to the origin.

    Python's and SciPy's functions underflow in silence, but they pass through tiny values.
    """
    zero, other = terms.pair.point, terms.origin
    last = np.abs(terms.value(other)[entries])
    for _ in range(BISECTIONS if last.any() else 0):
        middle = (zero + other) / 2
        if (values := np.abs(terms.value(middle)[entries])).any():
            other, last = middle, values
        else:
            zero = middle
    return last


def resolution(terms: Terms) -> Vector:
    """At most a thousand of the steps in which each entry moves, or 0 where it moves smoothly.

    Near its zero, exp(x) − 1 is a staircase: straight over a long way, and flat over a short one.
    """
    point, value, region = terms.pair.point, terms.pair.value, terms.lifted.region
    steps = np.zeros_like(value)
    for reach in REACHES:
        near, beside, far = (
            terms.value(region.project(point * (1 + reach * share))) for share in (1, 1 + SHORT, 2)
        )
        blur = 1e3 * SHORT * np.abs(near - value)
        straight = np.abs(far - 2 * near + value) <= blur
        steps = np.maximum(steps, np.where(straight & (near == beside), blur, 0.0))
    return steps
