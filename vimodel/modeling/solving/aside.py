"""Solves of a model that leave its values, its compiled form and its last answer as they were."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ...result import Result
from ..compiling.compiled import Compiled, Declaration
from ..expressions.walking import leaves
from .attempts import Attempt
from .equilibrium import EquilibriumCheck

Values = list[tuple[Any, Any]]


class Studied(Protocol):
    """What such solves need of a ``Problem``."""

    @property
    def _declaration(self) -> Declaration: ...
    def _record(self, attempt: Attempt) -> Result: ...
    def _check(self, compiled: Compiled) -> EquilibriumCheck | None: ...
    def _is_zero_sum(self) -> bool: ...


def values_of(items: list[Any]) -> Values:
    """Those of some leaves."""
    return [(leaf, internals.stored_value(leaf)) for leaf in items]


def restore(values: Values) -> None:
    """Put them back."""
    for leaf, value in values:
        internals.store(leaf, value, as_stored=True)


@contextmanager
def keeping_values(declaration: Declaration, parameters: list[Any]) -> Iterator[None]:
    """The variables, the dual values and these parameters get their values back afterwards."""
    variables = leaves(declaration.variables + declaration.expressions(), cp.Variable)
    duals = [dual for owner, _ in declaration.constraints for dual in internals.dual_leaves(owner)]
    original = values_of(variables + duals + parameters)
    try:
        yield
    finally:
        restore(original)
