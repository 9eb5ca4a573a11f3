"""Equilibration: units in which the Jacobian, the unknowns and the operator are all near 1."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    norm,
    probe,
    row_maxima,
    scaled,
    transposed,
)
from vimodel_backends.region import Region

from .lifting import Lifted
from .model import Memo
from .sums import corner_sum

RUIZ_PASSES = 12
# Units are powers of two, so balancing beyond a factor of this is lost anyway.
BALANCED = 2.0
# New units are worth a fresh start only if some unit moves by more than this factor.
MATERIAL_CHANGE = 16.0
# Data this far below its neighbours is taken for rounding noise, not for a scale.
NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Scaling:
    """u = units · z and F̂(z) = gain · units · F(u), which is monotone when F is.

    All factors are powers of two, so going there and back changes no digit.
    """

    units: Vector
    gain: float

    @staticmethod
    def identity(size: int) -> "Scaling":
        """The scaling that changes nothing."""
        return Scaling(np.ones(size), 1.0)

    @cached_property
    def weights(self) -> Vector:
        """The factors on the operator and on normals."""
        return self.gain * self.units

    @cached_property
    def _memos(self) -> tuple[Memo, Memo]:
        return Memo(), Memo()

    def jacobian(self, jacobian: Matrix, constant: bool) -> Matrix:
        """The Jacobian in these units. A constant one is scaled only once."""
        if self.gain == 1 and (self.units == 1).all():
            return jacobian
        if not constant:
            return scaled(jacobian, self.weights, self.units)
        return self._memos[0].get(lambda: scaled(jacobian, self.weights, self.units), jacobian)

    def region(self, region: Region) -> Region:
        """The region in these units."""
        return self._memos[1].get(lambda: region.scaled(self.units), region)

    def differs_from(self, other: "Scaling") -> bool:
        """Whether changing from one to the other is worth a fresh start."""
        ratios = np.append(self.units / other.units, self.weights / other.weights)
        return bool(max(ratios.max(), 1 / ratios.min()) > MATERIAL_CHANGE)


def equilibrate(lifted: Lifted, point: Vector, value: Vector, jacobian: Matrix) -> Scaling:
    """Ruiz's method, with one factor for row i and column i and one factor per cone.

    It starts from unit constraint rows and a unit F′, so the result does not depend on the units
    of F or of any row. Two degrees of freedom remain, which set the sizes of x and of the forces.
    """
    primal, region = np.arange(lifted.size) < lifted.primal, lifted.region
    if is_matrix_free(jacobian):
        jacobian = _stand_in(lifted, point, jacobian)
    entries = magnitudes(jacobian)
    mirrored = transposed(entries)

    def maxima(weights: Vector) -> Vector:
        return region.level(np.maximum(row_maxima(entries, weights), row_maxima(mirrored, weights)))

    reach = maxima(1.0 * primal)
    slope = _geometric_mean(reach[primal])
    root = math.sqrt(slope or 1.0)
    factors = np.where(primal, 1 / root, root / np.where(reach > 0, reach, 1.0))
    for step in range(RUIZ_PASSES):
        unlifted = not step and lifted.size == lifted.primal
        sizes = factors * (reach / root if unlifted else maxima(factors))
        sizes[sizes == 0] = 1.0
        if max(sizes.max(), 1 / sizes.min()) <= BALANCED:
            break
        factors /= np.sqrt(sizes)

    extent, force = _extent_and_force(lifted, point, value, factors)
    if extent and force and (force > extent or not slope):
        # Forces dwarf what F′ can produce, as in a linear program: trade F′ for balance.
        trade = math.sqrt(force / extent)
        factors *= np.where(primal, 1 / trade, trade)
        extent = force = math.sqrt(extent * force)
    size = _power_of_two(np.array(max(extent, force) or 1.0))
    return Scaling(_power_of_two(factors) * size, float(size**-2))


def _extent_and_force(
    lifted: Lifted, point: Vector, value: Vector, factors: Vector
) -> tuple[float, float]:
    """The typical size of x and of the forces on it, in the units of ``factors``; 0 if unknown."""
    primal, region = lifted.primal, lifted.region
    place, pushes = point / factors, value * factors
    violations = np.where((region.lower == 0) & (pushes > 0), 0.0, pushes)[primal:]
    extent = max(_typical(place[:primal]), _typical(violations))
    # A start at zero that is feasible, up to noise in the data, leaves only the room around it.
    room = np.abs(np.append(region.lower / factors, region.upper / factors))
    room = np.append(room[np.isfinite(room)], np.abs(pushes[primal:]))
    room = room[room > NOISE * largest(room)]
    if room.size and extent <= NOISE * (median := float(np.median(room))):
        # Bounds beyond the reach of a Newton step say nothing about x.
        extent = median if lifted.size > primal or median < _typical(pushes) else extent
    return extent, max(_typical(pushes[:primal]), _typical(place[primal:]))


def _stand_in(lifted: Lifted, point: Vector, jacobian: Matrix) -> Matrix:
    """A matrix like F̃′, with a multiple of the identity in place of a matrix-free F′."""
    direction = np.append(probe(lifted.primal), np.zeros(lifted.size - lifted.primal))
    slope = norm((jacobian @ direction)[: lifted.primal]) / norm(direction)
    identity = sp.eye_array(lifted.primal, format="csr") * (slope if math.isfinite(slope) else 1.0)
    return corner_sum(identity, lifted.constraint_jacobian(point))


def _typical(values: Vector) -> float:
    """The root mean square of the nonzero entries."""
    return norm(values) / math.sqrt(max(np.count_nonzero(values), 1))


def _geometric_mean(values: Vector) -> float:
    return float(np.exp(np.log(values[values > 0]).mean())) if values.any() else 0.0


def _power_of_two(values: Vector) -> Vector:
    return np.exp2(np.clip(np.round(np.log2(values)), -500, 500))
