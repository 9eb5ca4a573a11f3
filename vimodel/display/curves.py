"""Residual curves, which ``vi.plot`` and ``Result.plot`` both draw."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from ..errors import ModelError

# Lines differ in more than colour.
STYLES = ("o-", "s--", "^-.", "D:", "v-", "x--", "+-.")
AXIS_LABELS = {"iteration": "subproblem solves", "seconds": "seconds"}


class Logged(Protocol):
    """What a curve needs of a ``Result``."""

    backend: str
    history: list[Any]


def compare(
    results: Mapping[str, Logged] | Iterable[Logged], ax: Any = None, against: str = "iteration"
) -> Any:
    """Draw each result's residual against ``"iteration"`` or ``"seconds"``. Returns the axes.

    A dict gives the labels; otherwise each result is labelled with its backend.

    >>> runs = {name: vi.solve(np.arctan, [5.0], method=name) for name in ("hipnex", "npe")}
    >>> axes = vi.plot.compare(runs)
    """
    if against not in AXIS_LABELS:
        raise ModelError(f"against must be 'iteration' or 'seconds', not {against!r}.")
    ax = axes(ax)
    labelled = (
        results.items() if isinstance(results, Mapping) else ((r.backend, r) for r in results)
    )
    for (label, result), style in zip(labelled, itertools.cycle(STYLES), strict=False):
        rows = [row for row in result.history if row.residual > 0]
        steps, residuals = [getattr(row, against) for row in rows], [row.residual for row in rows]
        spacing = max(1, len(rows) // 20)
        ax.semilogy(steps, residuals, style, label=label, fillstyle="none", markevery=spacing)
    ax.set(xlabel=AXIS_LABELS[against], ylabel="residual ‖F + ν‖")
    if type(locator := ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        locator.set_params(integer=against == "iteration")
    ax.legend()
    return ax


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install vimodel's 'plot' extra.") from error
    return plt.subplots(layout="constrained")[1]
