"""All answers of an affine problem over a box, by branching on each bound and pruning with LPs.

An entry is at its lower bound with F ≥ 0, at its upper one with F ≤ 0, or has F = 0. Once that is
chosen for every entry, the points that remain are a polyhedron of answers: a piece.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, largest, multiplied_out, probe
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..reduction.scaling.factors import Scaling
from .linear_programs import FEASIBLE, LinearProgram

OPEN, AT_LOWER, AT_UPPER, BALANCED = range(4)
# In equilibrated units, points that are further apart than this differ.
DISTINCT = 1e-6
Choices = np.ndarray[Any, np.dtype[np.int8]]


class Piece(NamedTuple):
    """The choice for each entry, and a point in the user's units. A ``continuum`` has many x."""

    choices: Choices
    point: Vector
    is_continuum: bool


class Relaxation:
    """The LP of a box and of the signs that some choices give F."""

    def __init__(self, matrix: Matrix, constants: Vector, region: Region, work: Work) -> None:
        self.lower, self.upper, self._constants = region.lower, region.upper, constants
        self._matrix = sp.csr_array(matrix)
        self._program = LinearProgram(self._matrix, -constants, -constants, work.seconds_left)

    @property
    def in_doubt(self) -> bool:
        """Whether one could not be decided."""
        return self._program.in_doubt

    def forces(self, point: Vector) -> Vector:
        """F."""
        return self._matrix @ point + self._constants

    def row(self, entry: int) -> Vector:
        """The slopes of one entry of F."""
        return self._matrix[[entry]].toarray()[0]

    def point(self, choices: Choices) -> Vector | None:
        """A point that meets the choices, or None."""
        return self._solved(0 * self._constants, *self._limits(choices))

    def lowest(self, choices: Choices, cost: Vector) -> Vector | None:
        """The point of a feasible LP with the least cost, or None if there is no least."""
        return self._solved(cost, *self._limits(choices))

    def meet(self, first: Choices, second: Choices) -> bool:
        """Whether two pieces share a point."""
        own, other = self._limits(first), self._limits(second)
        (lower, least), (upper, most) = np.maximum(own, other)[::2], np.minimum(own, other)[1::2]
        if (lower > upper).any():
            return False
        return self._solved(np.zeros(lower.size), lower, upper, least, most) is not None

    def _limits(self, choices: Choices) -> tuple[Vector, Vector, Vector, Vector]:
        """Those of the entries, and of F less its constants."""
        lower, upper = self.lower, self.upper
        is_open, is_fixed = choices == OPEN, lower == upper
        may_rise = (choices == AT_LOWER) | (is_open & (lower > -np.inf)) | is_fixed
        may_fall = (choices == AT_UPPER) | (is_open & (upper < np.inf)) | is_fixed
        return (
            np.where(choices == AT_UPPER, upper, lower),
            np.where(choices == AT_LOWER, lower, upper),
            np.where(may_fall, -np.inf, -self._constants),
            np.where(may_rise, np.inf, -self._constants),
        )

    def _solved(
        self, cost: Vector, lower: Vector, upper: Vector, least: Vector, most: Vector
    ) -> Vector | None:
        self._program.limit_rows(least, most)
        return self._program.lowest(cost, lower, upper)


