"""The linear system of a point's own face, whose solution is the Newton correction of that point.

On a face, some unknowns are held at their bounds, and cones add their curvature to the Jacobian.
All vectors are in units that equilibrate the Jacobian.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .cones import Oracle
from .cones.base import ZERO_LENGTH, SymmetricCone
from .cones.nonsymmetric import SmoothBarrier
from .errors import SubproblemError
from .linalg.curvature import Curvature
from .linalg.krylov import gmres
from .linalg.matrices import EPS, Mask, Matrix, Product, Vector, magnitudes, norm, probe, times
from .linalg.splitting import Inverse, Splitting
from .linalg.system import NewtonSystem
from .region import Region
from .work import Work

# The shifts that make a face safe to factorise. The last is about the rounding of a row.
SHIFTS = (1e-9, 1e-12, 2 * EPS)
# GMRES restarts after so many steps, so up to this order it is as good as a factorisation. It takes
# at most so many cycles, and none after one that leaves this share of the residual.
RESTART, CYCLES, STAGNANT = 200, 10, 0.9


def exact_curvature(region: Region, outside: Vector, held: Mask) -> Curvature:
    """That of the face on which ``outside`` is projected. Cones at their tips are held too."""
    curvature, projected = region.projection_curvature(outside), region.project(outside)
    for cone in region.cones:
        if not isinstance(cone, Oracle):
            inner, outer = (np.abs(part[cone.indices]).max(axis=1) for part in (projected, outside))
            tips = inner < ZERO_LENGTH * outer
            curvature.diagonal[cone.indices[tips]] = np.inf
    curvature.diagonal[~region.in_cones] = 0.0
    curvature.diagonal[held] = np.inf
    return curvature


def barrier_curvature(region: Region, point: Vector, normal: Vector) -> Curvature:
    """That of a pair with a gap. With it, the correction is an interior-point predictor."""
    slack = region.slack(point, normal)
    ratio = np.where(normal != 0, np.abs(normal) / slack, 0.0)
    curvature = Curvature(np.where(region.lower == region.upper, np.inf, ratio))
    for cone in region.cones:
        barrier = cone if isinstance(cone, SymmetricCone) else SmoothBarrier(cone)
        sides = np.array([point[cone.indices], -normal[cone.indices]])
        sizes = np.linalg.norm(sides, axis=2, keepdims=True)
        sizes = np.maximum(sizes, EPS * sizes.max(axis=0) + 1e-100)
        # A convex solver leaves its pair on the boundary, so both sides move in by their gap.
        depth = np.abs(sides.prod(axis=0).mean(axis=1, keepdims=True)) / sizes.prod(axis=0)
        inside = sides + (depth + 100 * EPS) * sizes * barrier.identity()
        curvature.diagonal[cone.indices] = 0.0
        try:
            barrier.scaling(*inside).add_to(curvature)
        except np.linalg.LinAlgError as error:
            raise SubproblemError("the pair is outside its cones") from error
    return curvature


def factorised(
    jacobian: Matrix,
    curvature: Curvature,
    system: NewtonSystem,
    flattest: float = 0.0,
) -> Splitting:
    """A face's solves, in which a slope below ``flattest`` counts as none.

    ``system`` serves the first shift, and may hold its factors already.
    """
    free = curvature.diagonal < np.inf

    def apply(vector: Vector) -> Vector:
        return (times(jacobian, vector) + curvature.times(vector)) * free

    rows = times(magnitudes(jacobian), free.astype(float))
    rows[rows == 0] = 1.0

    def inverses() -> Iterator[Inverse]:
        reused = max(SHIFTS[1], flattest) <= system.shift <= SHIFTS[0]
        system.factor(jacobian, system.shift if reused else max(SHIFTS[0], flattest), curvature)
        yield partial(_solve, system)
        # The backend's system would stay as careful as the smaller shifts make it.
        own = system.fresh()
        for shift in (shift for shift in SHIFTS[1:] if shift >= flattest):
            # Uneven shifts keep a row from cancelling its own, where equations come in any order.
            uneven = curvature.diagonal + shift * rows * np.abs(probe(free.size))
            own.factor(jacobian, 0.0, replace(curvature, diagonal=uneven))
            yield partial(_solve, own)

    bent = np.maximum(*(np.abs(curvature.times(probe(free.size, seed))) for seed in (1, 2)))
    return Splitting(apply, inverses(), free, rows + bent)


def _solve(system: NewtonSystem, rhs: Vector, enough: float) -> Vector:
    """Refinement makes up for factors that gain a digit, so those are not made again."""
    if system.iterates:
        return system.solve(rhs, enough, enough)
    return system.solve(rhs, max(enough, SHIFTS[0] * (size := norm(rhs))), max(enough, size / 10))


class Unfactorised:
    """A face's solves by GMRES on Robinson's normal map, which needs only products.

    The slopes of cones and of users' projections are differences.
    """

    def __init__(
        self,
        jacobian: Matrix,
        region: Region,
        outside: Vector,
        held: Mask,
        precondition: Product | None,
        work: Work,
    ) -> None:
        self._jacobian, self._free, self._work = jacobian, ~held, work
        self._cones, self._precondition = region.cones, precondition
        self._slopes = [cone.slopes(outside[cone.indices]) for cone in region.cones]
        self.is_small = region.size <= RESTART
        self._shift = SHIFTS[self.is_small]
        self.null_vector: Vector | None = self._free.astype(float)

    def solve(self, rhs: Vector, enough: float) -> tuple[Vector, Vector]:
        """The solution as far as GMRES gets, and what it leaves of ``rhs``."""
        kept = rhs * self._free
        solution = self._shifted_solution(kept, enough)
        if self.is_small:  # drops any part in a null space, which is over the shift
            solution = self._shifted_solution(self._apply(solution, 0.0), enough)
        return self._moved(solution), rhs - self._apply(solution, 0.0)

    def _shifted_solution(self, rhs: Vector, enough: float) -> Vector:
        solution, left = np.zeros_like(rhs), rhs
        enough = min(enough, SHIFTS[0] * norm(rhs)) if self.is_small else enough
        for _ in range(1 if self.is_small else CYCLES):
            if (before := norm(left)) <= enough:
                break
            trial = solution + gmres(
                lambda vector: self._apply(vector, self._shift),
                left,
                lambda _: enough,
                RESTART,
                self._precondition,
            )
            if (after := norm(remaining := rhs - self._apply(trial, self._shift))) < before:
                solution, left = trial, remaining
            if not after < STAGNANT * before:
                break
        return solution

    def _moved(self, change: Vector) -> Vector:
        """How the projection moves when its argument does."""
        moved = change * self._free
        for cone, slopes in zip(self._cones, self._slopes, strict=True):
            moved[cone.indices] = slopes(change[cone.indices])
        return moved

    def _apply(self, change: Vector, shift: float) -> Vector:
        self._work.seconds_left()
        moved = self._moved(change)
        return (times(self._jacobian, moved) + shift * moved + (change - moved)) * self._free
