"""A smaller model with the same answers, and the way back to the lifted one as it was written."""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    DENSE_FILL,
    SMALL_ORDER,
    Mask,
    Matrix,
    Vector,
    congruent,
    diagonal,
    is_matrix_free,
    sparse_part,
)
from vimodel_backends.memo import Memo
from vimodel_backends.region import Region

from ..iterate import Iterate
from ..lifting import Lifted
from ..model import Differencing, Model, Rows
from .rows import Contradiction, RowReductions

# The answer is checked again in the model as written, so presolve must remove this share of it.
WORTHWHILE = 0.15


class Presolved:
    """x = shift + T z, for the unknowns z of a smaller problem.

    It is only a way to a start: the verdict judges the model from before it.
    """

    def __init__(self, whole: Lifted, found: RowReductions) -> None:
        self._whole, self._found, size = whole, found, whole.primal
        self._defining, self._defined, self._pivots = found.definitions(*_links(whole, found))
        kept = ~found.fixed
        kept[self._defined] = False
        self._kept = np.flatnonzero(kept)
        self.removed = size - self._kept.size + np.count_nonzero(~found.alive)

    def reduce(self) -> Lifted | None:
        """The smaller problem, or None if no unknown is left."""
        found, kept, model = self._found, self._kept, self._whole.model
        unit, rows = sp.eye_array(found.lower.size, format="csc"), found.matrix[self._defining]
        placed = unit[:, self._defined] @ sp.diags_array(1 / self._pivots)
        self._shift = np.where(found.fixed, found.lower, 0.0)
        self._shift += placed @ (found.offset[self._defining] - rows @ self._shift)
        self._spread = sp.csr_array(unit[:, kept] - placed @ rows[:, kept])
        if not kept.size:
            return None
        matrix = sp.csr_array((left := found.matrix[found.alive]) @ self._spread)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        smaller = Model(
            operator=_Substituted(self._whole, self._shift, self._spread),
            start=model.start[kept],
            region=Region(found.lower[kept], found.upper[kept]),
            rows=Rows(
                matrix, found.offset[found.alive] - left @ self._shift, found.equal[found.alive]
            ),
            name=lambda entry: model.name(int(kept[entry])),
            errors=model.errors,
            has_user_derivatives=model.has_user_derivatives,
        )
        return Lifted(smaller)

    def forward(self, reduced: Lifted, point: Vector) -> Vector:
        """A point of the whole problem, with its multipliers, in the smaller one."""
        duals = point[self._whole.primal :][self._found.alive]
        return np.append(point[self._kept], duals[reduced.layout.lifted])

    def back(self, z: Vector, multipliers: Vector) -> Vector:
        """The point of the whole problem, with the multipliers of all of its rows."""
        found = self._found
        x = np.clip(self._shift + self._spread @ z, found.lower, found.upper)
        value = np.nan_to_num(self._whole.model.operator.value(x), posinf=0.0, neginf=0.0)
        return np.append(x, found.multipliers(multipliers, x, value))

    def restored(self, reduced: Lifted, at: Iterate) -> Iterate:
        """A point of the smaller problem as one of the whole, for those who watch."""
        point = self.back(at.point[: reduced.primal], reduced.multipliers(at.point, at.normal))
        value = self._whole.value(point)
        return Iterate(point, value, self._whole.region.best_normal(point, value, 0 * point))

    def __str__(self) -> str:
        counts = {"fixed unknowns": int(self._found.fixed.sum())}
        counts["variables that an equation defines"] = self._defined.size
        counts |= {f"{kind} rows": count for kind, count in self._found.counts.items()}
        return "; ".join(f"{what}: {count}" for what, count in counts.items() if count)


def presolved(whole: Lifted) -> Presolved | None:
    """The reductions of a problem over a polyhedron, if they are worth making."""
    region, rows, lifted = whole.region, whole.model.rows, whole.layout.lifted
    if (
        region.cones
        or whole.model.smooth
        or whole.model.choosers
        or whole.conflict
        or not lifted.size
    ):
        return None
    bounds = region.lower[: whole.primal], region.upper[: whole.primal]
    if _is_small_and_dense(whole):
        return None
    try:
        found = RowReductions(rows.matrix[lifted], rows.offset[lifted], rows.equal[lifted], *bounds)
    except Contradiction:
        return None
    result = Presolved(whole, found)
    return result if result.removed >= WORTHWHILE * whole.size else None


def _is_small_and_dense(whole: Lifted) -> bool:
    """With no short row and no fixed unknown, asking would cost it more than presolve saves."""
    lengths = np.diff(whole.model.rows.matrix.indptr)[whole.layout.lifted]
    is_dense = lengths.min() > max(2, DENSE_FILL * whole.primal)
    has_fixed = (whole.region.lower == whole.region.upper).any()
    return bool(whole.size <= SMALL_ORDER and is_dense and not has_fixed)


def _links(whole: Lifted, found: RowReductions) -> tuple[Vector, Mask]:
    """How many entries of F′ link each unknown to others, and whether it has one of its own.

    A Python function is not asked, since that may take a call for each unknown.
    """
    model, size = whole.model, whole.primal
    matrix = None
    if (model.operator.affine or model.terms) and (found.equal & found.alive).any():
        start = np.clip(model.start, found.lower, found.upper)
        matrix = model.operator.jacobian(start, Differencing(found.lower, found.upper))
    if matrix is None or is_matrix_free(matrix):
        return np.full(size, 2.0 * size), np.ones(size, bool)
    own = (diagonal(matrix) != 0) | model.operator.curved
    base = sp.csr_array(sparse_part(matrix))
    links = np.diff(base.indptr) + np.bincount(base.indices, minlength=size)
    return links - 2.0 * (base.diagonal() != 0), own


class _Substituted:
    """Implements ``model.Field``: Tᵀ F(shift + T z), which is monotone if F is."""

    def __init__(self, whole: Lifted, shift: Vector, spread: Matrix) -> None:
        self._field, self._shift, self._spread = whole.model.operator, shift, spread
        self._gather, self._jacobians = sp.csr_array(spread.T), Memo()
        self._bounds = whole.region.lower[: shift.size], whole.region.upper[: shift.size]
        self.affine = self._field.affine

    @property
    def rounding(self) -> float:
        return self._field.rounding

    @property
    def curved(self) -> Mask:
        return abs(self._gather) @ (np.ones(self._shift.size) * self._field.curved) > 0

    def value(self, x: Vector) -> Vector:
        return self._gather @ self._field.value(self._whole(x))

    def excuse(self, x: Vector) -> str:
        return ""

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        inside = Differencing(*self._bounds, differencing.spend, differencing.careful)
        whole = self._field.jacobian(self._whole(x), inside)
        return self._jacobians.get(lambda: congruent(whole, self._spread), whole)

    def _whole(self, z: Vector) -> Vector:
        x = self._shift + self._spread @ z
        return x if self.affine else np.clip(x, *self._bounds)
