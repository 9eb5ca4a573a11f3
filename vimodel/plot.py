"""Pictures of runs and of two-dimensional problems. Needs the ``plot`` extra (matplotlib)."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .data import inputs
from .display.curves import STYLES, axes, compare, labelled
from .errors import ModelError
from .result import Result
from .sets import Set

__all__ = ["compare", "field"]

ARROWS_PER_SIDE, OUTLINE_POINTS = 15, 120


def field(
    F: Any,
    over: Set | None = None,
    result: Result | Mapping[str, Result] | Iterable[Result] | None = None,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the directions of −F, the set, and a result's iterates in the plane. Returns the axes.

    ``F`` may be a declared model, which brings its own set. ``result`` may be a list or a dict of
    several. ``limits`` is ``[(left, right), (bottom, top)]``; by default it holds all iterates.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> axes = vi.plot.field(F, vi.sets.Ball(0, 1))
    """
    names = ["x[0]", "x[1]"]
    if hasattr(F, "standard_form"):
        F, over, names = _of_a_model(F, over)
    is_single = isinstance(result, Result)
    runs = labelled({"iterates": result} if isinstance(result, Result) else result or [])
    for _, run in runs:
        if np.size(run.x) != 2:
            raise ModelError(f"A field needs two unknowns, but the result has {np.size(run.x)}.")
    ax = axes(ax)
    paths = [_path(run, is_single) for _, run in runs]
    path = np.concatenate(paths) if paths else np.zeros((1, 2))
    path = path[np.isfinite(path).all(axis=1)]
    logarithmic = np.array([ax.get_xscale(), ax.get_yscale()]) == "log"
    if limits is None:
        reach = 0.8 * np.ptp(path, axis=0).max() or 1.0
        limits = (path.min(axis=0) + path.max(axis=0))[:, None] / 2 + [-reach, reach]
        for axis in np.flatnonzero(logarithmic):
            shown = path[path[:, axis] > 0, axis]
            limits[axis] = (shown.min() / 3, 3 * shown.max()) if shown.size else (0.1, 10)
    limits = inputs.finite_array(limits, "limits")
    if limits.shape != (2, 2):
        raise ModelError("limits must be [(left, right), (bottom, top)].")
    if (limits[logarithmic] <= 0).any():
        raise ModelError("limits must be positive on an axis with a log scale.")
    if over is not None:
        ax.fill(*_outline(over, limits).T, facecolor="0.9", edgecolor="black", label="the set C")
    sides = zip(limits, logarithmic, strict=True)
    ticks = [(np.geomspace if log else np.linspace)(a, b, ARROWS_PER_SIDE) for (a, b), log in sides]
    grid = np.array(list(itertools.product(*ticks)))
    with np.errstate(all="ignore"):
        arrows = -np.array([inputs.real_array(F(point.copy()), "F(x)").ravel() for point in grid])
        arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
        if logarithmic.any():  # the directions as they appear on the page
            arrows /= np.where(
                logarithmic, grid * np.ptp(np.log(limits), axis=1), np.ptp(limits, axis=1)
            )
            arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
    angles = "uv" if logarithmic.any() else "xy"
    ax.quiver(*grid.T, *arrows.T, color="0.55", angles=angles, pivot="mid", width=0.003)
    for number, ((label, _), own) in enumerate(zip(runs, paths, strict=True)):
        style, spacing = STYLES[number % len(STYLES)], 1 if is_single else max(1, len(own) // 20)
        ax.plot(*own.T, style, color=f"C{number}", mfc="white", markevery=spacing, label=label)
    if runs:
        best = min((run for _, run in runs), key=lambda run: (not run.success, run.residual))
        ax.plot(
            *np.ravel(best.x), "k*", markersize=14, label="answer" if best.success else "best point"
        )
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=names[0], ylabel=names[1])
    if not logarithmic.any():
        ax.set_aspect("equal")
    if over is not None or result is not None:
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
    return ax


def _of_a_model(problem: Any, over: Any) -> tuple[Any, Set, list[str]]:
    if over is not None:
        raise ModelError("A declared model has its own set. Pass the result as result=.")
    F, own, start = problem.standard_form()
    if start.size != 2:
        raise ModelError(
            f"A field needs two unknowns, but this model has {start.size}, with any auxiliary ones."
        )
    return F, own, problem._entry_names()


def _path(result: Result, ends_at_best: bool) -> Vector:
    ends = [np.ravel(result.x)] if result.success or ends_at_best else []
    return np.array([*result._path, *ends]).reshape(-1, 2)


def _outline(over: Set, limits: Vector) -> Vector:
    """Boundary points of the set: the projections of a wide circle around the view."""
    angles = np.linspace(0, 2 * np.pi, OUTLINE_POINTS, endpoint=False)
    radius = 3 * np.ptp(limits, axis=1).max()
    circle = limits.mean(axis=1) + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.array([over.project(point) for point in circle])
