"""Checking what users pass to ``Problem``, ``Saddle`` and ``Game``."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends.cvxpy_internals import is_kind

from ..data import inputs
from ..errors import ModelError
from ..operators import Operator
from .expressions.naming import name_of, readable
from .expressions.walking import Dual, Given, chosen_in, leaves, quoted, walk

PRODUCT_ADVICE = " In CVXPY, * between two arrays means @. For each entry, write cp.multiply(a, b)."


def are_variables(given: Any) -> bool:
    """Whether it is a variable, or a list of them."""
    items = given if isinstance(given, list | tuple) else [given]
    return all(isinstance(item, cp.Variable) for item in items)


def advice_on_operators(first: Any, second: Any) -> str:
    """What may have been meant by a first argument of ``Problem`` that is no dict."""
    if isinstance(second, Mapping):
        return " The operators come first, and the constraints second."
    if isinstance(first, cp.Minimize | cp.Maximize):
        return " For an objective, write vi.Game([vi.Player(variables, objective, constraints)])."
    return " For a Python function, use vi.solve(F, x0)." * callable(first)


def variable_list(given: Any, name: str) -> list[Any]:
    """One variable or several, as a list without repeats."""
    variables = [given] if isinstance(given, cp.Expression) else given
    variables = list(variables) if isinstance(variables, Iterable) else [given]
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            shown = quoted(variable) if isinstance(variable, cp.Expression) else repr(variable)
            order = " Write {variable: operator}, for a whole variable." * isinstance(
                given, Mapping
            )
            raise ModelError(
                f"{name} must be whole CVXPY variables, and {shown} is not one.{order}"
            )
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
                f"{readable(name)}[{position}] must be a CVXPY constraint, "
                f"not {type(constraint).__name__}."
            )
        where = f"{name}[{position}]"
        constraints.setdefault(id(constraint), (constraint, where))
    return list(constraints.values())


def scalar_expression(given: Any, name: str) -> Any:
    """A CVXPY expression with one entry."""
    expression = _expression(given, name)
    if expression.size != 1:
        raise ModelError(f"{name} must be a scalar, but has shape {expression.shape}. Use cp.sum.")
    return expression


def operator_for(variable: Any, given: Any) -> Any:
    """An ``Operator``, or an expression with the variable's shape, or a constant for it."""
    name = f"The operator of {name_of(variable)}"
    if callable(given) and not isinstance(given, cp.Expression):
        return given if isinstance(given, Operator) else Operator(given)
    expression = _expression(given, name)
    if not expression.size:
        raise ModelError(f"{name} is empty. Give it an entry for each of the variable's.")
    shapes = [[side for side in part.shape if side != 1] for part in (expression, variable)]
    if shapes[0] != shapes[1] and (expression.size > 1 or leaves([expression], cp.Variable)):
        raise ModelError(
            f"{name} has shape {expression.shape}, but {name_of(variable)} has shape "
            f"{variable.shape}.{PRODUCT_ADVICE * any(map(_is_matrix_product, walk([expression])))}"
        )
    return expression


def paired(operators: Mapping[Any, Any]) -> tuple[list[tuple[Any, Any]], list[tuple[Any, str]]]:
    """Each variable with its operator, and those that are expressions with their places."""
    pairs = [(x, operator_for(x, given)) for x, given in operators.items()]
    written = (pair for pair in pairs if not isinstance(pair[1], Operator))
    return pairs, [(part, f"the operator of {name_of(x)}") for x, part in written]


def strangers(roots: list[Any], known: list[Any]) -> str:
    """The names of the variables in ``roots`` that are not ``known``, or an empty string."""
    ids = set(map(id, known))
    return ", ".join(name_of(item) for item in leaves(roots, cp.Variable) if id(item) not in ids)


def bounds_in(roots: list[Any]) -> list[Any]:
    """The expressions among the bounds of the variables in ``roots``."""
    sides = [side for item in leaves(roots, cp.Variable) for side in item.bounds or ()]
    return [side for side in sides if isinstance(side, cp.Expression)]


def refuse_duals(parameters: list[Any]) -> None:
    """A dual value would count as a parameter, and hold what an earlier solve has left."""
    for parameter in parameters:
        if isinstance(parameter, Dual):
            raise ModelError(
                f"{name_of(parameter)} cannot stand in a model's operators, costs or constraints. "
                "To use a price there, make it a variable, and pair it with the constraint's slack."
            )


def check_givens(roots: list[Any], bounds: list[Any], declared: list[Any]) -> None:
    """Refuse to take as given a variable that is neither declared nor tied to anything."""
    givens = [node for node in walk(roots + bounds, chosen_in) if isinstance(node, Given)]
    if not strangers(givens, declared):
        return
    ties = [root for root in roots if not _only_limits_one_variable(root)]
    chosen = [node for node in walk(ties, chosen_in) if isinstance(node, cp.Variable)]
    if names := strangers(givens, declared + chosen):
        raise ModelError(
            f"Nothing determines {names}, which is taken as given. Pair it with an operator, "
            "define it by an equation, or make it a cp.Parameter."
        )


def _only_limits_one_variable(root: Any) -> bool:
    is_limit = isinstance(root, cp.Constraint) and not is_kind(root, "Equality", "Zero")
    return is_limit and len(leaves([root], cp.Variable)) == 1


def _is_matrix_product(node: Any) -> bool:
    return is_kind(node, "MulExpression") and not is_kind(node, "multiply")


def _expression(given: Any, name: str) -> Any:
    if callable(given):
        raise ModelError(
            f"{name} is a Python function, but must be an expression. Call it on CVXPY's "
            "variables, or pass its gradient to vi.solve."
        )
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
