"""A variable or a dual value, as a linear function of x and the multipliers."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import SMALL_ORDER, Matrix, Vector

from ...errors import ModelError
from ...result import Result
from ..compiling.compiled import Compiled
from ..expressions.labelled import axes_of, constraint_axes
from ..expressions.naming import name_of
from ..expressions.walking import quoted


def output_map(compiled: Compiled, key: Any) -> tuple[Matrix, tuple[int, ...]]:
    """The matrix, with a column for every row, and the shape. A dual in parts is made flat."""
    indices = [compiled.rows.index, *([compiled.curved.index] if compiled.curved else [])]
    ends = np.cumsum([compiled.variables.size, *(index.size for index in indices)])
    unit, matrix = sp.eye_array(ends[-1], format="csr"), None
    if any(key is variable for variable in compiled.own):
        block, shape = compiled.variables[key], key.shape
        matrix = unit[block.slice] if block.basis is None else block.basis @ unit[block.slice]
    for index, first in zip(indices, ends, strict=False):
        if isinstance(key, cp.Constraint) and (found := index.owned(key)):
            matrix, shape = unit[first + found[1]], key.shape
            if isinstance(key, cp.PSD) or index.is_conic(found[0]):
                save, count = partial(index.save_dual, found[0]), found[1].size
                parts = as_dual(key, save, np.ones(count, bool), np.eye(count), (count,))
                if isinstance(parts, list):
                    parts = np.vstack([part.reshape(-1, count) for part in parts])
                matrix, shape = sp.csr_array(parts.reshape(-1, count)) @ matrix, parts.shape[:-1]
            elif found[1].size > key.size:  # each entry has a row for each side
                sides = [sp.eye_array(key.size)] * (found[1].size // key.size)
                matrix = sp.hstack(sides, "csr") @ matrix
    if matrix is None:
        raise ModelError(f"{shown(key)} is not a variable or a constraint of this problem.")
    return matrix.toarray() if ends[-1] <= SMALL_ORDER else matrix, shape


def live_part(compiled: Compiled, matrix: Matrix) -> Matrix:
    """An ``output_map`` without the columns of rows with an infinite limit, which have no price."""
    curved = compiled.curved
    if not curved or curved.count == curved.index.size:
        return matrix
    first = compiled.variables.size + compiled.rows.index.size
    return sp.csr_array(matrix)[:, np.append(np.arange(first), first + curved.live)]


def with_all_rows(compiled: Compiled, answer: Vector) -> Vector:
    """x and the multipliers, with a zero for each of those rows."""
    if not compiled.curved:
        return answer
    first = compiled.variables.size + compiled.rows.index.size
    return np.append(answer[:first], compiled.curved.spread(answer[first:]))


def name_variables(result: Result, variables: list[Any], constraints: list[Any]) -> None:
    """Give a result the names and the labels of its variables, and its constraints' labels."""
    result._names = {variable.id: name_of(variable) for variable in variables}
    result._axes = {variable.id: axes_of(variable) for variable in variables if axes_of(variable)}
    for constraint in constraints if result._axes else ():
        if axes := constraint_axes(constraint):
            result._axes[constraint.id] = axes


def as_dual(
    owner: Any, save: Callable[[Vector], None], live: Any, matrix: Vector, shape: tuple[int, ...]
) -> Any:
    """Columns of multipliers in the layout of a dual value, which only CVXPY knows."""
    leaves = internals.dual_leaves(owner)
    stored, columns, own = [leaf.value for leaf in leaves], [], np.zeros(live.size)
    try:
        for column in matrix.T:
            own[live] = column
            save(own)
            columns.append([copy.copy(leaf.value) for leaf in leaves])
    finally:
        for leaf, value in zip(leaves, stored, strict=True):
            internals.store(leaf, value)
    parts = [np.stack(part, axis=-1) for part in zip(*columns, strict=True)]
    parts = [part.reshape(part.shape[:-1] + shape)[()] for part in parts]
    return parts if len(parts) > 1 else parts[0]


def shown(given: Any) -> str:
    """Anything that a user has passed, for a message."""
    return quoted(given) if isinstance(given, cp.Expression | cp.Constraint) else repr(given)
