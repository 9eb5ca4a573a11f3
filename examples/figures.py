"""Saves the course's pictures in the folder ``pictures`` beside this file."""

from pathlib import Path

import matplotlib.pyplot as plt

plt.rcParams.update({"figure.constrained_layout.use": True, "figure.dpi": 100})


def save(figure: plt.Figure, name: str) -> None:
    path = Path(__file__).with_name("pictures") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, bbox_inches="tight")
    print(f"saved pictures/{path.name}")
