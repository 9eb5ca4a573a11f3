"""Each kind of finding, with its words: what was seen, and what to try."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Vector

from ..diagnosis import residuals
from ..diagnosis.messages import MOST_READ
from ..diagnosis.residuals import Misfit
from ..reduction.lifting import Lifted
from ..report import Finding
from .dependence import Dependence
from .point import Point
from .subject import Subject

# A finding's message names so many entries, or fewer if they take so many characters.
NAMED, ROOM = 5, 120


def names_of(name: Callable[[int], str], entries: Indices) -> list[str]:
    """The distinct names of the first thousand entries."""
    return list(dict.fromkeys(map(name, entries[:MOST_READ].tolist())))


def some(names: Sequence[str], count: int = 0) -> str:
    """The first few names, and how many more there are, out of a ``count`` if that is known."""
    lengths = np.cumsum([len(name) for name in names[:NAMED]])
    shown = int(np.count_nonzero(lengths <= ROOM)) or 1
    more = (count if count > MOST_READ else len(names)) - shown
    text = "; ".join(names[:shown])
    return f"{text} and {more:,} more" if more else text


def not_finite(subject: Subject, point: Point) -> Finding:
    """For a point at which some row is not finite."""
    lifted, bare = point.lifted, point.bare
    entries = np.flatnonzero(_to_blame(point))
    if not entries.size:
        rows = np.flatnonzero(~np.isfinite(bare.value))
        names = names_of(lifted.row_name, rows)
        return Finding(
            "not_finite",
            names,
            f"The value of {some(names, rows.size)} is {bare.value[rows[0]]} here."
            f"{lifted.model.errors.quoted()} Check the data, or start elsewhere.",
        )
    names, first = names_of(lifted.name, entries), entries[0]
    if subject.has_value[first]:
        seen = f"{names[0]} is {bare.point[first]:g}. Start elsewhere, or add a bound"
    else:
        seen = f"{names[0]} has no value, so it starts at {bare.point[first]:g}. Give it a value"
    return Finding(
        "not_finite",
        names,
        f"The model is at a pole or outside a domain here, because of {some(names, entries.size)}. "
        f"{seen}.",
    )


def unused(subject: Subject, point: Point) -> Iterator[Finding]:
    """Variables that nothing depends on, and conditions that depend on nothing."""
    lifted, model = point.lifted, subject.model
    is_tied = lifted.region.in_cones[: lifted.primal].copy()
    is_tied[model.rows.matrix[lifted.layout.lifted].indices] = True
    counts = (lifted.is_declared & point.is_movable)[: lifted.primal] & ~is_tied
    unread, constant = (np.flatnonzero(counts & ~used) for used in (subject.read, subject.varying))
    variables = (names_of(lifted.name, unread) + subject.absent)[:MOST_READ]
    conditions = names_of(lifted.row_name, constant)
    sentences = []
    if variables:
        count = unread.size + len(subject.absent)
        sentences.append(f"No condition depends on {some(variables, count)}.")
    if conditions:
        sentences.append(f"No variable enters the condition of {some(conditions, constant.size)}.")
    if sentences:
        advice = "Look for a missing term or a wrong index, or fix the variable."
        names = list(dict.fromkeys(variables + conditions))
        yield Finding("unused", names, " ".join([*sentences, advice]))


def conflicting_bounds(lifted: Lifted) -> Finding:
    """For constraints that contradict one another on their face."""
    message = f"No point satisfies {some(lifted.conflict)}. Relax or remove one of them."
    return Finding("dependent", list(lifted.conflict), message)


def dependent(lifted: Lifted, found: Dependence) -> Finding:
    """For rows with a constant combination."""
    names = names_of(lifted.row_name, found.rows)
    listed = some(names, found.rows.size)
    if found.contradict:
        message = (
            f"These contradict one another: {listed}. A combination of them is a constant that is "
            "not zero, so there is no answer. Check their constants, and that totals balance."
        )
    elif lifted.in_x[found.rows].any():
        message = (
            f"These follow from one another: {listed}. They say less than their number suggests, "
            "so there may be many answers. If that is not meant, replace one."
        )
    else:
        message = (
            f"These follow from one another: {listed}. That does no harm to the variables, but "
            "their dual values are not unique."
        )
    return Finding("dependent", names, message)


def residual(subject: Subject, point: Point) -> Iterator[Finding]:
    """The rows and the bounds that are off."""
    lifted = point.lifted
    entries = point.rows_off
    outside = np.flatnonzero(point.excess)
    off = residuals.misfits(lifted, point.pair, point.shares, entries[:MOST_READ])
    off += [_outside(point, entry) for entry in outside[:MOST_READ].tolist()] + subject.misfits
    if not off:
        return
    off.sort(key=lambda misfit: -misfit.share)
    names = list(dict.fromkeys(misfit.name for misfit in off))[:MOST_READ]
    worst, count = off[0], entries.size + outside.size + len(subject.misfits)
    message = f"{worst.name} is off by {worst.amount:.4g}, or {_percent(worst.share)} of its terms."
    if len(names) > 1:
        message += f" Also off: {some(names[1:], count - 1)}."
    if point.failure:
        message += f" The last solve ended here as {point.failure}, and its message says why."
    elif subject.has_value.any():
        message += " If this point should be an answer, check the data there. Otherwise solve."
    else:
        message += " No variable has a value yet, so that is to be expected."
    yield Finding("residual", names, message)


def overruled(off: list[Misfit]) -> Iterator[Finding]:
    """For the conditions of fixed variables, at an answer."""
    if not off:
        return
    names, worst = list(dict.fromkeys(misfit.name for misfit in off)), off[0]
    others = f" So is that of {some(names[1:])}." if len(names) > 1 else ""
    yield Finding(
        "overruled",
        names,
        f"A fixed variable overrules its own condition: {worst.name} is off by "
        f"{worst.amount:.4g}, or {_percent(worst.share)} of its terms.{others} That is right for a "
        "quota or a boundary value. For a numeraire it means that Walras's law fails: look for "
        "income that nobody receives, or spending that nobody pays for.",
    )


def undetermined(lifted: Lifted, differs: Mask) -> Iterator[Finding]:
    """For the entries that differ among the answers."""
    entries = np.flatnonzero(differs & lifted.is_declared)
    if entries.size:
        names = names_of(lifted.name, entries)
        yield Finding(
            "undetermined",
            names,
            f"There are other answers near this one, which differ in {some(names, entries.size)}. "
            "Report only what they share, or settle it: fix a numeraire, add a missing condition, "
            "or break a tie.",
        )


def _to_blame(point: Point) -> Mask:
    """An added unknown stands for the user's variables in its constraints."""
    lifted, x = point.lifted, point.bare.point[: point.lifted.primal]
    if lifted.model.to_blame is None:
        return np.zeros(x.size, bool)
    is_blamed, is_declared = lifted.model.to_blame(x), lifted.is_declared[: x.size]
    if (is_blamed & ~is_declared).any():
        links = (lifted.pushes(point.bare.point) != 0).astype(float)
        is_blamed |= links.T @ (links @ (is_blamed & ~is_declared)) > 0
    return is_blamed & is_declared


def _outside(point: Point, entry: int) -> Misfit:
    excess: Vector = point.excess
    size = abs(point.bare.point[entry]) + abs(point.bare.point[entry] - excess[entry])
    name = point.lifted.bound_name(entry, excess[entry])
    return Misfit(name, abs(excess[entry]), abs(excess[entry]) / size)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
