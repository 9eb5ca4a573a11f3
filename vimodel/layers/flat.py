"""Between lists of shaped arrays and flat vectors, for one member or along a leading axis."""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector
from vimodel_backends.linalg.stacks import Flags

from ..modeling.expressions.written import dense
from .batches import Arrays, Shape


class FlatValues:
    """The values of the listed parameters, followed by those of the others."""

    def __init__(self, listed: list[Any], unlisted: list[Any]) -> None:
        self._unlisted, self.listed_count = unlisted, len(listed)
        self.unlisted_size = sum(parameter.size for parameter in unlisted)
        sizes = [parameter.size for parameter in listed + unlisted]
        self._least = np.repeat(
            [0.0 if p.is_nonneg() else -np.inf for p in listed + unlisted], sizes
        )
        self._most = np.repeat([0.0 if p.is_nonpos() else np.inf for p in listed + unlisted], sizes)
        self._has_signs = bool(np.isfinite([self._least, self._most]).any())

    def of_one(self, arrays: Arrays, others: dict[int, Any]) -> tuple[Vector, bool]:
        """The flat values, and whether they have the right signs. A NaN fails at the verdict."""
        arrays = arrays + self._others(others) if others else arrays
        flat = np.concatenate(arrays, None) if len(arrays) > 1 else arrays[0].ravel()
        return flat, not self._has_signs or np.count_nonzero(self._are_valid(flat)) == flat.size

    def of_many(self, members: Arrays, others: dict[int, Any]) -> tuple[Vector, Flags]:
        """The same for each member."""
        count = len(members[0])
        shared = [np.broadcast_to(value, (count, *value.shape)) for value in self._others(others)]
        flat = joined(members + shared)
        return flat, self._are_valid(flat).all(-1)

    def _are_valid(self, flat: Vector) -> Mask:
        return (flat >= self._least) & (flat <= self._most)

    def _others(self, values: dict[int, Any]) -> Arrays:
        """One without a value is NaN."""
        found = [(values[id(parameter)], parameter.shape) for parameter in self._unlisted]
        return [
            np.full(shape, np.nan) if value is None else np.asarray(dense(value), float)
            for value, shape in found
        ]


def joined(members: Arrays) -> Vector:
    """A row for each member, with all of its numbers."""
    rows = [array.reshape(len(array), math.prod(array.shape[1:])) for array in members]
    return np.concatenate(rows, 1, dtype=float)


class Splitter:
    """Turns the leading entries of flat vectors into arrays of some shapes."""

    def __init__(self, shapes: list[Shape]) -> None:
        ends = list(accumulate(map(math.prod, shapes), initial=0))
        self._parts = [(slice(*pair), s) for pair, s in zip(pairwise(ends), shapes, strict=True)]
        self.size = ends[-1]

    def __call__(self, flat: Vector) -> tuple[Vector, ...]:
        lead = flat.shape[:-1]
        return tuple([flat[..., own].reshape(lead + shape) for own, shape in self._parts])
