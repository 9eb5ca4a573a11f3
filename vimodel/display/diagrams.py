"""The diagram of a path of answers."""

from collections.abc import Mapping
from typing import Any

from vimodel_backends.linalg.matrices import Vector

from .curves import axes

MARKERS = {"fold": "o", "kink": "s"}


def draw_diagram(
    values: Vector,
    heights: Vector,
    places: Mapping[str, list[int]],
    parameter: str,
    names: list[str],
    ax: Any,
) -> Any:
    """A line for each column of heights, with a marker at each of the places of each kind."""
    ax = axes(ax)
    lines = ax.plot(values, heights)
    if len(lines) == 1 and names:
        ax.set_ylabel(names[0])
    for line, name in zip(lines, names if len(lines) > 1 else (), strict=False):
        line.set_label(name)
    for kind, own in places.items():
        if own:
            across, style = values[own].repeat(len(lines)), f"k{MARKERS[kind]}"
            ax.plot(across, heights[own].ravel(), style, fillstyle="none", label=kind)
    ax.set_xlabel(parameter)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
