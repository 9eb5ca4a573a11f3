"""A start inside the domain of the costs, where bounds do not state that domain."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.linalg.matrices import Vector, all_finite, padded

from .lifting import Lifted
from .model import Model, Rows, Solve, distance_from

# How far inside to aim, relative to how far outside the start is, and how often to linearise.
MARGINS, LINEARISATIONS = (1.0, 1e-3, 1e-6, 1e-9), 4


def starts_inside(lifted: Lifted, start: Vector, solve: Solve) -> Iterator[Vector]:
    """The nearest points of the region at which the domain's tangents hold with a margin."""
    domain, size = lifted.model.domain, lifted.size
    for margin in MARGINS if domain else ():
        point = lifted.region.project(start)
        for _ in range(LINEARISATIONS):
            assert domain is not None
            values, slopes = domain(point[: lifted.primal])
            if not (np.isfinite(values).all() and all_finite(slopes)):
                return
            slopes = padded(slopes, values.size, size).copy()
            slopes.eliminate_zeros()
            offset = values - slopes @ point - margin * np.where(values, np.abs(values), 1.0)
            rows = Rows(-slopes, offset, np.zeros(values.size, bool))
            point = solve(Model(distance_from(point), point, lifted.region, rows), None).point[
                :size
            ]
            yield point