class Enumeration:
    """Of F(z) = ``value`` + ``jacobian`` (z − ``point``). Pieces differ only in what ``counts``.

    ``share`` is the part of the tree that has been searched.
    """

    def __init__(
        self,
        jacobian: Matrix,
        point: Vector,
        value: Vector,
        region: Region,
        scaling: Scaling,
        counts: Mask,
        work: Work,
    ) -> None:
        matrix = multiplied_out(scaling.jacobian(jacobian))
        constants = value * scaling.weights - matrix @ (point / scaling.units)
        self.relaxation = Relaxation(matrix, constants, scaling.region(region), work)
        self._units, self._counts, self.share = scaling.units, counts, 0.0
        self._lower, self._upper = self.relaxation.lower, self.relaxation.upper
        has_bound = (self._lower > -np.inf) | (self._upper < np.inf)
        self._has_choice = has_bound & (self._lower < self._upper)

    def around(self, answer: Vector) -> Choices:
        """The choices that all answers near one share with it."""
        point = answer / self._units
        forces = self.relaxation.forces(point)
        is_inside = np.minimum(point - self._lower, self._upper - point) > DISTINCT
        cases = [is_inside, forces > DISTINCT, forces < -DISTINCT]
        choices = np.select(cases, [BALANCED, AT_LOWER, AT_UPPER], OPEN) * self._has_choice
        return choices.astype(np.int8)

    def holds(self, piece: Piece, answer: Vector) -> bool:
        """Whether an answer lies in a piece. Forces may be too small to tell two points apart."""
        if not piece.is_continuum:
            return largest((answer - piece.point) / self._units * self._counts) <= DISTINCT
        own = self.around(answer)
        return bool(((own == OPEN) | (own == piece.choices)).all())

    def pieces(self, root: Choices | None = None) -> Iterator[Piece | None]:
        """Depth first. Each node that is not a piece gives None, so that a caller can stop."""
        root = np.full(self._units.size, OPEN, np.int8) if root is None else root
        pending: list[tuple[Choices, Vector | None, float]] = [(root, None, 1.0)]
        while pending:
            choices, point, weight = pending.pop()
            point = self.relaxation.point(choices) if point is None else point
            is_open = self._has_choice & (choices == OPEN)
            if point is None or not is_open.any():
                self.share += weight
                yield None if point is None else self._piece(choices, point)
                continue
            children = self._children(choices, point, is_open)
            pending += [(*child, weight / len(children)) for child in children]
            yield None

    def _children(
        self, choices: Choices, point: Vector, is_open: Mask
    ) -> list[tuple[Choices, Vector | None]]:
        """Of the entry that is furthest from any choice. The nearest choice comes last."""
        forces = self.relaxation.forces(point)
        misses = {
            AT_LOWER: point - self._lower + np.maximum(-forces, 0),
            AT_UPPER: self._upper - point + np.maximum(forces, 0),
            BALANCED: np.abs(forces),
        }
        least = np.where(is_open, np.minimum.reduce(list(misses.values())), -1.0)
        entry = int(least.argmax())
        possible = [choice for choice, miss in misses.items() if miss[entry] < np.inf]
        possible.sort(key=lambda choice: -misses[choice][entry])
        children: list[tuple[Choices, Vector | None]] = []
        for choice in possible:
            child = choices.copy()
            child[entry] = choice
            children.append((child, point if misses[choice][entry] <= FEASIBLE else None))
        if least[entry] > FEASIBLE:
            return children
        others = [(child, self.relaxation.point(child)) for child, _ in children[:-1]]
        others = [other for other in others if other[1] is not None]
        if others and self._is_implied(choices, entry, possible[-1]):
            return children[-1:]
        return [*others, children[-1]]

    def _is_implied(self, choices: Choices, entry: int, choice: int) -> bool:
        """Whether every point of a node meets a choice. Its other children then add nothing."""
        relaxation, unit = self.relaxation, 1.0 * (np.arange(choices.size) == entry)
        signs = [1.0] * bool(self._upper[entry] < np.inf) + [-1.0] * bool(
            self._lower[entry] > -np.inf
        )
        tests = [sign * relaxation.row(entry) for sign in signs]
        if choice != BALANCED:
            inwards = 1.0 if choice == AT_LOWER else -1.0
            tests = [-inwards * unit, *[inwards * relaxation.row(entry)] * (len(signs) > 1)]
        for cost in tests:
            if (point := relaxation.lowest(choices, cost)) is None:
                return False
            force = relaxation.forces(point)[entry]
            miss = {
                AT_LOWER: max(point[entry] - self._lower[entry], -force),
                AT_UPPER: max(self._upper[entry] - point[entry], force),
                BALANCED: abs(force),
            }
            if miss[choice] > FEASIBLE:
                return False
        return True

    def _piece(self, choices: Choices, point: Vector) -> Piece:
        """It is one x if a direction that is special in no way has no extent in it."""
        direction = probe(point.size) * self._counts
        low, high = (self.relaxation.lowest(choices, sign * direction) for sign in (1, -1))
        if low is None or high is None:
            return Piece(choices, point * self._units, True)
        is_continuum = direction @ (high - low) > DISTINCT
        return Piece(choices, (low + high) / 2 * self._units, bool(is_continuum))
