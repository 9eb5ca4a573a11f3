"""An answer's response to a small change of its model, by the implicit function theorem."""

from functools import cached_property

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
from vimodel_backends.linalg.splitting import Splitting
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.rigid import Rigid
from vimodel_backends.work import Work

from ..diagnosis.messages import NAMED
from ..driver.outcome import Outcome
from ..errors import ModelError
from ..polish.terms import FEWEST_DIGITS, ROUNDINGS
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.scaling.equilibration import face_scaling
from ..reduction.scaling.problem import ScaledProblem
from ..reduction.tangents import Tangents
from ..result import Stats
from .affine import solve_affine

# A share of a vector below this is no evidence. A cone's one-sided slope is taken over this share.
NEGLIGIBLE = 1e-6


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
        lifted, pair, scaling = outcome.lifted, outcome.pair, outcome.scaling
        self._lifted, self._work = lifted, Work(dense_limit=dense_limit, cache=outcome.cache)
        evaluator = Evaluator(lifted, Stats(), self._work, careful=True)
        if (jacobian := evaluator.jacobian(pair.point)) is None or is_matrix_free(jacobian):
            why = evaluator.trouble or "it is matrix-free. Give a sparse jac or jac_sparsity"
            raise ModelError(f"Derivatives need the Jacobian as a finite matrix, but {why}.")
        scaling = scaling.following(jacobian) if scaling and not lifted.affine else scaling
        if not scaling or lifted.region.cones or not (lifted.affine or scaling.suits(jacobian)):
            scaling = face_scaling(evaluator, pair)
        problem = ScaledProblem(evaluator, scaling, pair.point)
        self._units, self._weights = scaling.units, scaling.weights
        self._region, self._at = region, at = problem.region, problem.scaled(pair)
        self._jacobian = problem.last_jacobian
        # A distance or a force is zero if the answer's error could account for it.
        error = np.nan_to_num(outcome.error / self._units, nan=largest(at.force), posinf=1.0)
        near = 10 * error + ROUNDINGS * EPS * np.abs(at.point)
        faint = np.minimum(times(magnitudes(self._jacobian), near), 10 * near.max())
        faint += ROUNDINGS * (EPS * times(magnitudes(self._jacobian), np.abs(at.point)))
        self._zero = region.level(near + faint)
        below, above = at.point - region.lower <= near, region.upper - at.point <= near
        self._weak = (below != above) & (np.abs(at.normal) <= faint + np.abs(at.force))
        self._held = (below | above) & ~self._weak
        upper = np.where(below != above, above, at.normal > 0)
        self._side, outside = 2.0 * upper - 1, at.point + at.normal * ~(below | above)
        is_shut = self._weak & _level_beside(lifted, pair.point, self._units * (near + NEGLIGIBLE))
        self._curvature = face.exact_curvature(region, outside, self._held | is_shut)
        self._rigid = Rigid(region, outside, self._curvature) if region.cones else None
        self._is_rough = False
        self._flattest = largest(self._zero) / (largest(outside) or 1.0) * bool(pair.gap)
        self._solvers: dict[tuple[bool, bool], Splitting] = {}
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
        """A warning, if cones have left a response since the last call with under three digits."""
        rough, self._is_rough = self._is_rough, False
        cause = "a cone is degenerate, or its entries differ vastly"
        return [f"This derivative cannot be trusted: {cause}."] * rough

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
        plain = self._solver(False, False).solve_fully(slope)[0]
        size = max(map(largest, (slope, plain, np.clip(0.0, lower, upper)))) / NEGLIGIBLE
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

    @cached_property
    def _mirrored(self) -> Matrix:
        return transposed(self._jacobian)

    def _constraint_name(self, entry: int) -> str:
        if entry < self._lifted.primal:
            return self._lifted.bound_name(entry, self._side[entry])
        return self._lifted.name(entry)

    def _response(self, step: Vector, push: Vector) -> Vector:
        return self._maps.response(step, -(times(self._jacobian, step) + push))

    def _solution(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector]:
        solver = self._solver(mirrored, many)
        solution, left = solver.solve_fully(rhs)
        if self._rigid and left.any():
            self._is_rough = True
        elif self._rigid:
            jacobian = self._mirrored if mirrored else self._jacobian
            solution, rest = self._rigid.corrected(jacobian, solver, rhs, solution, NEGLIGIBLE**2)
            off = largest(solver.solve(rest, NEGLIGIBLE * largest(rest))[0])
            self._is_rough |= not off <= FEWEST_DIGITS * largest(solution)
        return solution, left

    def _solver(self, mirrored: bool, many: bool) -> Splitting:
        if (mirrored, many) not in self._solvers:
            system = NewtonSystem(self._work, self._units, many or bool(self._region.cones))
            jacobian = self._mirrored if mirrored else self._jacobian
            solver = face.factorised(jacobian, self._curvature, system, self._flattest)
            self._solvers[mirrored, many] = solver
        return self._solvers[mirrored, many]

    def _null_vector(self, mirrored: bool, many: bool) -> Vector:
        """A generic vector of the null space. A matrix is as singular as its transpose."""
        regular = any(solver.null_vector is None for solver in self._solvers.values())
        null = None if regular else self._solver(mirrored, many).null_vector
        return np.zeros(self._region.size) if null is None else null
