"""Vectors of affine functions of the slots of a graph.

A model may hold thousands of tiny forms, so these are bare CSR arrays: SciPy's constructors would
cost more than the arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Form:
    """Entry i is ``offset[i] + Σ weights[k] · slot[slots[k]]`` over k in the i-th range."""

    pointers: Indices
    slots: Indices
    weights: Vector
    offset: Vector

    @staticmethod
    def constant(values: Any) -> "Form":
        """The form with these values and no slots."""
        offset = np.asarray(values, float).ravel()
        return Form(np.zeros(offset.size + 1, np.intp), np.zeros(0, np.intp), np.zeros(0), offset)

    @staticmethod
    def of_slots(first: int, size: int) -> "Form":
        """Consecutive slots, as they are."""
        pointers = np.arange(size + 1)
        return Form(pointers, first + pointers[:-1], np.ones(size), np.zeros(size))

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.offset.size

    @property
    def is_constant(self) -> bool:
        """Whether it reads no slot."""
        return not self.slots.size

    def lengths(self) -> Indices:
        """How many slots each entry reads."""
        return self.pointers[1:] - self.pointers[:-1]

    def rows(self) -> Indices:
        """The entry that each weight belongs to."""
        return np.arange(self.size).repeat(self.lengths())

    def matrix(self, columns: int) -> Matrix:
        """The weights as a CSR matrix."""
        return sp.csr_array((self.weights, self.slots, self.pointers), shape=(self.size, columns))

    def take(self, entries: Indices) -> "Form":
        """The chosen entries, in order. The index −1 gives a zero."""
        present = entries >= 0
        starts = self.pointers[entries]
        lengths = (self.pointers[entries + 1] - starts) * present
        pointers = np.zeros(entries.size + 1, np.intp)
        lengths.cumsum(out=pointers[1:])
        chosen = (starts - pointers[:-1]).repeat(lengths) + np.arange(pointers[-1])
        offset = np.where(present, self.offset[entries], 0.0)
        return Form(pointers, self.slots[chosen], self.weights[chosen], offset)

    def parts(self, is_first: Mask) -> tuple["Form", "Form"]:
        """The sum of the chosen terms, and that of the others with the constants."""
        return self._terms(is_first, 0 * self.offset), self._terms(~is_first, self.offset)

    def without_zeros(self) -> "Form":
        """The same form, reading no slot whose weight is zero."""
        return self._terms(self.weights != 0, self.offset)

    def _terms(self, is_kept: Mask, offset: Vector) -> "Form":
        pointers = np.append(0, is_kept.cumsum())[self.pointers]
        return Form(pointers, self.slots[is_kept], self.weights[is_kept], offset)

    def summed_into(self, targets: Indices, size: int) -> "Form":
        """The form of this size in which entry i has been added to entry ``targets[i]``."""
        offset = np.bincount(targets, self.offset, size).astype(float, copy=False)
        if self.is_constant:
            return Form.constant(offset)
        width = self.slots.max() + 1
        keys = targets.repeat(self.lengths()) * width + self.slots
        order = keys.argsort(kind="stable")
        keys = keys[order]
        firsts = np.concatenate([[True], keys[1:] != keys[:-1]]).nonzero()[0]
        weights = np.add.reduceat(self.weights[order], firsts)
        rows, slots = np.divmod(keys[firsts], width)
        return Form(rows.searchsorted(np.arange(size + 1)), slots, weights, offset)

    def times(self, matrix: Matrix) -> "Form":
        """A CSR matrix times this form."""
        offset = matrix @ self.offset
        if self.is_constant:
            return Form.constant(offset)
        if self.slots.size == self.size and (self.lengths() == 1).all():
            weights = matrix.data * self.weights[matrix.indices]
            return Form(matrix.indptr.astype(np.intp), self.slots[matrix.indices], weights, offset)
        product = matrix @ self.matrix(self.slots.max() + 1)
        pointers, slots = product.indptr.astype(np.intp), product.indices.astype(np.intp)
        return Form(pointers, slots, product.data, offset)

    def __mul__(self, factors: Any) -> "Form":
        spread = factors.repeat(self.lengths()) if np.ndim(factors) else factors
        return Form(self.pointers, self.slots, self.weights * spread, self.offset * factors)

    def __neg__(self) -> "Form":
        return self * -1.0

    def __add__(self, other: "Form | float") -> "Form":
        if isinstance(other, Form):
            return total([self, other])
        return Form(self.pointers, self.slots, self.weights, self.offset + other)

    def __sub__(self, other: "Form | float") -> "Form":
        return self + -other


def stack(forms: Sequence[Form]) -> Form:
    """The entries of several forms, one after the other."""
    if len(forms) <= 1:
        return forms[0] if forms else Form.constant([])
    return Form(
        np.concatenate([[0], *(form.lengths() for form in forms)]).cumsum(),
        np.concatenate([form.slots for form in forms]),
        np.concatenate([form.weights for form in forms]),
        np.concatenate([form.offset for form in forms]),
    )


def total(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    varying = [form for form in forms if not form.is_constant] or [forms[0]]
    size, result = forms[0].size, varying[0]
    if len(varying) > 1:
        result = stack(varying).summed_into(np.tile(np.arange(size), len(varying)), size)
    offset = np.sum([form.offset for form in forms], axis=0)
    return Form(result.pointers, result.slots, result.weights, offset)
