"""Solves on an answer's face, by factors or by products, and whether they can be trusted.

All vectors are scaled. A ``mirrored`` solve is with the transpose. With ``many``, more will follow.
"""

import numpy as np

from vimodel_backends import face
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.matrices import Matrix, Vector, largest, norm, probe
from vimodel_backends.linalg.splitting import VANISHED, Splitting
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.region import Region
from vimodel_backends.rigid import Rigid
from vimodel_backends.work import Work

from ..polish.terms import FEWEST_DIGITS

# A share of a vector below this is no evidence. A cone's one-sided slope is taken over this share.
NEGLIGIBLE = 1e-6


class ByFactors:
    """For a Jacobian that is a matrix. A slope below ``flattest`` counts as none."""

    DOUBT = "a cone is degenerate, or its entries differ vastly"

    def __init__(
        self,
        jacobians: tuple[Matrix, Matrix],
        region: Region,
        outside: Vector,
        curvature: Curvature,
        work: Work,
        units: Vector,
        flattest: float,
    ) -> None:
        self._jacobians, self._curvature, self._flattest = jacobians, curvature, flattest
        self._work, self._units = work, units
        self._rigid = Rigid(region, outside, curvature) if region.cones else None
        self._solvers: dict[tuple[bool, bool], Splitting] = {}

    def solve(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector, bool]:
        """The least solution, the part of ``rhs`` that has none, and whether it is accurate."""
        solver = self._solver(mirrored, many)
        solution, left = solver.solve_fully(rhs)
        if not self._rigid:
            return solution, left, True
        if left.any():
            return solution, left, False
        jacobian = self._jacobians[mirrored]
        solution, rest = self._rigid.corrected(jacobian, solver, rhs, solution, NEGLIGIBLE**2)
        error = largest(solver.solve(rest, NEGLIGIBLE * largest(rest))[0])
        return solution, left, error <= FEWEST_DIGITS * largest(solution)

    def size_of_solution(self, rhs: Vector) -> float:
        """Its largest entry, roughly."""
        return largest(self._solver(False, False).solve_fully(rhs)[0])

    def null_vector(self, mirrored: bool, many: bool) -> Vector | None:
        """A generic one, if there is any. A matrix is as singular as its transpose."""
        is_regular = any(solver.null_vector is None for solver in self._solvers.values())
        return None if is_regular else self._solver(mirrored, many).null_vector

    def _solver(self, mirrored: bool, many: bool) -> Splitting:
        if (mirrored, many) not in self._solvers:
            system = NewtonSystem(self._work, self._units, many or bool(self._rigid))
            jacobian = self._jacobians[mirrored]
            solver = face.factorised(jacobian, self._curvature, system, self._flattest)
            self._solvers[mirrored, many] = solver
        return self._solvers[mirrored, many]


class ByProducts:
    """The same for a matrix-free Jacobian.

    GMRES cannot tell a system with no solution from a hard one, so both count as inaccurate.
    """

    DOUBT = (
        "GMRES did not converge on the Jacobian's products. The problem is ill conditioned, or "
        "its answer is not unique"
    )

    def __init__(
        self,
        jacobians: tuple[Matrix, Matrix],
        region: Region,
        outside: Vector,
        curvature: Curvature,
        work: Work,
    ) -> None:
        held = curvature.diagonal == np.inf
        self._solvers = [_Refined(each, region, outside, held, None, work) for each in jacobians]
        self._null_vectors: dict[bool, Vector | None] = {}

    def solve(self, rhs: Vector, mirrored: bool, many: bool) -> tuple[Vector, Vector, bool]:
        """The solution, zeros for the part of ``rhs`` that has none, and whether it is accurate."""
        solution, is_accurate = self._solvers[mirrored].solve_fully(rhs)
        return solution, np.zeros_like(rhs), is_accurate

    def size_of_solution(self, rhs: Vector) -> float:
        """Its largest entry, roughly."""
        return largest(self._solvers[False].solve_fully(rhs)[0])

    def null_vector(self, mirrored: bool, many: bool) -> Vector | None:
        """A generic one, if there is any. A matrix is as singular as its transpose."""
        if any(vector is None for vector in self._null_vectors.values()):
            return None
        if mirrored not in self._null_vectors:
            self._null_vectors[mirrored] = self._solvers[mirrored].find_null_vector()
        return self._null_vectors[mirrored]


class _Refined(face.Unfactorised):
    """Iterative refinement around GMRES, in which the last correction measures the error."""

    def solve_fully(self, rhs: Vector) -> tuple[Vector, bool]:
        """The solution, and whether it is accurate."""
        if not (size := norm(rhs := rhs * self._free)):
            return rhs, True
        solution, is_accurate = self._refined(rhs / size)  # single precision has a short range
        return size * self._moved(solution), is_accurate

    def find_null_vector(self) -> Vector | None:
        """What a generic vector keeps that its image does not determine."""
        generic = probe(self._free.size) * self._free
        null = generic - self._refined(self._apply(generic, 0.0))[0]
        return self._moved(null) if largest(null) > FEWEST_DIGITS else None

    def _refined(self, rhs: Vector) -> tuple[Vector, bool]:
        """It ends, since it goes on only while the corrections halve."""
        solution, left, last = np.zeros_like(rhs), rhs, np.inf
        while left.any():
            step = self._shifted_solution(left, VANISHED * norm(left))
            gains_a_digit = norm(left - self._apply(step, 0.0)) <= norm(left) / 10
            if not gains_a_digit:
                only_rounding_is_left = norm(left) <= NEGLIGIBLE**2 * norm(rhs)
                if only_rounding_is_left:
                    break
                return solution + self._without_null_part(step, left), False
            solution, error = solution + step, largest(step)
            has_converged = error <= NEGLIGIBLE * largest(solution)
            has_stagnated = not error < last / 2
            if has_converged or has_stagnated:
                return solution, error <= FEWEST_DIGITS * largest(solution)
            left, last = rhs - self._apply(solution, 0.0), error
        return solution, True

    def _without_null_part(self, step: Vector, rhs: Vector) -> Vector:
        """On a singular face, a step holds the part of ``rhs`` in the null space over the shift."""
        is_inflated = self._shift * norm(step) > FEWEST_DIGITS * norm(rhs)
        if not is_inflated:
            return step
        return self._shifted_solution(self._apply(step, 0.0), VANISHED * norm(rhs))
