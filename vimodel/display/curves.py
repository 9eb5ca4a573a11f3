"""Residual curves, which ``vi.plot`` and ``Result.plot`` both draw."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from ..errors import ModelError

# Lines differ in more than colour.
STYLES = ("o-", "s--", "^-.", "D:", "v-", "x--", "+-.")
AXIS_LABELS = {
    "iteration": "subproblem solves",
    "evaluations": "evaluations of F",
    "seconds": "seconds",
}


class Logged(Protocol):
    """What a curve needs of a ``Result``."""

    backend: str
    subproblem_solves: int
    _method: str
    history: list[Any]


def compare(
    results: Mapping[str, Logged] | Iterable[Logged], ax: Any = None, against: str = "iteration"
) -> Any:
    """Draw each result's residual against ``"iteration"``, ``"evaluations"`` or ``"seconds"``.

    A dict gives the labels. Otherwise each is the method or, for HIPNEX, the backend. It returns
    the axes.

    >>> runs = {name: vi.solve(np.arctan, [5.0], method=name) for name in ("hipnex", "npe")}
    >>> axes = vi.plot.compare(runs)
    """
    if against not in AXIS_LABELS:
        raise ModelError(
            f"against must be 'iteration', 'evaluations' or 'seconds', not {against!r}."
        )
    ax = axes(ax)
    runs = labelled(results)
    for (label, result), style in zip(runs, itertools.cycle(STYLES), strict=False):
        rows = [row for row in result.history if row.residual > 0]
        steps, residuals = [getattr(row, against) for row in rows], [row.residual for row in rows]
        spacing = max(1, len(rows) // 20)
        ax.semilogy(steps, residuals, style, label=label, fillstyle="none", markevery=spacing)
    has_steps = any(
        run.history[-1].iteration > run.subproblem_solves for _, run in runs if run.history
    )
    xlabel = "steps" if has_steps and against == "iteration" else AXIS_LABELS[against]
    ax.set(xlabel=xlabel, ylabel="residual ‖F + ν‖")
    if type(locator := ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        locator.set_params(integer=against != "seconds")
    ax.legend()
    return ax


def labelled(results: Mapping[str, Any] | Iterable[Any]) -> list[tuple[str, Any]]:
    """Each result with its label."""
    if isinstance(results, Mapping):
        return list(results.items())
    runs: list[Any] = [results] if hasattr(results, "history") else list(results)
    return [(run.backend if run._method == "hipnex" else run._method, run) for run in runs]


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install vimodel's 'plot' extra.") from error
    return plt.subplots(layout="constrained")[1]
