"""The lifted problem in one scaling."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import Matrix, Vector, norm, times
from vimodel_backends.memo import Memo

from ..evaluation import Evaluator
from ..iterate import Iterate
from .factors import Scaling

# A start in a cone that a projected step moves by less than this share keeps that step's normal.
AT_THE_ANSWER = 1e-8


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
        """The complementary point nearest to a point and a normal, if F is finite there."""
        point, normal = self.region.pair(point, normal)
        value = self.value(point)
        if value is None:
            return None
        return Iterate(point, value, self.region.best_normal(point, value, normal))

    def first_iterate(self, start: Iterate) -> Iterate:
        """The start in this scaling, with the best normal that it has."""
        point, weights = self._first, self.scaling.weights
        value, normal = start.value * weights, start.normal * weights
        if self.region.cones and not normal.any():
            nearby, opposing = self.region.pair(point, -value)
            if norm(nearby - point) <= AT_THE_ANSWER * norm(point):
                normal = opposing
        return Iterate(point, value, self.region.best_normal(point, value, normal))

    def visit(self, answer: Answer, pull: Vector | None = None) -> Iterate | None:
        """A backend's answer with its value of F, or None if that is not finite."""
        if (value := self.value(answer.point)) is None:
            return None
        normal = answer.normal
        if not (pull is None or answer.gap or self.affine):
            normal = self.region.best_normal(answer.point, value + pull, normal)
        return Iterate(answer.point, value, normal, answer.gap)

    def natural_residual(self, at: Iterate) -> float:
        """‖y − Π(y − F(y))‖, which unlike ‖F + ν‖ is continuous."""
        return norm(at.value + self.region.pair(at.point, -at.value)[1])

    def linearisation_error(self, at: Iterate, other: Iterate) -> Vector:
        """F(z) − F(y) − F′(y)(z − y)."""
        if self.affine:
            return np.zeros_like(at.point)
        return other.value - at.value - times(self.jacobian(at.point), other.point - at.point)

    def lipschitz(self, given: float) -> float:
        """A Lipschitz constant of F′ in the user's units, converted to this scaling."""
        largest_unit = float(self.scaling.units[: self.lifted.primal].max())
        return given * self.scaling.gain * largest_unit**3

    def unscaled_x(self, at: Iterate) -> Vector:
        """An iterate's x in the user's units."""
        return (at.point * self.scaling.units)[: self.lifted.primal]

    def without_gap(self, at: Iterate) -> Iterate:
        """The same point with a true normal. It needs no evaluation."""
        if not at.gap:
            return at
        normal = self.region.best_normal(at.point, at.value, 0 * at.normal)
        return Iterate(at.point, at.value, normal)

    def best_snapped(self, at: Iterate) -> Iterate | None:
        """Of the points that ``snapped`` gives, the one with the least scaled residual."""
        weights = self.scaling.weights
        return min(self.snapped(at), key=lambda pair: norm(pair.force * weights), default=None)

    def snapped(self, at: Iterate) -> Iterator[Iterate]:
        """Complementary points near an iterate, in the user's units.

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
