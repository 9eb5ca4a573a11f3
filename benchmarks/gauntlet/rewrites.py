"""Other ways to write the same problem. Each keeps the truth, and the planted answer, known."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from .case import Case

# A contradiction must stay this far above the rounding of the rewritten data.
VISIBLE = 1e-11


def other_units(case: Case, rng: Generator) -> Case:
    """Each unknown, each row and F in units of their own."""
    unit, gain = 10 ** rng.uniform(-6, 6, case.x.size), 10 ** rng.uniform(-6, 6)
    if case.x.size > 30 or rng.random() < 0.5:  # one kind of quantity
        unit[:] = unit[0]
    rows = 10 ** rng.uniform(-6, 6, case.b.size)
    places = ("x", "scale", "lower", "upper", "bend", "centre", "start")
    return replace(
        case,
        M=gain * case.M / np.outer(unit, unit),
        q=gain * case.q / unit,
        cubic=gain * case.cubic / unit**4,
        A=rows[:, None] * case.A / unit,
        b=rows * case.b,
        reach=case.reach / unit,
        shared=case.shared / unit,
        pressure=gain * case.pressure,
        **{name: getattr(case, name) * unit for name in places},
    )


def far_origin(case: Case, rng: Generator) -> Case:
    """Coordinates such as kelvin or a map's. The start moves along, or stays at zero."""
    distance = min(10 ** rng.uniform(2, 7), case.margin / VISIBLE)
    shift = distance * case.scale * (1.0 if case.x.size > 30 else rng.uniform(0.5, 1, case.x.size))
    places = ("x", "lower", "upper", "bend", "centre", *["start"] * (rng.random() < 0.6))
    return replace(
        case,
        q=case.q - case.M @ shift,
        b=case.b + case.A @ shift,
        margin=case.margin / distance,
        **{name: getattr(case, name) + shift for name in places},
    )


def _with_unknown(case: Case, value: float, scale: float, slope: float = 0.0, **bounds) -> Case:
    """One more unknown, which F pulls to this value."""
    added = {"x": value, "scale": scale, "q": -slope * value, "lower": -np.inf, "upper": np.inf}
    added |= dict.fromkeys(("cubic", "bend", "reach", "centre", "start"), 0.0) | bounds
    return replace(
        case,
        M=block_diag(case.M, slope),
        A=np.pad(case.A, ((0, 0), (0, 1))),
        shared=block_diag(case.shared, 1.0) if slope else np.pad(case.shared, ((0, 0), (0, 1))),
        **{name: np.append(getattr(case, name), entry) for name, entry in added.items()},
    )


def _with_row(case: Case, row: np.ndarray, limit: float, equal: bool, tight: bool) -> Case:
    added = {"b": limit, "equal": equal, "tight": tight}
    parts = {name: np.append(getattr(case, name), entry) for name, entry in added.items()}
    return replace(case, A=np.vstack([case.A, row]), **parts)


def huge_block(case: Case, rng: Generator) -> Case:
    """An unrelated unknown of enormous size, which may share a slack budget with the others."""
    size = 10 ** rng.uniform(6, 12) * case.scale.max()
    case = _with_unknown(case, size, size, 1.0, lower=rng.choice([0, -np.inf]))
    if rng.random() < 0.5 and case.truth != "no_solution":  # it would stop the ray
        case = _with_row(case, np.ones(case.x.size), case.x.sum() + size, False, False)
    return case


def repeated_rows(case: Case, rng: Generator) -> Case:
    """Multiples of rows that are there already."""
    for k in np.flatnonzero(rng.random(case.b.size) < 0.6):
        factor = rng.choice([1.0, 3.0, 0.1, 1e3])
        case = _with_row(case, factor * case.A[k], factor * case.b[k], case.equal[k], False)
    return case


def slack_rows(case: Case, rng: Generator) -> Case:
    """Limits that are far from binding."""
    for _ in range(rng.integers(1, 4) * (case.truth != "no_solution")):
        row = rng.normal(size=case.x.size) / case.scale
        case = _with_row(case, row, row @ case.x + 10 ** rng.uniform(3, 10), False, False)
    return case


def big_m(case: Case, rng: Generator) -> Case:
    """Inequalities that a switch, which is fixed at 1, would turn off."""
    chosen = np.flatnonzero(~case.equal)[:2]
    size = min(10 ** rng.uniform(4, 9), case.margin / VISIBLE)
    lift = size * np.abs(case.A[chosen]) @ case.scale
    case = _with_unknown(case, 1.0, 1.0, lower=1.0, upper=1.0)
    A, b = case.A.copy(), case.b.copy()
    A[chosen, -1], b[chosen] = lift, b[chosen] + lift
    return replace(case, A=A, b=b, margin=case.margin / size)


def defined_variable(case: Case, rng: Generator) -> Case:
    """A total as a variable of its own, with an equation that defines it."""
    row = rng.uniform(0.5, 2, case.x.size) / case.scale * (rng.random(case.x.size) < 0.7)
    case = _with_unknown(case, row @ case.x, max(row @ case.scale, 1.0))
    return _with_row(case, np.append(row, -1.0), 0.0, True, True)


REWRITES = (big_m, repeated_rows, slack_rows, defined_variable, huge_block, far_origin, other_units)
