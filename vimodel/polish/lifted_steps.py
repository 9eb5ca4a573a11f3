"""One lifted problem in the form that active-set steps take, with a solver for its faces."""

from functools import partial
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.face import SHIFTS
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.dense import with_coupling
from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Mask,
    Matrix,
    Vector,
    is_matrix_free,
    to_dense,
)
from vimodel_backends.linalg.stacks import DenseFace, Flags
from vimodel_backends.linalg.system import SINGLE_PRECISION_ORDER, NewtonSystem
from vimodel_backends.memo import Memo

from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.factors import Scaling
from .active_sets import FaceSolver, Guess, Reached, follow


class OverBox:
    """Implements ``Stack``. What is not finite, or not a matrix, ends the steps."""

    def __init__(self, evaluator: Evaluator, is_dense: bool) -> None:
        self._evaluator, self._lifted, self._is_dense = evaluator, evaluator.lifted, is_dense
        self.affine = self._lifted.has_constant_jacobian
        self._constant: Matrix = None
        self._pairs = Memo()

    def guess(self, pair: Iterate) -> Guess:
        """A pair's point, on the bounds that its normal presses on. Those may have moved."""
        region = self._lifted.region
        guess = Guess.pressed(pair.point, -pair.normal, region.lower, region.upper)
        # The same object keeps the Jacobian that has been taken there.
        return guess._replace(point=pair.point) if (guess.point == pair.point).all() else guess

    def pair(self, point: Vector) -> Iterate:
        """The primal-dual point that an unknown stands for, in the user's units."""
        if (pair := self._finite_pair(point)) is None:
            raise SubproblemError("the operator is not finite")
        return pair

    def error(self, point: Vector, error: Vector) -> Vector:
        """That of the pair's point, given that of the unknown."""
        return error

    def value(self, point: Vector) -> Vector:
        pair = self._finite_pair(point)
        return pair.value if pair else point * np.nan

    def jacobian(self, point: Vector) -> Matrix:
        if self._constant is not None:
            return self._constant
        jacobian = self._evaluator.jacobian(point)
        if jacobian is None or is_matrix_free(jacobian):
            raise SubproblemError("the Jacobian is not a finite matrix")
        if self._is_dense and not isinstance(jacobian, np.ndarray):
            memo = self._evaluator.work.cache.setdefault("dense jacobian", Memo())
            jacobian = memo.get(partial(to_dense, jacobian), jacobian)
        if self._lifted.has_constant_jacobian:
            self._constant = jacobian
        return jacobian

    def magnitudes(self, jacobian: Matrix) -> Matrix:
        return np.abs(jacobian) if self._is_dense else self._lifted.magnitudes(jacobian)

    def _finite_pair(self, point: Vector) -> Iterate | None:
        return self._pairs.get(lambda: self._evaluator.pair(*self._split(point)), point)

    def _split(self, point: Vector) -> tuple[Vector, Vector]:
        return point, point


