"""Checking what users pass to ``Problem``, ``Saddle`` and ``Game``."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from .. import inputs
from ..errors import ModelError
from ..operators import Operator
from .expressions.walking import leaves, quoted


def variable_list(given: Any, name: str) -> list[Any]:
    """One variable or several, as a list without repeats."""
    variables = [given] if isinstance(given, cp.Expression) else given
    variables = list(variables) if isinstance(variables, Iterable) else [given]
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            shown = quoted(variable) if isinstance(variable, cp.Expression) else repr(variable)
            raise ModelError(f"{name} must be whole CVXPY variables, and {shown} is not one.")
    return list({id(variable): variable for variable in variables}.values())


def constraint_list(given: Any, name: str) -> list[tuple[Any, str]]:
    """Distinct constraints, each with the words that locate it."""
    single = isinstance(given, cp.Constraint | cp.Expression) or not isinstance(given, Iterable)
    constraints: dict[int, tuple[Any, str]] = {}
    for position, constraint in enumerate([] if given is None else [given] if single else given):
        if constraint is True or constraint is np.True_:
            continue
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"{name}[{position}] must be a CVXPY constraint, not {type(constraint).__name__}."
            )
        where = f"{name}[{position}]"
        constraints.setdefault(id(constraint), (constraint, where))
    return list(constraints.values())


def scalar_expression(given: Any, name: str) -> Any:
    """A CVXPY expression with one entry."""
    expression = _expression(given, name)
    if expression.size != 1:
        raise ModelError(f"{name} must be a scalar, but has shape {expression.shape}.")
    return expression


def operator_for(variable: Any, given: Any) -> Any:
    """An ``Operator``, or an expression with the variable's shape, or a constant for it."""
    name = f"The operator of {variable.name()}"
    if callable(given) and not isinstance(given, cp.Expression):
        return given if isinstance(given, Operator) else Operator(given)
    expression = _expression(given, name)
    shapes = [[side for side in part.shape if side != 1] for part in (expression, variable)]
    if shapes[0] != shapes[1] and (expression.size > 1 or leaves([expression], cp.Variable)):
        raise ModelError(
            f"{name} has shape {expression.shape}, but {variable.name()} has shape "
            f"{variable.shape}."
        )
    return expression


def paired(operators: Mapping[Any, Any]) -> tuple[list[tuple[Any, Any]], list[tuple[Any, str]]]:
    """Each variable with its operator, and those that are expressions with their places."""
    pairs = [(x, operator_for(x, given)) for x, given in operators.items()]
    written = (pair for pair in pairs if not isinstance(pair[1], Operator))
    return pairs, [(part, f"the operator of {x.name()}") for x, part in written]


def strangers(roots: list[Any], known: list[Any]) -> str:
    """The names of the variables in ``roots`` that are not ``known``, or an empty string."""
    ids = set(map(id, known))
    return ", ".join(item.name() for item in leaves(roots, cp.Variable) if id(item) not in ids)


def _expression(given: Any, name: str) -> Any:
    if isinstance(given, cp.Constraint):
        raise ModelError(
            f"{name} is the constraint {quoted(given)}, but must be an expression. "
            f"{inputs.INEQUALITY_ADVICE}"
        )
    symbolic = cp.Expression | cp.Constraint
    if isinstance(given, list | tuple) and any(isinstance(item, symbolic) for item in given):
        return cp.hstack([cp.vec(_expression(item, name), order="C") for item in given])
    if isinstance(given, cp.Expression):
        return given
    return cp.Constant(inputs.finite_array(given, name))
