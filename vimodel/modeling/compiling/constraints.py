"""Affine cone constraints as rows, and multipliers back as CVXPY's dual values."""

import bisect
import itertools
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cones import PSD, Cone, Exponential, Power, SecondOrder
from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Indices, Vector
from vimodel_backends.memo import Memo

from ...autodiff.forms import Form, stack
from ...autodiff.tape import Tape
from ...data import labels
from ...data.inputs import INFINITY, subscript
from ...errors import ModelError
from ...reduction.model import Rows
from ..expressions.labelled import constraint_axes
from ..expressions.translate import Translator
from ..expressions.written import Stated
from .variables import batch_unpacking

# The edge of a domain is moved in by this share of its constant, so that an answer on it is still
# inside when the user evaluates it with other roundings.
INSET = 1e-14


class RowIndex:
    """Which rows belong to which constraint. ``widths`` are the dimensions of their cones."""

    def __init__(
        self, constraints: list[Stated], sizes: list[int], widths: list[int] | None = None
    ) -> None:
        self._constraints, self._widths = constraints, widths or [1] * len(sizes)
        self._firsts = [0, *itertools.accumulate(sizes)]
        self._positions = {id(stated): position for position, stated in enumerate(constraints)}
        self.size = self._firsts[-1]

    def rows(self, stated: Stated) -> Indices | None:
        """The rows of a constraint, or None if it is not one of these."""
        if (position := self._positions.get(id(stated))) is None:
            return None
        return np.arange(self._firsts[position], self._firsts[position + 1])

    def owned(self, owner: Any) -> tuple[int, Indices] | None:
        """The position and the rows that carry a user's constraint's dual value, if any do."""
        for position, stated in enumerate(self._constraints):
            if stated.owner is owner:
                return position, np.arange(*self._firsts[position : position + 2])
        return None

    def is_conic(self, position: int) -> bool:
        """Whether the constraint at a position is stated with cones."""
        return self._widths[position] > 1

    def save_duals(self, multipliers: Vector) -> None:
        """Store each user's constraint's dual value."""
        for position, stated in enumerate(self._constraints):
            if stated.owner is not None:
                self.save_dual(position, multipliers[slice(*self._firsts[position : position + 2])])

    def save_dual(self, position: int, own: Vector) -> None:
        """Store the dual value of the constraint at a position, in CVXPY's shape and sign."""
        stated = self._constraints[position]
        owner, duals = stated.owner, stated.to_dual(own.reshape(-1, self._widths[position]).copy())
        if isinstance(owner, cp.PSD):
            duals = (batch_unpacking(owner.shape) @ own).reshape(owner.shape)
        elif isinstance(owner, cp.PowCone3D):
            duals = duals.T
        elif len(internals.dual_leaves(owner)) == 1:
            duals = duals.reshape(owner.shape)
        internals.store_dual(owner, duals if duals.ndim else duals[()])

    def name(self, row: int) -> str:
        position = bisect.bisect_right(self._firsts, row) - 1
        stated = self._constraints[position]
        owner, entry = stated.owner, row - self._firsts[position]
        if self._widths[position] > 1:
            return stated.label()
        entry %= (
            max(owner.size, 1) if owner is not None else self.size
        )  # |u| ≤ t has rows for both sides
        if axes := constraint_axes(stated.constraint if owner is None else owner):
            return f"{labels.entry('entry ', entry, axes)} of {stated.label()}"
        if owner is None or owner.size == 1:
            return stated.label()
        return f"{subscript('entry ', entry, owner.shape)} of {stated.label()}"


