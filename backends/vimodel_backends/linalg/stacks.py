"""Newton systems on a face of a box, for one small dense matrix or for a stack of them.

Vectors have the members' axis first, if there is one. A matrix without that axis is shared. A
singular member gives NaN, and leaves the others alone.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..work import Work
from .matrices import EPS, Mask, Matrix, Vector, times

# A truth for each member: a mask, or one NumPy bool that holds for all.
Flags = Any

# Up to this order, solving a whole stack anew costs less than Python's loop over kept factors.
TINY_ORDER = 24
# A zero on the diagonal is raised to this share of the pivot that it would get on a regular face.
# On a face with too many constraints the multipliers are then huge, and their signs say which to
# let go. The response to rounding is huge as well, so no verdict takes such a face for regular.
SHIFT = 64 * EPS


def all_of(flags: Flags) -> bool:
    """Whether it holds for every member. For a single one, ``all`` would be far slower."""
    return bool(flags.all() if flags.ndim else flags)


def each_times(matrices: Matrix, vectors: Vector) -> Vector:
    """The product of each member's matrix, of any form if there is one member, and its vector."""
    if vectors.ndim == 1:
        return times(matrices, vectors)
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return (matrices @ vectors[..., None])[..., 0]


def shifted(matrices: Vector) -> Vector:
    """The matrices with ``SHIFT`` in place of the zeros on their diagonals."""
    slopes = matrices.diagonal(0, -2, -1)
    if slopes.all():
        return matrices
    is_flat, sizes = slopes == 0, np.abs(matrices)
    links = sizes * sizes.swapaxes(-1, -2)
    compliances = np.divide(1.0, np.abs(slopes), out=np.zeros(slopes.shape), where=~is_flat)
    pivots = (links @ compliances[..., None])[..., 0]
    pivots = np.where(pivots > 0, pivots, np.sqrt(links.max(-1)))  # as in a linear program
    return matrices + SHIFT * (pivots * is_flat)[..., None] * _identity(slopes.shape[-1])


class DenseFace:
    """For one matrix. It keeps the factors for as long as the matrix and the face stay the same."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._given: Vector | None = None
        self._held = b""

    def factor(self, matrix: Vector, held: Mask, among: Flags = None) -> None:
        """Factorise the matrix without the rows and columns that are ``held``."""
        if matrix is not self._given:
            self._matrix = shifted(matrix)
        elif held.tobytes() == self._held:
            return
        self._work.factorisations += 1
        self._given = None  # until the end, in case of an interrupt
        self.factor_as_is(self._matrix, held)
        self._given, self._held = matrix, held.tobytes()

    def factor_as_is(self, matrix: Vector, held: Mask) -> None:
        """The same, with no shift and no memory."""
        self._free = free = (~held).nonzero()[0]
        if free.size:
            # LAPACK is column-major: factorising the transpose avoids a copy.
            part = matrix.take(free, 0).take(free, 1).T
            self._factors, self._pivots, _ = dgetrf(part, overwrite_a=True)

    def select(self, among: Flags) -> None:
        """There is only the one member."""

    def solve(self, rhs: Vector) -> Vector:
        """The solution for one right-hand side, or for each row. It is zero where held."""
        solution, free = np.zeros(rhs.shape), self._free
        if free.size:
            columns = rhs.take(free, -1).T
            solution.T[free] = dgetrs(self._factors, self._pivots, columns, 1, True)[0]
        return solution


class DenseFaces:
    """For a stack. Only the members ``among`` those of the last ``factor`` are solved for."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        count, order = shape
        self._is_tiny = order <= TINY_ORDER
        self._matrices = np.empty((count, order, order) if self._is_tiny else 0)
        self._singles = [DenseFace(Work()) for _ in range(0 if self._is_tiny else count)]
        self._given: Vector | None = None

    def factor(self, matrices: Vector, held: Mask, among: Flags = None) -> None:
        """Prepare each member's face. The other members keep theirs."""
        if matrices is not self._given:
            self._given, self._shifted = matrices, shifted(matrices)
        self._held = held
        self.select(np.True_ if among is None else among)
        members, is_shared = self._members, matrices.ndim == 2
        if self._is_tiny:
            free, own = ~held[members], self._shifted if is_shared else self._shifted[members]
            is_kept = free[:, :, None] & free[:, None, :]
            self._matrices[members] = np.where(is_kept, own, _identity(held.shape[1]))
            return
        for member in members.tolist():
            own = self._shifted if is_shared else self._shifted[member]
            self._singles[member].factor_as_is(own, held[member])

    def select(self, among: Flags) -> None:
        """Solve for these members from now on, each on the last face that it had."""
        self._members = np.flatnonzero(np.broadcast_to(among, len(self._held)))

    def solve(self, rhs: Vector) -> Vector:
        """The members' solutions. Several right-hand sides for each have a further leading axis."""
        solution, members = np.zeros(rhs.shape), self._members
        if not self._is_tiny:
            for member in members.tolist():
                solution[..., member, :] = self._singles[member].solve(rhs[..., member, :])
            return solution
        own = np.where(self._held, 0.0, rhs)[..., members, :]
        columns = own.reshape(-1, *own.shape[-2:]).transpose(1, 2, 0)
        found = _solve_each(self._matrices[members], columns)
        solution[..., members, :] = found.transpose(2, 0, 1).reshape(own.shape)
        return solution


def _solve_each(matrices: Vector, columns: Vector) -> Vector:
    try:
        return np.asarray(np.linalg.solve(matrices, columns), float)
    except np.linalg.LinAlgError:  # NumPy refuses the whole stack, and does not say for whose sake
        is_regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
        found = np.full(columns.shape, np.nan)
        found[is_regular] = np.linalg.solve(matrices[is_regular], columns[is_regular])
        return found


@lru_cache(maxsize=8)
def _identity(order: int) -> Vector:
    return np.eye(order)
