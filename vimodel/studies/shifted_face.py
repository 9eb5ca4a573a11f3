"""Newton systems on a face of a problem that need be neither monotone nor regular."""

import numpy as np

from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, norm
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.work import Work

from ..polish.terms import FEWEST_DIGITS
from ..reduction.scaling.factors import Scaling

# In equilibrated units. Along a null direction a step is then large, or else nearly zero.
SHIFT = 1e-10


class ShiftedFace:
    """The factors of a Jacobian without what is ``held``. Solves are in the user's units."""

    def __init__(self, work: Work, scaling: Scaling, jacobian: Matrix, held: Mask) -> None:
        self._scaling, self._system = scaling, NewtonSystem(work, scaling.units, factorise=True)
        curvature = Curvature(np.where(held, np.inf, 0.0))
        self._system.factor(scaling.jacobian(jacobian), SHIFT, curvature)
        self._held = held

    def solve(self, force: Vector) -> Vector:
        """The step that makes this change of force."""
        rhs = np.where(self._held, 0.0, force * self._scaling.weights)
        size = norm(rhs)
        return self._scaling.units * self._system.solve(
            rhs, FEWEST_DIGITS**2 * size, FEWEST_DIGITS * size
        )
