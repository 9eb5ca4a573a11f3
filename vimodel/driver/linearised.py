"""An answer's response to a small change of its model, by the implicit function theorem.

A *change* lists that of F with the constraints' forces, and then that of each constraint's excess,
both at the fixed answer. A *response* lists that of x, and then that of each multiplier.
"""

import itertools
from dataclasses import astuple
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    norm,
    probe,
    times,
    transposed,
)
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..errors import ModelError
from ..options import Options
from ..reduction.evaluation import Evaluator
from ..reduction.model import Model, Rows
from ..reduction.scaled import ScaledProblem
from ..reduction.units import units_at
from ..result import Stats
from ..verdict.diagnosis import NAMED
from .ray_search import PlainField
from .session import Outcome, Session

# A distance or a force is zero within this many residuals of the answer, and within these limits.
RESIDUALS, ZERO_LIMITS = 1e3, (1e-10, 1e-6)
# Solves aim at the first relative error. A share of a vector below the second is no evidence.
ACCURACY, NEGLIGIBLE = 1e-8, 1e-6
# Singular systems are solved by proximal steps. After so many, the next shift is taken. What one
# step changes by less than the last share lies in the null space.
PROXIMAL_STEPS, SHIFTS, STILL = 6, (1e-7, 1e-10, 1e-13), 1e-6
# A projection has a kink if its slopes to both sides differ by this share.
BENT = 1e-2
# A one-sided derivative compares the linearised problem at changes of this size and twice it.
SMALL_CHANGE = 1e-6


