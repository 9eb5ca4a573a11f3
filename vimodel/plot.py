"""Pictures of runs and of two-dimensional problems. Needs the ``plot`` extra (matplotlib)."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .data import inputs
from .display.curves import axes, compare
from .errors import ModelError
from .functional import solve
from .operators import Affine
from .result import Result
from .sets import Set

__all__ = ["compare", "field"]

ARROWS_PER_SIDE, OUTLINE_POINTS = 15, 120


def field(
    F: Callable[..., Any],
    over: Set | None = None,
    result: Result | None = None,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the directions of −F, the set, and a result's iterates in the plane. Returns the axes.

    ``limits`` is ``[(left, right), (bottom, top)]``; by default the view holds all iterates.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> axes = vi.plot.field(F, vi.sets.Ball(0, 1))
    """
    if result is not None and np.size(result.x) != 2:
        raise ModelError(f"A field needs two unknowns, but the result has {np.size(result.x)}.")
    ax = axes(ax)
    path = np.array([[0.0, 0.0]] if result is None else [*result._path, np.ravel(result.x)])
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
    if result is not None:
        ax.plot(*path.T, "o-", color="C0", markerfacecolor="white", label="iterates")
        ax.plot(*path[-1], "k*", markersize=14, label="answer" if result.success else "best point")
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="x[0]", ylabel="x[1]")
    if not logarithmic.any():
        ax.set_aspect("equal")
    if over is not None or result is not None:
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
    return ax


def _outline(over: Set, limits: Vector) -> Vector:
    """Boundary points of the set: the projections of a wide circle around the view."""
    angles = np.linspace(0, 2 * np.pi, OUTLINE_POINTS, endpoint=False)
    radius = 3 * np.ptp(limits, axis=1).max()
    circle = limits.mean(axis=1) + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.array([solve(Affine(np.eye(2), -point), point, over).x for point in circle])