class Stacked:
    """The slacks of some constraints. Each cone's entries are consecutive."""

    def __init__(self, translator: Translator, constraints: list[Stated]) -> None:
        slacks, cones, equal, widths, first = [], [], [], [], 0
        for stated in constraints:
            slack, cone = _slack(translator, stated, first)
            slacks.append(slack)
            cones += [cone] if cone else []
            equal.append(is_kind(stated.constraint, "Equality", "Zero"))
            widths.append(cone.indices.shape[1] if cone else 1)
            first += slack.size
        sizes = [slack.size for slack in slacks]
        self.index, self.cones = RowIndex(constraints, sizes, widths), tuple(cones)
        self.equal = np.repeat(np.array(equal, bool), np.array(sizes, int))
        edges = [stated.is_edge for stated in constraints]
        self.is_edge = np.repeat(np.array(edges, bool), np.array(sizes, int))
        self.excess = -stack(slacks)

    def check_limits(self, limits: Vector, infinity: float = np.inf) -> None:
        """Refuse limits that nothing can meet. Only an inequality may leave infinite room."""
        needs_finite = self.equal.copy()
        for cone in self.cones:
            needs_finite[cone.indices] = True
        huge = np.abs(limits) >= infinity
        for row in np.flatnonzero(np.isnan(limits) | (needs_finite & huge))[:1]:
            raise ModelError(f"The constant term of {self.index.name(row)} is not finite.")
        for row in np.flatnonzero(limits == -np.inf)[:1]:
            raise ModelError(
                f"No point can meet the infinite limit of {self.index.name(row)}. Check its sign."
            )


class ConstraintRows(Stacked):
    """The affine constraints, as ``Rows``."""

    def __init__(self, translator: Translator, constraints: list[Stated]) -> None:
        super().__init__(translator, constraints)
        self._inset = INSET * self.is_edge
        self._tape = Tape(translator.graph, self.excess, low_rank=False)
        self._origin = np.zeros(translator.graph.unknowns)
        self._matrices = Memo()
        self._rows: Rows | None = None

    def rows(self, values: dict[Any, Vector]) -> Rows:
        """The rows for these values of the data. They are the same object if none has changed."""
        if self._tape.load(values) or self._rows is None:
            self._rows = None
            jacobian = self._tape.jacobian(self._origin)
            matrix = self._matrices.get(lambda: self._checked(jacobian), jacobian)
            offset = -self._tape.value(self._origin)
            offset[offset >= INFINITY] = np.inf  # a huge floor is data, as in |x − 1e20|
            offset -= np.abs(np.where(self._inset > 0, np.nan_to_num(offset), 0.0)) * self._inset
            self.check_limits(offset, INFINITY)
            self._rows = Rows(matrix, offset, self.equal, self.cones, self.index.name)
        return self._rows

    def _checked(self, jacobian: Any) -> Any:
        matrix = jacobian.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            row = matrix.indptr.searchsorted(entry, side="right") - 1
            raise ModelError(f"A coefficient of {self.index.name(row)} is not finite.")
        return matrix


def _slack(translator: Translator, stated: Stated, first: int) -> tuple[Form, Cone | None]:
    """What must be zero, nonnegative or in a cone, and that cone on rows from ``first`` on."""
    constraint = stated.constraint
    if is_kind(constraint, "Inequality", "Equality", "NonPos", "Zero"):
        return -translator.translate(constraint.expr, stated.label), None
    parts = [translator.translate(argument, stated.label) for argument in constraint.args]
    shapes = [argument.shape for argument in constraint.args]
    places = [
        np.arange(part.size).reshape(shape) for part, shape in zip(parts, shapes, strict=True)
    ]
    if is_kind(constraint, "NonNeg"):
        return parts[0], None
    if isinstance(constraint, cp.PSD):
        slack = parts[0].times(batch_unpacking(shapes[0]).T.tocsr())
        side = shapes[0][-1]
        return slack, PSD(first + np.arange(slack.size).reshape(-1, side * (side + 1) // 2))
    if isinstance(constraint, cp.SOC):
        tails = (places[1].T if constraint.axis == 0 else places[1]).reshape(parts[0].size, -1)
        layout = np.column_stack([places[0].ravel(), parts[0].size + tails])
    elif isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        layout = places[0].ravel(order="F")[:, None] + parts[0].size * np.arange(3)
    else:
        raise ModelError(
            f"The set must be convex, but {stated.label()} is a {type(constraint).__name__}."
        )
    slack, rows = stack(parts).take(layout.ravel()), first + np.arange(layout.size)
    if isinstance(constraint, cp.PowCone3D):
        exponents = np.ravel(constraint.alpha.value, order="F")
        if not ((exponents > 0) & (exponents < 1)).all():
            raise ModelError(f"The exponent of {stated.label()} must lie between 0 and 1.")
        return slack, Power(rows.reshape(-1, 3), exponents)
    kind = SecondOrder if isinstance(constraint, cp.SOC) else Exponential
    return slack, kind(rows.reshape(layout.shape))
