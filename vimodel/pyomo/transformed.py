"""Conditions that one of Pyomo's ``mpec`` transformations has turned into constraints.

They are read from those constraints. The block still holds the condition as it was written, but
scaling and editing do not change that copy.
"""

from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Var
from pyomo.core.expr import (
    EqualityExpression,
    RelationalExpression,
    identify_variables,
    replace_expressions,
)
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn import generate_standard_repn

from ..errors import ModelError
from .expressions import is_number, is_variable

# Which bounds of its variable a function complements, in the code of ``mpec.nl``.
LOWER, UPPER, BOTH = 1, 2, 3


class Pair(NamedTuple):
    """The two sides of a condition, and the constraint that it ``replaces``, if any."""

    bounded: Any
    function: Any
    replaces: Any = None


def is_transformed(block: Any) -> bool:
    """Whether a block is a condition that constraints now stand for."""
    return isinstance(block, ComplementarityData) and _part(block, "c", Constraint) is not None


def defined_by(constraint: Any) -> tuple[Any, Any] | None:
    """The added variable that a constraint does nothing but define, and its expression."""
    if not constraint.equality or (solved := _solved_for_helper(constraint)) is None:
        return None
    helper, value = solved
    is_pinned = helper.fixed or (helper.has_lb() and helper.lb == helper.ub)
    is_circular = any(is_transformed(item.parent_block()) for item in identify_variables(value))
    if is_pinned or is_circular or not helper.is_continuous():
        return None
    return helper, value


def _solved_for_helper(equation: Any) -> tuple[Any, Any] | None:
    """A variable of the equation's own block, and what it equals. Scaling multiplies both sides."""
    block = equation.parent_block()
    if isinstance(equation.expr, EqualityExpression):
        left, right = equation.expr.args
        if is_variable(left) and left.parent_block() is block:
            return left, right
    terms = generate_standard_repn(equation.body, quadratic=False)
    nonlinear = set(map(id, terms.nonlinear_vars))
    for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
        if variable.parent_block() is block and coefficient and id(variable) not in nonlinear:
            rest = replace_expressions(equation.body, {id(variable): 0.0})
            return variable, (equation.ub - rest) / coefficient
    return None


def pair_in(block: Any) -> Pair | None:
    """What a transformed block pairs. An equation pairs nothing, nor does an inactive function."""
    function = _part(block, "c", Constraint)
    if not function.active or function.equality:
        return None
    variable = _part(block, "v", Var)
    if variable is None:
        variable = _users_variable(block, function)
    _refuse_negative_scaling(block, [variable, function])
    code = getattr(function, "_complementarity", None)
    if code is None:
        code = LOWER if function.has_lb() or function.has_ub() else BOTH
    if code == LOWER:
        return Pair((variable.lb, variable, None), function.expr)
    if code == BOTH:
        return Pair((variable.lb, variable, variable.ub), function.expr)
    if code == UPPER:
        # mpec.nl writes "function ≥ 0" here too, as a placeholder for PATH's sign.
        is_placeholder = function.lb == 0 and not function.has_ub()
        replaced = function if is_placeholder else None
        return Pair((None, variable, variable.ub), (None, function.body, 0.0), replaced)
    raise ModelError(
        f"mpec.nl has lost a bound of the condition {block.name}. Solve the model without that "
        "transformation."
    )


def refuse_scaled(condition: Any) -> None:
    """``core.scale_model`` rescales the variables of a condition, but not its expressions."""
    if not (factors := _scaling_factors(condition)):
        return
    for side in condition._args:
        for part in side if isinstance(side, tuple) else [side]:
            for variable in identify_variables(part):
                if factors.get(variable, 1) != 1:
                    raise ModelError(
                        f"core.scale_model has scaled {variable.name}, but not the condition "
                        f"{condition.name}. Apply mpec.standard_form first, or do not scale."
                    )


def _refuse_negative_scaling(block: Any, parts: list[Any]) -> None:
    factors = _scaling_factors(block)
    for part in parts:
        if factors.get(part, 1) < 0:
            raise ModelError(
                f"The scaling factor of {part.name} is negative, which reverses the condition "
                f"{block.name}. Make it positive."
            )


def _scaling_factors(component: Any) -> Any:
    return getattr(component.model(), "component_scaling_factor_map", ComponentMap())


def _part(block: Any, name: str, kind: Any) -> Any:
    """A component that a transformation has added, which scaling may have renamed."""
    for candidate in (name, f"scaled_{name}"):
        found = block.component(candidate)
        if found is not None and found.ctype is kind:
            return found
    return None


def _users_variable(block: Any, function: Any) -> Any:
    """The variable that ``mpec.nl`` pairs with a function. A clone has the original's ``_vid``."""
    candidates = []
    for side in block._args:
        parts = side.args if isinstance(side, RelationalExpression) else [side]
        if sum(not is_number(part) for part in parts) <= 1:
            candidates += [part for part in parts if is_variable(part)]
    definition = _part(block, "bc", Constraint)
    if definition is None or not candidates:
        raise ModelError(f"The condition {block.name} has no variable for {function.name}.")
    read = set(map(id, identify_variables(definition.expr)))
    return min(
        candidates, key=lambda item: (id(item) != function._vid, id(item) in read, item.fixed)
    )
