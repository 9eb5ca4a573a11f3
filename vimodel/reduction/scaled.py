"""The lifted problem in one set of units."""

from collections.abc import Iterator

from vimodel_backends.linalg.matrices import Matrix, Vector
from vimodel_backends.memo import Memo

from ..iterate import Iterate
from .evaluation import Evaluator
from .scaling import Scaling


class ScaledProblem:
    """Its vectors are scaled. ``last_jacobian`` is the last finite one, at first that at ``start``.

    ``start`` is given in the user's units.
    """

    def __init__(self, evaluator: Evaluator, scaling: Scaling, start: Vector) -> None:
        self.evaluator, self.scaling, self.lifted = evaluator, scaling, evaluator.lifted
        self.region, self.affine = scaling.region(self.lifted.region), self.lifted.affine
        self._jacobians, self._first = Memo(), start / scaling.units
        self.last_jacobian = self._jacobians.get(lambda: self._scaled(start), self._first)

    def scaled(self, at: Iterate) -> Iterate:
        """An iterate of the user's in these units."""
        units, weights = self.scaling.units, self.scaling.weights
        gap = at.gap * self.scaling.gain
        return Iterate(at.point / units, at.value * weights, at.normal * weights, gap)

    def unscaled(self, at: Iterate) -> Iterate:
        """An iterate in the user's units."""
        units, weights = self.scaling.units, self.scaling.weights
        gap = at.gap / self.scaling.gain
        return Iterate(at.point * units, at.value / weights, at.normal / weights, gap)

    def value(self, point: Vector) -> Vector | None:
        """The scaled operator, or None where it is not finite."""
        value = self.evaluator.value(point * self.scaling.units)
        return None if value is None else value * self.scaling.weights

    def jacobian(self, point: Vector) -> Matrix:
        """The scaled Jacobian, or None where it is not finite."""
        if self.affine:
            return self.last_jacobian
        jacobian = self._jacobians.get(lambda: self._scaled(point * self.scaling.units), point)
        if jacobian is not None:
            self.last_jacobian = jacobian
        return jacobian

    def nearest(self, point: Vector, normal: Vector) -> Iterate | None:
        """The exact pair nearest to a point and a normal, or None if F is not finite there."""
        point, normal = self.region.pair(point, normal)
        value = self.value(point)
        if value is None:
            return None
        return Iterate(point, value, self.region.best_normal(point, value, normal))

    def snapped(self, at: Iterate) -> Iterator[Iterate]:
        """Exact pairs near an iterate, in the user's units.

        An interior point goes to the bounds that its normal presses on. Then it is tried as it
        is, since the answer of an operator such as log x lies inside.
        """
        for normal in (at.normal, 0 * at.normal)[: 2 if at.gap else 1]:
            point, normal = self.region.pair(at.point, normal)
            if pair := self.evaluator.pair(
                point * self.scaling.units, normal / self.scaling.weights
            ):
                yield pair

    def _scaled(self, unscaled_point: Vector) -> Matrix:
        jacobian = self.evaluator.jacobian(unscaled_point)
        return None if jacobian is None else self.scaling.jacobian(jacobian)
