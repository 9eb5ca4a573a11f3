"""Whether the symmetric part of a matrix is semidefinite, up to the rounding of its entries."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vimodel_backends.linalg.definite import Cholesky, cholesky
from vimodel_backends.linalg.matrices import (
    LARGEST_PRODUCT,
    SMALL_ORDER,
    Indices,
    LowRank,
    Mask,
    Vector,
    magnitudes,
    prefers_dense,
    row_indices,
    scaled,
)
from vimodel_backends.linalg.negative import negative_curvature
from vimodel_backends.linalg.parallel import multiples
from vimodel_backends.linalg.ruiz import ruiz_factors

from ...autodiff.kinks import SAME
from ...polish.terms import DIGITS, FEWEST_DIGITS


class Fall(NamedTuple):
    """A direction d with dᵀAd < 0, and the entries of it and of others like it, worst first."""

    direction: Vector
    entries: Indices


class SymmetricPart:
    """That of ``base + left @ right``, in which long products are never multiplied out.

    ``rounding`` is the relative error of the entries. Only those that fail to cancel count, since
    a pair that is exactly skew was not rounded apart.
    """

    def __init__(self, matrix: LowRank, rounding: float = SAME) -> None:
        left, right = matrix.left, matrix.right
        sizes = np.bincount(left.indices, minlength=right.shape[0]) * np.diff(right.indptr)
        is_long = sizes > max(LARGEST_PRODUCT / (np.count_nonzero(sizes) or 1), SMALL_ORDER**2)
        is_long &= sizes.sum() > LARGEST_PRODUCT
        short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        self._columns, self._rows = sp.csr_array(left[:, long].T), right[long]
        total = matrix.base + left[:, short] @ right[short]
        gross = magnitudes(matrix.base) + magnitudes(left[:, short]) @ magnitudes(right[short])
        self._sparse = sp.csr_array(total + total.T) / 2
        self._sparse.eliminate_zeros()
        gross = sp.csr_array((gross + gross.T).multiply(self._sparse != 0))
        self._units = units = ruiz_factors(gross)[0]
        self._noise = rounding * (gross @ units) / units
        self._diagonal = self._sparse.diagonal()
        self._coupling = magnitudes(self._sparse).sum(axis=1) - np.abs(self._diagonal)

    def is_definite(self, among: Mask) -> bool:
        """Whether it is shown to be positive definite on these entries."""
        if not among.any():
            return True
        if (self._diagonal <= self._noise)[among].any():
            return False
        if not self._has_only_rising_products:
            return self._by_woodbury is True and self._is_sparse_part_definite(among)
        return self._is_sparse_part_definite(among)

    def _is_sparse_part_definite(self, among: Mask) -> bool:
        entries = np.flatnonzero(among)
        block = self._sparse if among.all() else self._sparse[entries][:, entries]
        margins = 2 * block.diagonal() - magnitudes(block).sum(axis=1)
        if (margins >= -self._noise[entries]).all():  # Taussky: a strict row in each part will do
            parts = connected_components(block, directed=False)[1]
            if np.bincount(parts, margins > self._noise[entries] / DIGITS**0.5).all():
                return True
        return self._factors(entries, -self._noise).solve is not None

    @cached_property
    def is_semidefinite(self) -> bool:
        """Whether it is shown to be positive semidefinite."""
        if self._has_only_rising_products:
            if (self._diagonal + self._noise >= self._coupling).all():
                return True
            if self._small_minors is None and self._raised.solve:
                return True
        return self._by_woodbury is True

    @cached_property
    def fall(self) -> Fall | None:
        """A direction in which it is negative, with as few entries as is easy, if one is found."""
        if self._rows.shape[0]:
            direction = None if self.is_semidefinite else self._through_products()
        elif self._small_minors or self.is_semidefinite:
            return self._small_minors
        else:
            direction = self._lowest_mode()
        if direction is None or not self._is_negative_along(direction):
            return None
        sizes = np.abs(direction) / self._units
        entries = np.argsort(-sizes, kind="stable")
        return Fall(direction, entries[sizes[entries] > FEWEST_DIGITS * sizes.max()])

    @cached_property
    def _has_only_rising_products(self) -> bool:
        count = self._rows.shape[0]
        if not count:
            return True
        leaders, factors, _ = multiples(sp.vstack([self._columns, self._rows], "csr"), SAME)
        is_parallel = leaders[:count] == leaders[count:]
        return bool((is_parallel & (factors[:count] * factors[count:] > 0)).all())

    @cached_property
    def _small_minors(self) -> Fall | None:
        """A negative diagonal entry, or else a pair whose coupling outweighs their diagonal."""
        diagonal, direction = self._diagonal + self._noise, np.zeros(self._diagonal.size)
        if (negative := np.flatnonzero(diagonal < 0)).size:
            direction[negative[0]] = 1.0
            return Fall(direction, negative)
        rows, columns, values = row_indices(self._sparse), self._sparse.indices, self._sparse.data
        roots = np.sqrt(diagonal)
        places = np.flatnonzero((rows != columns) & (np.abs(values) > roots[rows] * roots[columns]))
        if not places.size:
            return None
        counts = np.bincount(rows[places], minlength=diagonal.size)
        worst = places[np.argmax(counts[rows[places]])]
        pair = [rows[worst], columns[worst]]
        block = self._sparse[pair][:, pair].toarray() * np.outer(*[self._units[pair]] * 2)
        direction[pair] = np.linalg.eigh(block)[1][:, 0] * self._units[pair]
        return Fall(direction, np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)])

    @cached_property
    def _used(self) -> Indices:
        return np.flatnonzero(np.diff(self._sparse.indptr))

    @cached_property
    def _raised(self) -> Cholesky:
        return self._factors(self._used, self._noise)

    def _factors(self, entries: Indices, shift: Vector) -> Cholesky:
        block = (self._sparse + sp.diags_array(shift, format="csr"))[entries][:, entries]
        block = scaled(block, self._units[entries], self._units[entries])
        return cholesky(block.toarray() if prefers_dense(entries.size, block.nnz) else block)

    def _lowest_mode(self) -> Vector | None:
        used, direction = self._used, np.zeros(self._diagonal.size)
        if used.size <= SMALL_ORDER:
            block = scaled(self._sparse[used][:, used], self._units[used], self._units[used])
            direction[used] = np.linalg.eigh(block.toarray())[1][:, 0]
        elif self._raised.direction is not None:
            direction[used] = self._raised.direction
        else:
            return self._through_products()
        return direction * self._units

    @cached_property
    def _by_woodbury(self) -> Vector | bool:
        """True or a falling direction, if the sparse part is definite and long products are few.

        With that part B and the products U C Uᵀ, all depends on the eigenvalues of C UᵀB⁻¹U.
        """
        count, size = self._rows.shape
        if not 0 < count <= SMALL_ORDER or self._used.size < size or not self._raised.solve:
            return False
        basis = sp.vstack([self._columns, self._rows]).toarray().T * self._units[:, None]
        images = self._raised.solve(basis)
        values, vectors = np.linalg.eig(np.roll(basis.T @ images, count, axis=0) / 2)
        lowest = np.argmin(values.real)
        if values[lowest].real >= DIGITS * np.abs(values).max() - 1:
            return True
        return images @ vectors[:, lowest].real * self._units

    def _through_products(self) -> Vector | None:
        if isinstance(self._by_woodbury, np.ndarray):
            return self._by_woodbury
        whole = LowRank(self._sparse, sp.csr_array(self._columns.T), self._rows)
        units = self._units
        found = negative_curvature(scaled(whole, units, units), np.arange(units.size))
        return None if found is None else found * units

    def _is_negative_along(self, direction: Vector) -> bool:
        sizes = np.abs(direction)
        value = direction @ (self._sparse @ direction)
        value += (self._columns @ direction) @ (self._rows @ direction)
        noise = SAME * (magnitudes(self._columns) @ sizes) @ (magnitudes(self._rows) @ sizes)
        return bool(value < -noise - self._noise @ sizes**2 / 2)
