"""Safeguarded Anderson acceleration of a fixed-point iteration."""

import numpy as np
from scipy.linalg.lapack import dposv

from .linalg.matrices import Vector, norm

# Tikhonov weight, relative to the differences, that keeps the least-squares problem solvable.
REGULARISATION = 1e-10
# A mixed iterate may lie at most this many plain steps away. Further leaps come from a nearly
# constant step, where the residual cannot tell a good leap from a ruinous one.
LONGEST_LEAP = 1e4


class Anderson:
    """Type-II mixing of the last ``memory`` iterates (Walker and Ni, 2011).

    A mixed iterate whose residual is larger than its predecessor's is dropped for the plain one.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._gram = np.zeros((memory, memory))
        self._residuals = self._images = np.zeros((0, 0))
        self.forget()

    def forget(self) -> None:
        """Drop the history, because the map has changed."""
        self._count = 0
        self._last: tuple[Vector, Vector, float] | None = None
        self.speculating = False

    def next(self, iterate: Vector, image: Vector) -> Vector:
        """The iterate to try next, given the image of the current one."""
        if not self._memory:
            return image
        residual = image - iterate
        size, last = norm(residual), self._last
        if last and self.speculating and not size <= last[2]:
            self.forget()
            return last[0]
        self._last, self.speculating = (image, residual, size), False
        if last is None:
            return image
        if not self._images.size:
            self._residuals, self._images = np.empty((2, self._memory, image.size))
        slot, used = self._count % self._memory, min(self._count + 1, self._memory)
        self._count += 1
        self._images[slot], self._residuals[slot] = image - last[0], residual - last[1]
        differences = self._residuals[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = differences @ differences[slot]
        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] *= 1 + REGULARISATION
        _, weights, failed = dposv(gram, differences @ residual)
        leap = weights @ self._images[:used]
        if failed or not norm(leap) <= LONGEST_LEAP * size:
            return image
        self.speculating = True
        return image - leap
