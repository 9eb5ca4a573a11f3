"""The value of any expression for given values of its leaves, which are never written to."""

import copy
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Vector

from .walking import Fold, Given, chosen_in, leaves, walk
from .written import atom_value, dense


class Values:
    """``of_leaf`` gives the value of a variable, a parameter or a dual value, in its shape.

    An expression means what NumPy would compute, with exact exponents.
    """

    def __init__(self, of_leaf: Callable[[Any], Vector]) -> None:
        self._of_leaf, self._fold = of_leaf, Fold(self._node, _operands)

    def __call__(self, expression: Any) -> Vector:
        with np.errstate(all="ignore"):
            return np.asarray(dense(self._fold(expression)))

    def _node(self, node: Any, below: list[Any]) -> Any:
        if isinstance(node, Given):
            return below[0]
        if isinstance(node, cp.Variable | cp.Parameter):
            return self._of_leaf(node)
        if not node.args:
            return node.value
        value = self._atom(node, below) if internals.is_plain_atom(node) else self._on_a_copy(node)
        return value if sp.issparse(value) else np.asarray(value).reshape(node.shape)

    def _atom(self, node: Any, args: list[Any]) -> Any:
        if not internals.is_affine_atom(node):
            args = [np.asarray(dense(argument)) for argument in args]
        settings = self._parameters(internals.settings(node))
        if not settings:
            return atom_value(node, args, self)
        with internals.as_if_all(lambda parameter: settings.get(id(parameter))):
            return atom_value(node, args, self)

    def _on_a_copy(self, node: Any) -> Any:
        """For a node such as ``partial_optimize``, which reads and writes its leaves itself."""
        memo: dict[int, Any] = {
            key: cp.Constant(value) for key, value in self._parameters([node]).items()
        }
        with internals.LOCK:
            twin = copy.deepcopy(node, memo)
        for part in memo.values():
            if isinstance(part, cp.Expression | cp.Constraint):
                internals.forget_compiled(part)
        for variable in leaves([node], cp.Variable):
            value = self(variable)
            if not np.isfinite(value).all():
                return np.full(node.shape, np.nan)
            if id(variable) in memo:
                internals.store(memo[id(variable)], value)
        with internals.LOCK:  # it may be a solve
            return twin.value

    def _parameters(self, roots: list[Any]) -> dict[int, Vector]:
        """The values of the parameters in some expressions, by their ids."""
        nodes = walk(roots, chosen_in)
        return {id(node): self(node) for node in nodes if isinstance(node, cp.Parameter)}


def _operands(node: Any) -> list[Any]:
    if isinstance(node, Given):
        return [node.expression]
    return node.args if internals.is_plain_atom(node) else []
