"""Points near the user's that are special in no way."""

import numpy as np

from vimodel_backends.linalg.matrices import Vector, probe
from vimodel_backends.region import Region


def generic_point(region: Region, point: Vector, spread: float, seed: int) -> Vector:
    """The point moved at random by about ``spread`` times its size, strictly within its bounds.

    An entry at zero has the size 1. A move that would cross a bound only nears it.
    """
    point = region.clip(point)
    move = spread * np.where(point != 0, np.abs(point), 1.0) * probe(point.size, seed)
    move = np.where(region.slack(point, move) > 0, move, -move)
    room = region.slack(point, move)
    shrunk = move / (1 + np.divide(np.abs(move), room, out=np.zeros_like(move), where=room > 0))
    return region.project(point + shrunk)
