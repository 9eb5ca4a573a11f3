"""A layer's shaped arrays, taken to the flat stacks of ``Together`` and back, part by part."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .batches import HEADER, TOGETHER, Arrays, Shape
from .flat import FlatValues, Splitter, joined
from .together import Together

# The values of the parameters that are not listed, by their ids.
Others = dict[int, Any]


class Stacking:
    """Each method fills in ``found`` for the members that it can, and returns the others."""

    def __init__(self, together: Together, values: FlatValues, outputs: list[Shape]) -> None:
        self.together, self._values, self._split = together, values, Splitter(outputs)

    def solve_one(self, arrays: Arrays, others: Others) -> tuple[Vector, ...] | None:
        """The outputs of a single member, if it passes. It needs no state."""
        flat, is_valid = self._values.of_one(arrays, others)
        if is_valid and (solved := self.together.solve(flat)).passes:
            return self._split(solved.outputs)
        return None

    def solve(self, members: Arrays, found: Arrays, others: Others) -> list[int]:
        """From the values to the outputs and the states."""
        flat, is_done = self._values.of_many(members, others)
        found[-1][:] = TOGETHER
        points, errors = self._vectors_of(found[-1])
        for place, part in enumerate(self._parts(len(flat))):
            solved = self.together.solve(flat[part], place)
            for whole, own in zip(found, self._split(solved.outputs), strict=False):
                whole[part] = own
            points[part], errors[part] = solved.point, solved.error
            is_done[part] &= solved.passes
        return np.flatnonzero(~is_done).tolist()

    def pull(self, members: Arrays, found: Arrays, others: Others) -> list[int]:
        """As ``Batched.pull``."""
        return self._along(self.together.pull, members, found, others)

    def push(self, members: Arrays, found: Arrays, others: Others) -> list[int]:
        """As ``Batched.push``."""
        unmoved = np.zeros((len(members[0]), self._values.unlisted_size))
        return self._along(self.together.push, [*members, unmoved], found, others)

    def _along(
        self, call: Callable[..., Vector], members: Arrays, found: Arrays, others: Others
    ) -> list[int]:
        """Members at a kink are left, and so are those whose derivative is not finite."""
        listed = self._values.listed_count
        states, directions = members[listed], joined(members[listed + 1 :])
        is_done = (states[:, 0] == TOGETHER) & np.isfinite(directions).all(-1)
        values = self._values.of_many(members[:listed], others)[0]
        (points, errors), chosen = self._vectors_of(states), np.flatnonzero(is_done)
        split = Splitter([whole.shape[1:] for whole in found])
        for own in (chosen[part] for part in self._parts(chosen.size)):
            flat = call(values[own], points[own], errors[own], directions[own])
            for whole, part in zip(found, split(flat), strict=True):
                whole[own] = part
            is_done[own] = np.isfinite(flat[..., : split.size]).all(-1)
        return np.flatnonzero(~is_done).tolist()

    def _vectors_of(self, states: Vector) -> tuple[Vector, Vector]:
        """Views of the points and the errors."""
        size = self.together.size
        return states[:, HEADER : HEADER + size], states[:, HEADER + size : HEADER + 2 * size]

    def _parts(self, count: int) -> list[slice | int]:
        """A part with one member is that member, which needs no stack."""
        length = self.together.part
        ends = [(start, min(start + length, count)) for start in range(0, count, length)]
        return [slice(start, stop) if stop > start + 1 else start for start, stop in ends]
