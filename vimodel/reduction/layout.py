"""Which constraints stay in the set, and which get a multiplier."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from vimodel_backends.cones import Cone
from vimodel_backends.linalg.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    magnitudes,
    prefers_dense,
    skew_coupling,
    with_data,
)
from vimodel_backends.region import Region

from .model import Rows


@dataclass(frozen=True)
class Singletons:
    """Rows that read ``coefficient · x[column]``."""

    rows: Indices
    columns: Indices
    coefficients: Vector


class Layout:
    """A partition of the rows into bounds, cone memberships, lifted rows and void ones.

    It depends on the offsets only through which are infinite or zero, so a re-solve with new
    right-hand sides usually keeps it.
    """

    def __init__(self, region: Region, rows: Rows) -> None:
        self._inputs = rows.matrix, _signature(region, rows)
        matrix, size = rows.matrix, region.size
        lengths = np.diff(matrix.indptr)
        column = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        coefficient = np.append(matrix.data, 0.0)[matrix.indptr[:-1]]
        plain = np.ones(lengths.size, bool)
        for cone in rows.cones:
            plain[cone.indices] = False
        in_cone = np.zeros(size, bool)
        for cone in region.cones:
            in_cone[cone.indices] = True
        bounded = np.isfinite(region.lower) | np.isfinite(region.upper)
        member = np.zeros(lengths.size, bool)
        self.kept_cones: list[Cone] = []
        lifted_cones: list[Cone] = []

        def place(cone: Cone) -> None:
            columns, gains = column[cone.indices], coefficient[cone.indices]
            stays = (
                ((lengths[cone.indices] == 1) & (rows.offset[cone.indices] == 0)).all()
                and (gains < 0).all()
                and np.allclose(gains, gains[:, :1], rtol=1e-14, atol=0)
                and not (in_cone[columns] | bounded[columns]).any()
                and np.unique(columns).size == columns.size
            )
            if stays:
                in_cone[columns] = member[cone.indices] = True
            (self.kept_cones if stays else lifted_cones).append(
                cone.moved(columns) if stays else cone
            )

        # An entry cannot keep both a bound and a cone. A matrix is more often undefined outside
        # its cone, and a vector outside its bounds.
        for cone in rows.cones:
            if cone.kind == "PSD":
                place(cone)
        finite = np.isfinite(rows.offset)
        bound = plain & finite & (lengths == 1) & ~in_cone[column] & ~rows.is_lifted
        bounded[column[bound]] = True
        for cone in rows.cones:
            if cone.kind != "PSD":
                place(cone)

        def singletons(mask: Mask) -> Singletons:
            return Singletons(np.flatnonzero(mask), column[mask], coefficient[mask])

        self.bounds, self.members = singletons(bound), singletons(member)
        void = plain & (((lengths == 0) & ~rows.is_lifted) | ~finite)
        self.void = np.flatnonzero(void)
        self.lifted = np.flatnonzero(~(void | bound | member))
        position = np.zeros(lengths.size, np.intp)
        position[self.lifted] = size + np.arange(self.lifted.size)
        self.dual_cones = [cone.moved(position[cone.indices]).dual() for cone in lifted_cones]
        self.signed = (plain & ~rows.equal)[self.lifted]
        self.coupling = skew_coupling(matrix[self.lifted], size) if self.lifted.size else None

    @cached_property
    def quick_coupling(self) -> Matrix:
        """``coupling``, dense where that makes a product quicker."""
        matrix: Matrix = self.coupling
        return matrix.toarray() if prefers_dense(matrix.shape[0], matrix.nnz) else matrix

    @cached_property
    def repeats_bounds(self) -> bool:
        """Whether two rows bound one unknown."""
        return np.unique(self.bounds.columns).size < self.bounds.columns.size

    @cached_property
    def coefficient_sizes(self) -> tuple[Matrix, Matrix]:
        """The magnitudes of the lifted rows, and their reciprocals by column."""
        sizes = magnitudes(self._inputs[0][self.lifted])
        return sizes, with_data(sizes, 1 / sizes.data).T.tocsr()

    def fits(self, region: Region, rows: Rows) -> bool:
        """Whether the layout holds for these constraints too."""
        matrix, signature = self._inputs
        if rows.matrix is not matrix:
            return False
        return not rows.offset.size or signature == _signature(region, rows)


def layout_of(region: Region, rows: Rows) -> Layout:
    """Problems of one size that have no rows share a layout."""
    return _without_rows(region.size) if rows is Rows.none(region.size) else Layout(region, rows)


@lru_cache(maxsize=8)
def _without_rows(size: int) -> Layout:
    return Layout(Region(np.zeros(size), np.zeros(size)), Rows.none(size))


def _signature(region: Region, rows: Rows) -> bytes:
    marks = [np.isfinite(region.lower), np.isfinite(region.upper), np.isfinite(rows.offset)]
    marks += [rows.offset[cone.indices.ravel()] == 0 for cone in rows.cones]
    return np.concatenate(marks).tobytes()


def batched(cones: list[Cone]) -> tuple[Cone, ...]:
    """The cones, with all of one kind and dimension joined into one batch."""
    groups: dict[object, list[Cone]] = {}
    for cone in cones:
        shared = type(cone), cone.kind, cone.indices.shape[1]
        groups.setdefault(id(cone) if cone.kind == "projection" else shared, []).append(cone)
    return tuple(first.joined(others) for first, *others in groups.values())
