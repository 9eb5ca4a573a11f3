"""The linear system of a point's own face, in the user's units: scaled to solve, and back."""

from dataclasses import dataclass

import numpy as np

from vimodel_backends import face as scaled
from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Matrix,
    Product,
    Vector,
    largest,
    norm,
    times,
)
from vimodel_backends.linalg.splitting import Splitting
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.rigid import Rigid
from vimodel_backends.work import Work

from ..reduction.iterate import Iterate
from ..reduction.scaling.factors import Scaling

# A solve leaves at most the first share of its right-hand side, or without a matrix the second.
LOOSE, LOOSEST = 1e-2, 1e-1
# The give of cones may leave this share of it, and so may a solve that only finds sizes.
GIVE = 1e-6
# A smaller part of a null vector than this is noise.
FAINT = 1e-8
# An entry leads a move along it if it has this share of the farthest entry's way to go.
LEADING = 1e-2


@dataclass(frozen=True)
class Face:
    """A Jacobian near a point, the unknowns that bounds hold there, and solves for the others.

    ``iterates`` says that the solves are iterative, and so accurate only in norm.
    """

    jacobian: Matrix
    held: Mask
    solver: Splitting | scaled.Unfactorised
    scaling: Scaling
    iterates: bool = True
    rigid: Rigid | None = None

    @property
    def is_matrix_free(self) -> bool:
        """Whether it has no factors, and is too large for GMRES to stand in for them."""
        return isinstance(self.solver, scaled.Unfactorised) and not self.solver.is_small

    @property
    def is_regular(self) -> bool:
        """Whether it is known to have no null direction."""
        return self.solver.null_vector is None

    def solve(self, rhs: Vector, negligible: Vector | None = None) -> tuple[Vector, Vector]:
        """The step that makes this change of force, and the part that no step makes."""
        units, weights = self.scaling.units, self.scaling.weights
        size = norm(rhs * weights * ~self.held)
        enough = (LOOSEST if self.is_matrix_free else LOOSE) * size
        if negligible is not None:
            enough = max(min(enough, norm(negligible * weights * ~self.held)), EPS * size)
        step, leftover = self.solver.solve(rhs * weights, enough)
        if self.rigid and isinstance(self.solver, Splitting):
            jacobian = self.scaling.jacobian(self.jacobian)
            step = self.rigid.corrected(jacobian, self.solver, rhs * weights, step, GIVE)[0]
        return step * units, leftover / weights

    def compliance(self, rhs: Vector, step: Vector, leftover: Vector) -> Vector:
        """About how far a unit force moves each unknown, judging by one solve."""
        units, weights = self.scaling.units, self.scaling.weights
        size, left = norm(rhs * weights), norm(leftover * weights * ~self.held)
        gain = max(norm(step / units) / (size or 1.0), 1.0)
        if self.is_matrix_free and left > size / 2:  # the softest directions are still unknown
            gain = 1 / scaled.SHIFTS[0]
        return gain * units * weights * ~self.held

    def null_sizes(self) -> Vector:
        """The size of each entry in a direction that changes no force. Zero if there is none."""
        if self.solver.null_vector is None:
            return np.zeros(self.held.size)
        sizes = np.abs(self.solver.null_vector)
        return sizes * (sizes > FAINT * sizes.max()) * self.scaling.units

    def way(self, point: Vector, among: Mask) -> Vector:
        """A move in that direction, which is as long as the point is in some of the entries."""
        if self.solver.null_vector is None or self.iterates:
            return 0 * point
        return self.stretched(
            self.solver.null_vector * self.scaling.units, point, among & (self.null_sizes() > 0)
        )

    def stretched(self, move: Vector, point: Vector, among: Mask) -> Vector:
        """A move, made as long as the point is in those of these entries that it changes."""
        own = (among & (move != 0)) / self.scaling.units
        return move * (largest(point * own) / (largest(move * own) or np.inf))

    def pinned(self, point: Vector, exactly: bool = False) -> Vector:
        """A point without its part in those directions. A few digits of it are far cheaper."""
        force = times(self.jacobian, point * ~self.held) * ~self.held
        return self.solve(force, GIVE * force * (not exactly))[0] + point * self.held

    def nearest_to(
        self, target: Vector, pair: Iterate, region: Region, among: Mask, exactly: bool = False
    ) -> Vector:
        """The pair's point, with some entries moved in those directions towards a target."""
        # Only the farthest entries lead, so that other directions and their bounds are left alone.
        offset = (pair.point - target) * (loose := among & (self.null_sizes() > 0))
        offset *= (far := np.abs(offset) / self.scaling.units) > LEADING * far.max()
        way = (self.pinned(offset, exactly) - offset) * loose
        return pair.point + self.room(pair, region, way) * way

    def room(self, pair: Iterate, region: Region, way: Vector) -> float:
        """The share of a move until an unknown reaches its bound, or a held one is let go."""
        point, held = pair.point, self.held
        room = np.where(held, pair.normal, np.where(way > 0, region.upper, region.lower) - point)
        rate = np.where(held, times(self.jacobian, way), way)
        blocking = (room * rate > 0) & (region.lower < region.upper)
        return float(np.min(room / rate, initial=1.0, where=blocking))


@dataclass(frozen=True)
class Faces:
    """Builds faces in one scaling: with a ``system``'s factors, or else by GMRES."""

    region: Region
    scaling: Scaling
    system: NewtonSystem | None
    preconditioner: Product | None
    work: Work

    def complementary(self, point: Vector, normal: Vector) -> tuple[Vector, Vector]:
        """The complementary point that is nearest in this scaling."""
        units, weights = self.scaling.units, self.scaling.weights
        point, normal = self.scaling.region(self.region).pair(point / units, normal * weights)
        return point * units, normal / weights

    def at(self, pair: Iterate, jacobian: Matrix, held: Mask) -> Face:
        """The face of a pair on which bounds hold these unknowns."""
        scaling, region = self.scaling, self.scaling.region(self.region)
        point, normal = pair.point / scaling.units, pair.normal * scaling.weights
        matrix, outside = scaling.jacobian(jacobian), point + normal
        if self.system is None:
            rough = scaled.Unfactorised(
                matrix, region, outside, held, self.preconditioner, self.work
            )
            return Face(jacobian, held, rough, scaling)
        # In cones, the directions in which the answer is free are null only at the answer itself.
        flattest = largest(pair.force * scaling.weights) / (largest(point) or 1.0)
        if pair.gap:
            curvature, flattest = scaled.barrier_curvature(region, point, normal), scaled.SHIFTS[0]
        else:
            curvature = scaled.exact_curvature(region, outside, held)
        solver = scaled.factorised(matrix, curvature, self.system, flattest * bool(region.cones))
        regular = region.cones and not pair.gap and solver.null_vector is None
        rigid = Rigid(region, outside, curvature) if regular else None
        held = curvature.diagonal == np.inf
        return Face(jacobian, held, solver, scaling, self.system.iterates, rigid)
