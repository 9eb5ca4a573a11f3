"""The positive semidefinite term that the set adds to a Newton matrix."""

from dataclasses import dataclass, field

import numpy as np

from .congruence import Congruence
from .matrices import Indices, Vector


@dataclass
class Curvature:
    """A block-diagonal matrix D: a diagonal, plus dense blocks, plus signed rank-one terms.

    An infinite diagonal entry freezes its unknown: the solution there is zero.
    ``blocks`` holds (indices of shape (k, d), values of shape (k, d, d)). ``spikes`` holds
    (indices, vectors, signs) of shapes (k, d), (k, d) and (k,), for the terms ``sign · v vᵀ``.
    ``congruences`` are the blocks of PSD cones, which are too large to multiply out lightly.
    """

    diagonal: Vector
    blocks: list[tuple[Indices, Vector]] = field(default_factory=list)
    spikes: list[tuple[Indices, Vector, Vector]] = field(default_factory=list)
    congruences: list[Congruence] = field(default_factory=list)

    def add_coupling(self, vector: Vector, out: Vector) -> None:
        """Add the product of the blocks and spikes with ``vector`` to ``out``."""
        for indices, values in self.blocks:
            out[indices] += np.einsum("kij,kj->ki", values, vector[indices])
        for indices, vectors, signs in self.spikes:
            out[indices] += vectors * (signs * (vectors * vector[indices]).sum(axis=1))[:, None]
        for part in self.congruences:
            out[part.indices] += part.unrotated(part.weights * part.rotated(vector[part.indices]))

    def times(self, vector: Vector) -> Vector:
        """The product with a vector, in which an infinite entry counts as zero."""
        product = np.where(self.diagonal < np.inf, self.diagonal, 0.0) * vector
        self.add_coupling(vector, product)
        return product

    def shifted(self, shift: float) -> "Curvature":
        """This matrix plus a multiple of the identity."""
        return Curvature(self.diagonal + shift, self.blocks, self.spikes, self.congruences)

    def equals(self, other: "Curvature") -> bool:
        """Whether both are the same diagonal matrix."""
        coupled = any(part.blocks or part.spikes or part.congruences for part in (self, other))
        return not coupled and np.array_equal(self.diagonal, other.diagonal)

    def block_entries(self) -> int:
        """How many matrix entries the dense blocks cover."""
        return sum(values.size for _, values in self.blocks)


def as_block(spike: tuple[Indices, Vector, Vector]) -> Vector:
    """Rank-one terms multiplied out."""
    _, vectors, signs = spike
    return signs[:, None, None] * vectors[:, :, None] * vectors[:, None, :]
