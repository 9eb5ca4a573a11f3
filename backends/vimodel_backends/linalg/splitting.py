"""Solves with a matrix that may be singular, which tell its null space from its small eigenvalues.

Both hide below the shift that makes the matrix safe to factorise. Refining A v = 0 from a generic
start shows which it is: v vanishes if A is regular, A v falls to rounding if v is a null vector,
and otherwise the shift is too large.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .matrices import EPS, Mask, Product, Vector, largest, norm, probe

# Solves the shifted system for a right-hand side, to a residual norm that is enough.
Inverse = Callable[[Vector, float], Vector]

# A generic vector that shrinks to the first share has no part in a null space. It is a null vector
# if its image is within so many roundings.
VANISHED, ROUNDINGS = 1e-4, 8.0
# Refinement takes at most so many steps, and goes on while each halves what is left.
STEPS = 40


class Splitting:
    """Splits a right-hand side into a part with a least solution, and a part in the null space.

    ``inverses`` are those of the matrix plus ever smaller shifts, and only as many are asked for
    as it takes. What the last one cannot resolve counts as null. ``null_vector`` is a generic
    one, or None if there is none. ``sizes`` are the sums of the rows' magnitudes.
    """

    def __init__(
        self, apply: Product, inverses: Iterable[Inverse], free: Mask, sizes: Vector
    ) -> None:
        self.apply, self._free, self._sizes = apply, free, sizes
        self.null_vector: Vector | None = None
        for self._inverse in inverses:
            if self._resolves():
                break

    def solve(self, rhs: Vector, enough: float) -> tuple[Vector, Vector]:
        """One step of refinement towards the least solution, and what that leaves of ``rhs``."""
        solution = self._inverse(rhs, enough)
        if self.null_vector is not None:  # drops the null part, which is over the shift
            solution = self._inverse(self.apply(solution), enough)
        left = rhs - self.apply(solution)
        if self.null_vector is None and norm(inside := left * self._free) > enough:
            # The shift has left this.
            solution = solution + self._inverse(inside, enough)
            left = rhs - self.apply(solution)
        return solution, left

    def solve_fully(self, rhs: Vector) -> tuple[Vector, Vector]:
        """The least solution, as accurate as rounding allows, and any real part that has none."""
        rhs, last = rhs * self._free, np.inf
        solution, left = np.zeros_like(rhs), rhs
        for _ in range(STEPS):
            step = self.solve(left, VANISHED * norm(left))[0]
            if not (size := largest(step)) < last / 2:
                break
            solution, last = solution + step, size
            left = rhs - self.apply(solution)
            if size <= VANISHED**2 * largest(solution):
                break
        real = self.null_vector is not None and norm(left) > VANISHED**1.5 * norm(rhs)
        return solution, left * real

    def _resolves(self) -> bool:
        """Look for a null vector, and say whether the shift is small enough to be sure."""
        vector, lasts = probe(self._free.size) * self._free, np.full(2, np.inf)
        image = self.apply(vector)
        for _ in range(STEPS):
            self.null_vector = vector = vector - self._inverse(image, VANISHED * norm(image) / 10)
            if (size := largest(vector)) <= VANISHED:
                self.null_vector = None
                return True
            image = self.apply(vector)
            excess = largest(image / self._sizes) / (ROUNDINGS * EPS * size)
            if excess <= 1:
                return True
            if not ((size, excess) < lasts / 2).any():
                return False
            lasts = np.array([size, excess])
        return False
