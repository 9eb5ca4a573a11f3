"""An answer's response to a small change of its model, by the implicit function theorem."""

import numpy as np

from vimodel_backends import face
from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    probe,
    times,
    transposed,
)
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..diagnosis.messages import NAMED
from ..driver.outcome import Outcome
from ..errors import ModelError
from ..polish.terms import ROUNDINGS
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.scaling.equilibration import face_scaling
from ..reduction.scaling.factors import Scaling
from ..reduction.scaling.problem import ScaledProblem
from ..reduction.tangents import Tangents
from ..result import Stats
from .affine import solve_affine
from .face_solves import NEGLIGIBLE, ByFactors, ByProducts


def _usable_jacobian(evaluator: Evaluator, point: Vector) -> Matrix:
    """A finite matrix, or products with it and with its transpose."""
    if (jacobian := evaluator.jacobian(point)) is None:
        raise ModelError(
            f"Derivatives need the Jacobian as a finite matrix, but {evaluator.trouble}."
        )
    if is_matrix_free(jacobian):
        try:
            jacobian.rmatvec(probe(point.size))
        except NotImplementedError:
            raise ModelError(
                "Derivatives need the Jacobian's transpose, but it is matrix-free and has none. "
                "Give jac_sparsity, or a jac that is sparse or has an rmatvec."
            ) from None
    return jacobian


def _scaling(outcome: Outcome, evaluator: Evaluator, jacobian: Matrix) -> Scaling:
    """That of the run if it suits the answer's face, and otherwise a new one."""
    lifted, scaling = outcome.lifted, outcome.scaling
    if scaling and not lifted.region.cones and not is_matrix_free(jacobian):
        if lifted.affine:
            return scaling
        if (scaling := scaling.following(jacobian)).suits(jacobian):
            return scaling
    return face_scaling(evaluator, outcome.pair)


def _terms(jacobian: Matrix, sizes: Vector) -> Vector:
    """|F′| · sizes. Without a matrix, mixed signs keep the terms from cancelling."""
    if not is_matrix_free(jacobian):
        return times(magnitudes(jacobian), sizes)
    return np.abs([jacobian @ (sizes * probe(sizes.size, seed)) for seed in range(2)]).sum(axis=0)


def _level_beside(lifted: Lifted, point: Vector, distance: Vector) -> Mask:
    """The kinks that are level on one side of a point. Kinks that meet must take the same side."""
    if lifted.model.kinks is None:
        return lifted.is_kink
    aside = point + distance * np.abs(probe(point.size)) * lifted.is_declared
    completed = lifted.model.kinks.completed(aside)
    return lifted.is_kink & (
        (completed == lifted.region.lower) | (completed == lifted.region.upper)
    )