class InCones(OverBox):
    """Robinson's normal map v ↦ F(Π(v)) + v − Π(v), in a scaling. Π projects on the cones alone."""

    def __init__(self, evaluator: Evaluator, scaling: Scaling) -> None:
        super().__init__(evaluator, is_dense=True)
        self.affine, self._scaling = False, scaling
        self._region = scaling.region(self._lifted.region)

    def guess(self, pair: Iterate) -> Guess:
        region, is_coned = self._region, self._region.in_cones
        normal = pair.normal * self._scaling.weights
        outside = pair.point / self._scaling.units + normal * is_coned
        lower = np.where(is_coned, -np.inf, region.lower)
        return Guess.pressed(outside, -normal, lower, np.where(is_coned, np.inf, region.upper))

    def error(self, point: Vector, error: Vector) -> Vector:
        is_at_tip = self._region.in_cones & (
            self._region.level(np.abs(self.pair(point).point)) == 0
        )
        return self._region.level(error) * self._scaling.units * ~is_at_tip

    def value(self, point: Vector) -> Vector:
        pair = self.pair(point)
        return (pair.value + pair.normal * self._region.in_cones) * self._scaling.weights

    def jacobian(self, point: Vector) -> Matrix:
        slopes = self._scaling.jacobian(super().jacobian(self.pair(point).point))
        parts = Curvature(np.zeros(point.size))
        for cone in self._region.cones:
            cone.add_slopes(point[cone.indices], lambda slope: 1 - slope.clip(0, 1), parts)
        rigid = with_coupling(np.diag(parts.diagonal), parts)
        for part in parts.congruences:
            for column, unit in enumerate(np.eye(part.indices.shape[1])):
                units = np.broadcast_to(unit, part.indices.shape)
                image = part.unrotated(part.weights * part.rotated(units))
                rigid[part.indices, part.indices[:, [column]]] += image
        return slopes - slopes @ rigid + rigid

    def _split(self, point: Vector) -> tuple[Vector, Vector]:
        if not np.isfinite(point).all():
            raise SubproblemError("the face is singular")
        inside, normal = point.copy(), np.zeros(point.size)
        for cone in self._region.cones:
            inside[cone.indices], normal[cone.indices] = cone.split(point[cone.indices])
        return inside * self._scaling.units, normal / self._scaling.weights


class ScaledFace:
    """Implements ``FaceSolver`` for one matrix of any form, by a system's factors."""

    def __init__(self, system: NewtonSystem, scaling: Scaling, shift: float = SHIFTS[0]) -> None:
        self._system, self._scaling, self._shift = system, scaling, min(system.shift, shift)

    def factor(self, jacobian: Matrix, held: Mask, among: Flags = None) -> None:
        curvature = Curvature(np.where(held, np.inf, 0.0))
        self._system.factor(self._scaling.jacobian(jacobian), self._shift, curvature)
        if self._system.iterates:
            raise SubproblemError("the system has no factors")

    def select(self, among: Flags) -> None:
        pass

    def solve(self, rhs: Vector) -> Vector:
        """Several rows are a verdict's samples. It checks them, and needs only a few digits."""
        scaled, substituted = rhs * self._scaling.weights, self._system.substituted
        if rhs.ndim == 1:
            return self._scaling.units * substituted(scaled, twice=True)
        is_shifted = self._shift > SHIFTS[0]
        return self._scaling.units * np.array([substituted(row, is_shifted) for row in scaled])


class Steps(NamedTuple):
    """Steps that have been taken, with the factors of the last."""

    stack: OverBox
    solver: FaceSolver
    reached: Reached

    @staticmethod
    def of(stack: OverBox, solver: FaceSolver, guess: Guess, is_near: bool = True) -> "Steps":
        """Those from a guess."""
        return Steps(stack, solver, follow(stack, solver, guess, is_near))

    @staticmethod
    def none(stack: OverBox, solver: FaceSolver, guess: Guess) -> "Steps":
        """Only the factors, at a point that is to stay."""
        solver.factor(jacobian := stack.jacobian(guess.point), guess.held)
        return Steps(stack, solver, Reached(guess, stack.value(guess.point), jacobian, np.True_))


def is_small(evaluator: Evaluator) -> bool:
    """Whether plain LAPACK is the quickest way to solve on its faces, by the last Jacobian."""
    jacobian, size = evaluator.last_jacobian, evaluator.lifted.size
    if isinstance(jacobian, np.ndarray):
        return size < SINGLE_PRECISION_ORDER
    return size <= SMALL_ORDER and not is_matrix_free(jacobian)


def dense_face(evaluator: Evaluator) -> DenseFace:
    """The solver of a small problem, whose factors last from one solve to the next."""
    cache = evaluator.work.cache
    if "dense face" not in cache:
        cache["dense face"] = DenseFace(evaluator.work)
    return cache["dense face"]


def small_steps(evaluator: Evaluator, pair: Iterate) -> Steps | None:
    """Those from a near answer over a box, if the problem is small."""
    if not is_small(evaluator):
        return None
    stack = OverBox(evaluator, is_dense=True)
    return Steps.of(stack, dense_face(evaluator), stack.guess(pair))
