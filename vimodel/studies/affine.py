"""Solving an affine problem that vimodel poses for itself."""

import numpy as np

from vimodel_backends.linalg.matrices import Matrix, Vector, times
from vimodel_backends.region import Region

from ..driver.outcome import Outcome
from ..driver.session import Session
from ..options import Options
from ..reduction.model import Model, PlainField, Rows
from ..result import Status


def solve_affine(
    jacobian: Matrix, origin: Vector, value: Vector, region: Region, start: Vector
) -> Outcome:
    """The answer or the best point, for the operator that has this value at the origin."""
    field = PlainField(True, lambda z: value + times(jacobian, z - origin), lambda _: jacobian)
    model = Model(field, start, region, Rows.none(region.size))
    outcome = Session(diagnose=False).solve(model, Options(max_iter=100), np.copy)
    if outcome.result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return outcome
