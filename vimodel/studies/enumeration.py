"""All answers of an affine problem over a box, by branching on each bound and pruning with LPs.

An entry is at its lower bound with F ≥ 0, at its upper one with F ≤ 0, or has F = 0. Once that is
chosen for every entry, the points that remain are a polyhedron of answers: a piece.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, multiplied_out, probe
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..reduction.scaling.factors import Scaling

OPEN, AT_LOWER, AT_UPPER, BALANCED = range(4)
# In equilibrated units, an LP may miss a limit by the first, and points differ by the second.
FEASIBLE, DISTINCT = 1e-9, 1e-6
Choices = np.ndarray[Any, np.dtype[np.int8]]


class Piece(NamedTuple):
    """The choice for each entry, and a point in the user's units. A ``continuum`` has many x."""

    choices: Choices
    point: Vector
    is_continuum: bool


class Relaxation:
    """The LP of a box and of the signs that some choices give F. Each solve starts at the last.

    It is ``in_doubt`` once HiGHS has failed to decide one.
    """

    def __init__(self, matrix: Matrix, constants: Vector, region: Region, work: Work) -> None:
        import highspy

        self._status, self._work, self.in_doubt = highspy.HighsModelStatus, work, False
        self.lower, self.upper, self._constants = region.lower, region.upper, constants
        self._highs = highs = highspy.Highs()
        settings: dict[str, Any] = {
            "output_flag": False,
            "presolve": "off",
            "small_matrix_value": 1e-12,
        }
        for name, value in (settings | {"primal_feasibility_tolerance": FEASIBLE}).items():
            highs.setOptionValue(name, value)
        self._matrix, size = sp.csr_array(matrix), constants.size
        self._choices = np.full(size, OPEN, np.int8)
        lower, upper, least, most = self._limits(self._choices)
        highs.addVars(size, lower, upper)
        rows = self._matrix.indptr[:-1], self._matrix.indices, self._matrix.data
        highs.addRows(size, least, most, self._matrix.nnz, *rows)
        self._entries = np.arange(size, dtype=np.int32)

    def forces(self, point: Vector) -> Vector:
        """F."""
        return self._matrix @ point + self._constants

    def row(self, entry: int) -> Vector:
        """The slopes of one entry of F."""
        return self._matrix[[entry]].toarray()[0]

    def point(self, choices: Choices) -> Vector | None:
        """A point that meets the choices, or None."""
        self._choose(choices)
        return self._solved()

    def lowest(self, choices: Choices, cost: Vector) -> Vector | None:
        """The point of a feasible LP with the least cost, or None if there is no least."""
        self._choose(choices)
        self._highs.changeColsCost(cost.size, self._entries, cost)
        point = self._solved()
        self._highs.changeColsCost(cost.size, self._entries, 0 * cost)
        return point

    def meet(self, first: Choices, second: Choices) -> bool:
        """Whether two pieces share a point."""
        own, other = self._limits(first), self._limits(second)
        floors, ceilings = np.maximum(own[::2], other[::2]), np.minimum(own[1::2], other[1::2])
        if (floors > ceilings).any():
            return False
        differing = np.flatnonzero(first != second)
        self._choose(first)
        self._set(differing, floors[0], ceilings[0], floors[1], ceilings[1])
        self._choices[differing] = -1  # which no choice is, so they are set anew
        return self._solved() is not None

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

    def _choose(self, choices: Choices) -> None:
        self._set(np.flatnonzero(choices != self._choices), *self._limits(choices))
        self._choices = choices.copy()

    def _set(self, entries: Any, lower: Vector, upper: Vector, least: Vector, most: Vector) -> None:
        for entry in entries.tolist():
            self._highs.changeColBounds(entry, lower[entry], upper[entry])
            self._highs.changeRowBounds(entry, least[entry], most[entry])

    def _solved(self) -> Vector | None:
        self._work.seconds_left()
        highs, status = self._highs, self._status
        for _ in range(2):
            highs.run()
            if (found := highs.getModelStatus()) == status.kOptimal:
                return np.array(highs.getSolution().col_value)
            if found in (status.kInfeasible, status.kUnbounded, status.kUnboundedOrInfeasible):
                return None
            highs.clearSolver()  # a cold start may succeed
        self.in_doubt = True
        return None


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
        """Whether an answer lies in a piece."""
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