class Linearised:
    """A lifted problem around its answer. A bound with a zero multiplier counts as absent.

    Where the answer is not unique, a response is the least one in equilibrated units.
    """

    def __init__(self, outcome: Outcome, dense_limit: float) -> None:
        lifted, pair = outcome.lifted, outcome.pair
        self._lifted, work = lifted, Work(dense_limit=dense_limit, cache=outcome.cache)
        evaluator = Evaluator(lifted, Stats(), work, careful=True)
        scaling = _scaling(outcome, evaluator, _usable_jacobian(evaluator, pair.point))
        problem = ScaledProblem(evaluator, scaling, pair.point)
        self._units, self._weights = scaling.units, scaling.weights
        self._region, self._at = region, at = problem.region, problem.scaled(pair)
        self._jacobian, self._mirrored = problem.last_jacobian, transposed(problem.last_jacobian)
        # A distance or a force is zero if the answer's error could account for it.
        error = np.nan_to_num(outcome.error / self._units, nan=largest(at.force), posinf=1.0)
        near = 10 * error + ROUNDINGS * EPS * np.abs(at.point)
        faint = np.minimum(_terms(self._jacobian, near), 10 * near.max())
        faint += ROUNDINGS * (EPS * _terms(self._jacobian, np.abs(at.point)))
        self._zero = region.level(near + faint)
        below, above = at.point - region.lower <= near, region.upper - at.point <= near
        self._weak = (below != above) & (np.abs(at.normal) <= faint + np.abs(at.force))
        self._held = (below | above) & ~self._weak
        upper = np.where(below != above, above, at.normal > 0)
        self._side, outside = 2.0 * upper - 1, at.point + at.normal * ~(below | above)
        is_shut = self._weak & _level_beside(lifted, pair.point, self._units * (near + NEGLIGIBLE))
        curvature = face.exact_curvature(region, outside, self._held | is_shut)
        jacobians = self._jacobian, self._mirrored
        self._solves: ByFactors | ByProducts
        if is_matrix_free(self._jacobian):
            self._solves = ByProducts(jacobians, region, outside, curvature, work)
        else:
            flattest = largest(self._zero) / (largest(outside) or 1.0) * bool(pair.gap)
            self._solves = ByFactors(
                jacobians, region, outside, curvature, work, self._units, flattest
            )
        self._is_rough = False
        carrying, self._pressed = lifted.carrying(self._side * (below | above))
        self._maps = Tangents(lifted, scaling, carrying)

    def kinks(self, moving: Mask) -> list[str]:
        """The places where a response may differ on the two sides, if these constraints move."""
        lifted, bounds = self._lifted, self._lifted.layout.bounds
        columns, given = bounds.columns[self._pressed], lifted.model.region
        declared = np.where(self._side[: lifted.primal] > 0, given.upper, given.lower)
        stated = np.bincount(columns, minlength=lifted.primal)[columns]
        stated += declared[columns] == lifted.limits[self._pressed]
        tied = columns[(stated > 1) & moving[bounds.rows[self._pressed]]]
        outside = self._at.point + self._at.normal
        near = 10 * self._zero + NEGLIGIBLE**2 * self._region.level(np.abs(outside))
        entries = np.concatenate(
            [np.flatnonzero(self._weak), tied, self._region.kinks(outside, near)]
        )
        return [self._constraint_name(entry) for entry in entries[: NAMED + 1].tolist()]

    def forward(self, change: Vector, many: bool = False) -> tuple[Vector, bool]:
        """The response to a change, and whether there is one. With ``many``, more will follow."""
        push, shift = self._maps.lift(change)
        step, left = self._solution(times(self._jacobian, shift) - push, False, many)
        return self._response(step - shift, push), not left.any()

    def reverse(self, weights: Vector, many: bool = False) -> tuple[Vector, Vector]:
        """The weights on a change that give a weighted response, and what is not unique in that."""
        on_normal = self._maps.normals.T @ weights / self._weights
        on_step = self._maps.steps.T @ weights * self._units - self._mirrored @ on_normal
        adjoint, left = self._solution(on_step, True, many)
        return self._maps.unlift(-adjoint - on_normal, self._mirrored @ adjoint - on_step), left

    def doubts(self) -> list[str]:
        """A warning, if a response since the last call may have under three digits."""
        rough, self._is_rough = self._is_rough, False
        return [f"This derivative cannot be trusted: {self._solves.DOUBT}."] * rough

    def arbitrary(self, many: bool = False) -> Mask:
        """Which entries of a response are not unique."""
        null = self._null_vector(False, many)
        moves = np.abs(null) > NEGLIGIBLE
        pushes = np.abs(times(self._jacobian, null)) > NEGLIGIBLE
        return self._maps.steps @ (1.0 * moves) + abs(self._maps.normals) @ (1.0 * pushes) > 0

    def drift(self, many: bool = False) -> Vector:
        """A generic response to no change, along which the answer is not unique, or else zero."""
        null = self._null_vector(False, many)
        return self._response(null, np.zeros(null.size))

    def obstruction(self, many: bool = False) -> Vector:
        """A vector to which every change that has a response is orthogonal."""
        null = self._null_vector(True, many)
        shifts = self._mirrored @ null
        return self._maps.unlift(*(part * (np.abs(part) > NEGLIGIBLE) for part in (null, -shifts)))

    def one_sided(self, change: Vector) -> tuple[Vector, bool]:
        """The response at a kink, and whether there is one.

        It answers the linearised VI with the origin moved to the answer, where a bound that is not
        touched is absent, and a force is infinite beside the change. If that has no answer, more
        constraints meet than are needed, and their forces must be finite so that they can shift.
        """
        lifted, region, at = self._lifted, self._region, self._at
        bounds, (push, shift) = lifted.layout.bounds, self._maps.lift(change)
        shift[bounds.columns] = 0.0  # bounds move by themselves, since the tightest may change
        rates = -change[lifted.primal + bounds.rows] / bounds.coefficients
        lower, upper = (side / self._units for side in lifted.box_rates(rates, self._touched))
        slope = push - times(self._jacobian, shift)
        if (lower > upper).any():
            return np.zeros(change.size), False
        plain = self._solves.size_of_solution(slope)
        size = max(largest(slope), plain, largest(np.clip(0.0, lower, upper))) / NEGLIGIBLE
        coned, gains = region.in_cones, np.zeros(region.size)
        for own in (cone.indices for cone in region.cones):
            sizes = np.abs(at.point + at.normal)[own].max(axis=1, keepdims=True)
            gains[own] = np.where(sizes > self._zero[own], size / sizes, 0.0)
        lower[coned], upper[coned] = -np.inf, np.inf
        box = np.where(self._held, np.where(self._side > 0, upper, lower), [lower, upper])
        step, solved = self._magnified(slope, box, gains * at.point, gains * at.normal)
        if not solved:
            forces = np.where(lifted.in_x, at.normal * (self._held | coned), at.point)
            gain, in_x = size / (largest(forces) or 1.0), lifted.in_x
            # Multipliers keep their signs, and those of slack constraints stay at zero.
            signs = region.lower, np.where(self._held, 0.0, np.inf)
            box = np.where(in_x, [lower, upper], signs)
            origin, normal = at.point * (coned | ~in_x), at.normal * (coned | in_x & self._held)
            step, solved = self._magnified(slope, box, gain * origin, gain * normal)
        return self._response(step - shift, push), solved

    def _magnified(
        self, slope: Vector, box: Vector, origin: Vector, normal: Vector
    ) -> tuple[Vector, bool]:
        """The step from a pair that is magnified until the change is small beside it.

        Its own error, and any jump of its forces, cancel between two sizes of the change.
        """
        points, solved = [origin], True
        for share in (1.0, 2.0)[: 2 if origin.any() or normal.any() else 1]:
            region = Region(share * box[0], share * box[1], self._region.cones)
            value = share * slope - normal
            outcome = solve_affine(self._jacobian, origin, value, region, points[-1])
            points.append(outcome.pair.point)
            solved &= outcome.result.success
        return points[-1] - points[-2], solved

    @property
    def _touched(self) -> tuple[Mask, Mask]:
        fixed, touching = self._region.lower == self._region.upper, self._held | self._weak
        return fixed | (touching & (self._side < 0)), fixed | (touching & (self._side > 0))

    def _constraint_name(self, entry: int) -> str:
        if entry < self._lifted.primal:
            return self._lifted.bound_name(entry, self._side[entry])
        return self._lifted.name(entry)

    def _response(self, step: Vector, push: Vector) -> Vector:
        return self._maps.response(step, -(times(self._jacobian, step) + push))

    def _solution(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector]:
        solution, left, is_accurate = self._solves.solve(rhs, mirrored, many)
        self._is_rough |= not is_accurate
        return solution, left

    def _null_vector(self, mirrored: bool, many: bool) -> Vector:
        null = self._solves.null_vector(mirrored, many)
        return np.zeros(self._region.size) if null is None else null
