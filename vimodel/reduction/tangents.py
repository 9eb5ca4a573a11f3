"""The lifting and the units, for small changes of a model and the responses of its answer.

A *change* lists that of F with the constraints' forces, and then that of each constraint's excess,
both at the fixed answer. A *response* lists that of x, and then that of each multiplier.
"""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import SMALL_ORDER, Indices, Matrix, Vector

from .lifting import Lifted
from .scaling.factors import Scaling


class Tangents:
    """``steps`` and ``normals`` map a step of the lifted point, and of its normal, to a response.

    ``carrying`` are the bound rows that take the normal's force.
    """

    def __init__(self, lifted: Lifted, scaling: Scaling, carrying: Indices) -> None:
        self._units, self._weights = scaling.units, scaling.weights
        self._signs = np.where(lifted.in_x, 1.0, -1.0)
        layout, primal = lifted.layout, lifted.primal
        smooth = lifted.size - primal - layout.lifted.size
        first = primal + lifted.model.rows.offset.size
        shape = first + smooth, lifted.size
        places = np.concatenate(
            [np.arange(primal), primal + layout.lifted, first + np.arange(smooth)]
        )
        self.steps = _selection(np.ones(lifted.size), places, np.arange(lifted.size), shape)
        members, bounds = layout.members, layout.bounds
        self.normals = _selection(
            1 / np.append(members.coefficients, bounds.coefficients[carrying]),
            primal + np.append(members.rows, bounds.rows[carrying]),
            np.append(members.columns, bounds.columns[carrying]),
            shape,
        )

    def lift(self, change: Vector) -> tuple[Vector, Vector]:
        """What a change adds to the scaled operator, and by what it shifts the region back."""
        push = self._signs * (self.steps.T @ change) * self._weights
        return push, self.normals.T @ change / self._units

    def unlift(self, on_push: Vector, on_shift: Vector) -> Vector:
        """The transpose of ``lift``."""
        pushed = self.steps @ (self._signs * on_push * self._weights)
        return pushed + self.normals @ (on_shift / self._units)

    def response(self, step: Vector, normal: Vector) -> Vector:
        """The response that a scaled step of the point, and of its normal, make."""
        return self.steps @ (step * self._units) + self.normals @ (normal / self._weights)


def _selection(values: Vector, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    """A small one is dense, which is quicker to make."""
    if shape[0] > SMALL_ORDER:
        return sp.csr_array((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix
