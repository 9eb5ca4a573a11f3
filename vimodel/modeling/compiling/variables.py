"""The coordinates of CVXPY variables in the flat vector, and their values both ways."""

import bisect
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cones import PSD
from vimodel_backends.linalg.congruence import unpacking
from vimodel_backends.linalg.matrices import Indices, Matrix, Vector
from vimodel_backends.region import Region

from ...autodiff.forms import Form
from ...data import inputs
from ...errors import ModelError
from ..expressions.labelled import entry_name
from ..expressions.naming import name_of

REFUSED = ("integer", "boolean", "complex", "imag", "hermitian")


class Block:
    """One variable. ``basis`` is the isometry from its coordinates to its entries, or None."""

    def __init__(self, variable: Any, first: int) -> None:
        for attribute in REFUSED:
            if variable.attributes.get(attribute):
                raise ModelError(
                    f"The variable {name_of(variable)} is {attribute}, but a variational "
                    "inequality needs real, continuous variables."
                )
        self.variable, self.basis = variable, _basis(variable)
        self.size = variable.size if self.basis is None else self.basis.shape[1]
        self.slice = slice(first, first + self.size)

    def indices(self) -> Indices:
        """Its coordinates."""
        return np.arange(self.slice.start, self.slice.stop)

    def form(self) -> Form:
        """Its entries as a form of the unknowns."""
        form = Form.of_slots(self.slice.start, self.size)
        return form if self.basis is None else form.times(self.basis)

    def value(self, flat: Vector) -> Vector:
        """Its value in a flat vector."""
        own = flat[self.slice]
        return (own.copy() if self.basis is None else self.basis @ own).reshape(self.variable.shape)

    def read(self, flat: Vector) -> None:
        """Write the variable's current value, if it has one, into a flat vector."""
        variable = self.variable
        value = internals.stored_value(variable)
        if value is not None:
            self.write(inputs.finite_array(value, f"{name_of(variable)}.value"), flat)

    def write(self, value: Vector, flat: Vector) -> None:
        """Write a value of the variable into a flat vector."""
        flat[self.slice] = np.ravel(value) if self.basis is None else self.basis.T @ np.ravel(value)

    def bounds(self) -> list[Any]:
        """The lower and the upper bound in its attributes: numbers, arrays or expressions."""
        attributes = self.variable.attributes
        given: Any = self.variable.bounds or (-np.inf, np.inf)
        lower, upper = (side.toarray() if sp.issparse(side) else side for side in given)
        signs = [
            attributes["nonneg"] or attributes["pos"],
            attributes["nonpos"] or attributes["neg"],
        ]
        return [[lower, *[0.0] * bool(signs[0])], [upper, *[0.0] * bool(signs[1])]]


class Variables:
    """The blocks of all variables, and what their attributes say about the set.

    Bounds that are not plain numbers on plain coordinates become ``implied`` constraints.
    """

    def __init__(self, variables: list[Any]) -> None:
        self.blocks: dict[int, Block] = {}
        self.size = 0
        for variable in variables:
            block = self.blocks[id(variable)] = Block(variable, self.size)
            self.size += block.size
        self._ordered = list(self.blocks.values())
        self._firsts = [block.slice.start for block in self._ordered]
        limits = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.implied: list[Any] = []
        cones = []
        for block in self._ordered:
            variable = block.variable
            if variable.attributes["PSD"] or variable.attributes["NSD"]:
                side = variable.shape[-1]
                cones.append(PSD(block.indices().reshape(-1, side * (side + 1) // 2)))
            for sign, limit, bounds in zip((1, -1), limits, block.bounds(), strict=True):
                for bound in bounds:
                    if not isinstance(bound, cp.Expression):
                        bound = inputs.bound_array(bound, f"A bound of {name_of(variable)}", 0.0)
                        if (bound == sign * np.inf).any():
                            raise ModelError(
                                f"No number can meet the infinite bound of {name_of(variable)}."
                            )
                        if np.isinf(bound).all():
                            continue
                    if block.basis is None and not isinstance(bound, cp.Expression):
                        entries = np.broadcast_to(bound, variable.shape).ravel()
                        tighter = np.maximum if sign > 0 else np.minimum
                        limit[block.slice] = tighter(limit[block.slice], entries)
                    else:
                        self.implied.append(variable >= bound if sign > 0 else variable <= bound)
        self.region = Region(*limits, tuple(cones))

    def value_of(self, variable: Any, flat: Vector) -> Vector:
        """A variable's part of a flat vector, in its own shape."""
        return self[variable].value(flat)

    def __getitem__(self, variable: Any) -> Block:
        return self.blocks[id(variable)]

    def indices(self, variables: list[Any]) -> Indices:
        """The coordinates of several variables."""
        return np.concatenate([self[variable].indices() for variable in variables])

    def name(self, coordinate: int) -> str:
        """The entry of a variable that a coordinate stands for."""
        block = self._ordered[bisect.bisect_right(self._firsts, coordinate) - 1]
        entry = coordinate - block.slice.start
        if block.basis is not None:
            entry = block.basis[:, [entry]].nonzero()[0][0]
        return entry_name(block.variable, entry)


def batch_unpacking(shape: tuple[int, ...]) -> Matrix:
    """``unpacking`` for a stack of square matrices of this shape."""
    single = unpacking(shape[-1])
    count = int(np.prod(shape[:-2]))
    return single if count == 1 else sp.kron(sp.eye_array(count), single, "csr")


def _basis(variable: Any) -> Matrix:
    attributes, shape = variable.attributes, variable.shape
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        return batch_unpacking(shape) * (-1.0 if attributes["NSD"] else 1.0)
    if attributes["diag"]:
        places = np.flatnonzero(np.broadcast_to(np.eye(shape[-1]), shape))
    elif internals.sparsity(variable) is not None:
        places = np.ravel_multi_index(internals.sparsity(variable), shape)
    else:
        return None
    entries = np.ones(places.size), (places, np.arange(places.size))
    return sp.csr_array(entries, shape=(variable.size, places.size))