class Linearised:
    """A lifted problem around its answer. A bound with a zero multiplier counts as absent.

    Where the answer is not unique, a response is the least one in equilibrated units.
    """

    def __init__(self, outcome: Outcome, dense_limit: float) -> None:
        lifted, pair, scaling = outcome.lifted, outcome.pair, outcome.scaling
        self._lifted, self._work = lifted, Work(dense_limit=dense_limit, cache=outcome.cache)
        evaluator = Evaluator(lifted, Stats(), self._work)
        if (jacobian := evaluator.jacobian(pair.point)) is None or is_matrix_free(jacobian):
            why = evaluator.trouble or "it is matrix-free. Give a sparse jac or jac_sparsity"
            raise ModelError(f"Derivatives need the Jacobian as a finite matrix, but {why}.")
        scaling = scaling or units_at(evaluator, pair, local=True)
        problem = ScaledProblem(evaluator, scaling, pair.point)
        self._units, self._weights = scaling.units, scaling.weights
        self._region, self._at = region, at = problem.region, problem.scaled(pair)
        self._jacobian, self._size = problem.last_jacobian, max(largest(at.point), 1.0)
        error = RESIDUALS * (largest(at.force) + at.gap) / self._size
        self._zero = zero = self._size * float(np.clip(error, *ZERO_LIMITS))
        below, above = at.point - region.lower <= zero, region.upper - at.point <= zero
        self._weak = (below != above) & (np.abs(at.normal) <= zero)
        held = (below | above) & ~self._weak
        upper = np.where(below != above, above, at.normal > 0)
        self._side, outside = 2.0 * upper - 1, at.point + at.normal * ~(below | above)
        self._curvature = region.projection_curvature(outside)
        self._curvature.diagonal[held] = np.inf
        self._free, self._level = ~held, 0
        self._systems: dict[tuple[bool, bool], NewtonSystem] = {}
        self._drifts: dict[bool, Vector] = {}
        self._carrying, self._pressed = lifted.carrying(self._side * (below | above))

    def kinks(self, moving: Mask) -> list[str]:
        """The places where a response may differ on the two sides, if these constraints move."""
        lifted, bounds = self._lifted, self._lifted.layout.bounds
        columns, given = bounds.columns[self._pressed], lifted.model.region
        declared = np.where(self._side[: lifted.primal] > 0, given.upper, given.lower)
        stated = np.bincount(columns, minlength=lifted.primal)[columns]
        stated += declared[columns] == lifted.limits[self._pressed]
        tied = columns[(stated > 1) & moving[bounds.rows[self._pressed]]]
        entries = np.concatenate([np.flatnonzero(self._weak), tied, self._bent_cones()])
        return [self._constraint_name(entry) for entry in entries[: NAMED + 1].tolist()]

    def forward(self, change: Vector, many: bool = False) -> tuple[Vector, bool]:
        """The response to a change, and whether there is one. With ``many``, more will follow."""
        push, shift = self._lift(change)
        step, left = self._solve(times(self._jacobian, shift) - push, False, many)
        return self._response(step - shift, push), not left.any()

    def reverse(self, weights: Vector, many: bool = False) -> tuple[Vector, Vector]:
        """The weights on a change that give a weighted response, and what is not unique in that."""
        on_normal = self._selections[1].T @ weights / self._weights
        on_step = self._selections[0].T @ weights * self._units - self._mirrored @ on_normal
        adjoint, left = self._solve(on_step, True, many)
        return self._unlift(-adjoint - on_normal, self._mirrored @ adjoint - on_step), left

    def arbitrary(self, many: bool = False) -> Mask:
        """Which entries of a response are not unique."""
        drift = self._drift(False, many)
        moves = np.abs(drift) > NEGLIGIBLE
        pushes = np.abs(times(self._jacobian, drift)) > NEGLIGIBLE
        return self._selections[0] @ (1.0 * moves) + abs(self._selections[1]) @ (1.0 * pushes) > 0

    def obstruction(self, many: bool = False) -> Vector:
        """A vector to which every change that has a response is orthogonal."""
        drift = self._drift(True, many)
        shifts = self._mirrored @ drift
        return self._unlift(*(part * (np.abs(part) > NEGLIGIBLE) for part in (drift, -shifts)))

    def one_sided(self, change: Vector) -> tuple[Vector, bool]:
        """The response at a kink, by solving the linearised VI; and whether that was solved."""
        lifted, region, at = self._lifted, self._region, self._at
        bounds = lifted.layout.bounds
        push, shift = self._lift(change)
        moves = change[lifted.primal + bounds.rows] / bounds.coefficients
        size = max(largest(push), largest(shift), largest(moves / self._units[bounds.columns]))
        if not size:
            return np.zeros(change.size), True
        shift[bounds.columns] = 0.0  # bounds move by themselves, since the tightest may change
        slope, length = push - times(self._jacobian, shift), SMALL_CHANGE * self._size / size
        options = Options(tol=NEGLIGIBLE / 10 * SMALL_CHANGE * self._size, max_iter=100)
        points, solved = [at.point], True
        for share in (length, 2 * length):
            lower, upper = (
                side / self._units for side in lifted.box(lifted.limits - share * moves)
            )
            field = _affine(self._jacobian, at.point, share * slope - at.normal)
            model = Model(
                field, points[-1], Region(lower, upper, region.cones), Rows.none(region.size)
            )
            pair = Session(diagnose=False).solve(model, options, np.copy).pair
            points.append(pair.point)
            solved &= pair.residual <= 1e-4 * SMALL_CHANGE * self._size
        return self._response((points[2] - points[1]) / length - shift, push), solved

    @cached_property
    def _mirrored(self) -> Matrix:
        return transposed(self._jacobian)

    @cached_property
    def _selections(self) -> tuple[Matrix, Matrix]:
        """The maps to a response from a step of the lifted point, and from one of its normal."""
        lifted, layout, primal = self._lifted, self._lifted.layout, self._lifted.primal
        smooth = lifted.size - primal - layout.lifted.size
        first = primal + lifted.model.rows.offset.size
        shape = first + smooth, lifted.size
        places = np.concatenate(
            [np.arange(primal), primal + layout.lifted, first + np.arange(smooth)]
        )
        steps = sp.csr_array((np.ones(lifted.size), (places, np.arange(lifted.size))), shape)
        rows, columns, coefficients = (
            np.append(members, bounds[self._carrying])
            for members, bounds in zip(astuple(layout.members), astuple(layout.bounds), strict=True)
        )
        return steps, sp.csr_array((1 / coefficients, (primal + rows, columns)), shape)

    def _constraint_name(self, entry: int) -> str:
        if entry < self._lifted.primal:
            return self._lifted.bound_name(entry, self._side[entry])
        return self._lifted.name(entry)

    def _lift(self, change: Vector) -> tuple[Vector, Vector]:
        """What a change adds to the scaled operator, and by what it shifts the region back."""
        signs, (steps, normals) = np.where(self._lifted.in_x, 1.0, -1.0), self._selections
        return signs * (steps.T @ change) * self._weights, normals.T @ change / self._units

    def _unlift(self, on_push: Vector, on_shift: Vector) -> Vector:
        """The transpose of ``_lift``."""
        signs, (steps, normals) = np.where(self._lifted.in_x, 1.0, -1.0), self._selections
        return steps @ (signs * on_push * self._weights) + normals @ (on_shift / self._units)

    def _response(self, step: Vector, push: Vector) -> Vector:
        normal = -(times(self._jacobian, step) + push) / self._weights
        return self._selections[0] @ (step * self._units) + self._selections[1] @ normal

    def _solve(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector]:
        """The least solution for the part of ``rhs`` that has one, and the other part."""
        solution, left = self._proximal_steps(rhs, mirrored, many)
        if left.any():
            solution = self._proximal_steps(rhs - left, mirrored, many)[0]
        return solution, left

    def _drift(self, mirrored: bool, many: bool) -> Vector:
        """A generic vector of the null space, which is the same for every question."""
        if mirrored not in self._drifts:
            found = self._proximal_steps(probe(self._region.size), mirrored, many)[1]
            self._drifts[mirrored] = found
        return self._drifts[mirrored]

    def _proximal_steps(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector]:
        """Their sum, and what they leave of ``rhs``: its part in the null space."""
        jacobian = self._mirrored if mirrored else self._jacobian
        if (system := self._systems.get((mirrored, many))) is None:
            system = NewtonSystem(self._work, self._units, many or bool(self._region.cones))
            self._systems[mirrored, many] = system
        solution, left = np.zeros_like(rhs), rhs * self._free
        size = norm(left)
        for taken in range(1, PROXIMAL_STEPS * len(SHIFTS)):
            system.factor(jacobian, shift := SHIFTS[self._level], self._curvature)
            step = system.solve(left, ACCURACY * size, NEGLIGIBLE * size)
            solution, before, left = solution + step, left, shift * step
            if norm(left) <= ACCURACY * size or norm(left - before) <= STILL * norm(left):
                break
            if taken % PROXIMAL_STEPS == 0:  # the matrix is ill-conditioned
                self._level = min(self._level + 1, len(SHIFTS) - 1)
        return solution, left * (norm(left) > NEGLIGIBLE * size)

    def _bent_cones(self) -> Indices:
        """The first entry of each cone whose point and normal are not strictly complementary."""
        found, outside = [np.zeros(0, np.intp)], self._at.point + self._at.normal
        for cone, seed in itertools.product(self._region.cones, range(3)):
            middle = outside[cone.indices]
            shift = 10 * self._zero * probe(outside.size, seed)[cone.indices]
            bend = (
                cone.project(middle + shift)
                + cone.project(middle - shift)
                - 2 * cone.project(middle)
            )
            bent = np.abs(bend).max(axis=1) > BENT * np.abs(shift).max(axis=1)
            found.append(cone.indices[bent, 0])
        return np.concatenate(found)


def _affine(jacobian: Matrix, point: Vector, value: Vector) -> PlainField:
    return PlainField(True, lambda z: value + times(jacobian, z - point), lambda _: jacobian)
