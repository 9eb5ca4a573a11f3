"""A change of units, in both directions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vimodel_backends.linalg.matrices import (
    Matrix,
    Vector,
    diagonal,
    largest,
    magnitudes,
    row_maxima,
    scaled,
)
from vimodel_backends.memo import Memo
from vimodel_backends.region import Region

# New units are worth a fresh start only if some unit moves by more than this factor.
MATERIAL_CHANGE = 16.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """u = units · z and F̂(z) = gain · units · F(u), which is monotone when F is.

    Outside cones all factors are powers of two, so going there and back changes no digit.
    ``rows`` weighs the operator further. That keeps the solutions, but not monotonicity.
    """

    units: Vector
    gain: float
    rows: Vector | float = 1.0

    @staticmethod
    def identity(size: int) -> "Scaling":
        """The scaling that changes nothing."""
        return Scaling(np.ones(size), 1.0)

    @cached_property
    def weights(self) -> Vector:
        """The factors on the operator and on normals."""
        return self.gain * self.units * self.rows

    @cached_property
    def _memos(self) -> tuple[Memo, Memo]:
        return Memo(), Memo()

    def jacobian(self, jacobian: Matrix) -> Matrix:
        """The Jacobian in these units. The same one is scaled only once."""

        def rescaled() -> Matrix:
            unchanged = (self.weights == 1).all() and (self.units == 1).all()
            return jacobian if unchanged else scaled(jacobian, self.weights, self.units)

        return self._memos[0].get(rescaled, jacobian)

    def region(self, region: Region) -> Region:
        """The region in these units."""
        return self._memos[1].get(lambda: region.scaled(self.units), region)

    def following(self, jacobian: Matrix) -> "Scaling":
        """These units, but less for each unknown whose own slope has become far steeper."""
        slopes = np.abs(diagonal(jacobian)) * self.weights * self.units
        halvings = np.round(np.log2(np.where(slopes > MATERIAL_CHANGE, slopes, 1.0)) / 2)
        return replace(self, units=self.units / np.exp2(halvings)) if halvings.any() else self

    def fits(self, region: Region) -> bool:
        """Whether it is a scaling of this region, in which each cone is still that cone."""
        if self.units.size != region.size:
            return False
        return not region.cones or np.array_equal(region.balanced(self.units), self.units)

    def suits(self, jacobian: Matrix) -> bool:
        """Whether these units leave each row of a Jacobian a largest entry of about 1, or none."""
        sizes = self.weights * row_maxima(magnitudes(jacobian), self.units)
        return bool(largest(np.log(sizes[sizes > 0])) <= np.log(MATERIAL_CHANGE))

    def differs_from(self, other: "Scaling") -> bool:
        """Whether changing from one to the other is worth a fresh start."""
        ratios = np.append(self.units / other.units, self.weights / other.weights)
        return bool(max(ratios.max(), 1 / ratios.min()) > MATERIAL_CHANGE)
