"""Takes the give out of a face's solves, in which a cone is only very stiff across its edge.

That give is small beside the cone, but not beside its smallest entry. Robinson's normal map has
none, and GMRES solves that with the face as its preconditioner.
"""

import numpy as np

from .linalg.curvature import Curvature
from .linalg.krylov import gmres
from .linalg.matrices import Matrix, Vector, norm, times
from .linalg.splitting import Splitting
from .region import Region

# GMRES needs about one step for each cone that is badly scaled, and gets so many.
STEPS = 30


class Rigid:
    """For the face on which ``outside`` is projected, which has this ``curvature``."""

    def __init__(self, region: Region, outside: Vector, curvature: Curvature) -> None:
        self._free, self._stiff = curvature.diagonal < np.inf, curvature
        self._stopped = Curvature(np.zeros(region.size))
        for cone in region.cones:
            cone.add_slopes(
                outside[cone.indices], lambda slope: 1 - slope.clip(0, 1), self._stopped
            )

    def corrected(
        self, jacobian: Matrix, solver: Splitting, rhs: Vector, solution: Vector, share: float
    ) -> tuple[Vector, Vector]:
        """The face's ``solution``, improved to leave this share of ``rhs``, and what it leaves."""

        def moved(change: Vector) -> Vector:
            return change - self._stopped.times(change) * self._free

        def apply(change: Vector) -> Vector:
            return (times(jacobian, step := moved(change)) + change - step) * self._free

        def outside(step: Vector) -> Vector:
            return step + self._stiff.times(step) * self._free

        def inverse(force: Vector) -> Vector:
            return outside(solver.solve(force, share * norm(force))[0])

        change, rhs = outside(solution), rhs * self._free
        if norm(left := rhs - apply(change)) > (enough := share * norm(rhs)):
            change = change + gmres(apply, left, lambda _: enough, STEPS, inverse)
            left = rhs - apply(change)
        return moved(change), left
