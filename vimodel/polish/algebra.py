"""How the Newton systems at a near answer may be solved."""

from dataclasses import dataclass
from typing import NamedTuple

from vimodel_backends.linalg.matrices import Product, Vector
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..reduction.scaling.factors import Scaling
from .correction import Correction
from .faces import Faces


class Lent(NamedTuple):
    """Existing factors, perhaps with an ``earlier`` correction."""

    faces: Faces
    earlier: Correction | None = None


@dataclass(frozen=True)
class LinearAlgebra:
    """By factorisation if that is allowed, and otherwise by GMRES.

    The ``preconditioner`` maps a force to a step, both in the user's units.
    """

    work: Work
    may_factorise: bool = True
    preconditioner: Product | None = None
    lent: Lent | None = None

    def faces(self, region: Region, scaling: Scaling) -> Faces:
        """Faces in any scaling, which borrow no factors."""
        if self.may_factorise:
            system = NewtonSystem(self.work, scaling.units, factorise=bool(region.cones))
            return Faces(region, scaling, system, None, self.work)
        if (unscaled := self.preconditioner) is None:
            return Faces(region, scaling, None, None, self.work)

        def preconditioner(force: Vector) -> Vector:
            return unscaled(force / scaling.weights) / scaling.units

        return Faces(region, scaling, None, preconditioner, self.work)
