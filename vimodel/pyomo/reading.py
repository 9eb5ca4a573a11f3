"""The conditions and equations of a Pyomo model, as they are written."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.mpec import Complementarity

from ..errors import ModelError
from ..inputs import INFINITY
from .expressions import Recorder, constant, is_number, is_variable

# Components that restrict a model in ways that a complementarity problem cannot.
UNSUPPORTED = ("SOSConstraint", "LogicalConstraint", "Disjunction", "Disjunct")


class Side(NamedTuple):
    """``lower ≤ row ≤ upper``. ``body`` is the row's expression, unless it is a difference."""

    row: int
    lower: float
    upper: float
    body: Any

    @property
    def limits(self) -> int:
        """How many of its bounds are finite."""
        return (self.lower > -math.inf) + (self.upper < math.inf)


class Condition(NamedTuple):
    """A component with its sides: two, or one for a plain equation."""

    component: Any
    sides: tuple[Side, ...]


def conditions(model: Any, recorder: Recorder) -> Iterator[Condition]:
    """Every active condition and equation, whose expressions go to the recorder."""
    _refuse_others(model)
    for component in model.component_data_objects(Complementarity, active=True):
        given = getattr(component, "_args", None)
        if given is None or given[0] is None or given[1] is None:
            raise ModelError(f"The condition {component.name} has no expressions.")
        sides = _side(given[0], recorder, component), _side(given[1], recorder, component)
        yield Condition(component, sides)
    for component in model.component_data_objects(Constraint, active=True):
        side = _side(component.expr, recorder, component)
        if side.lower == side.upper:
            yield Condition(component, (side,))
        elif side.limits:
            raise ModelError(
                f"The constraint {component.name} is a plain inequality. Pair it with a variable "
                "in complements(), or state it as a variable's bound."
            )


def _refuse_others(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"solve needs a Pyomo model or block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model {model.name} is abstract. Call create_instance() first.")
    for objective in model.component_data_objects(Objective, active=True):
        raise ModelError(
            f"The model has the objective {objective.name}, but vimodel finds equilibria and does "
            "not optimise. Deactivate it, or state its first-order conditions."
        )
    for block in model.block_data_objects(active=True, descend_into=Block):
        kinds = [kind for kind in block.collect_ctypes(True, False) if kind.__name__ in UNSUPPORTED]
        for item in block.component_data_objects(kinds, True, descend_into=False) if kinds else ():
            raise ModelError(f"{item.name} is a {item.ctype.__name__}, which vimodel cannot solve.")


def _side(given: Any, recorder: Recorder, owner: Any) -> Side:
    while getattr(given, "is_named_expression_type", bool)():
        given = given.expr
    if isinstance(given, bool):
        raise ModelError(f"One side of {owner.name} is {given}, and not an expression.")
    lower, body, upper = None, given, None
    if isinstance(given, RangedExpression) or (isinstance(given, tuple) and len(given) == 3):
        lower, body, upper = getattr(given, "args", given)
    elif isinstance(given, EqualityExpression | InequalityExpression):
        left, right = given.args
        equal = isinstance(given, EqualityExpression)
        if is_number(right) and not (
            is_variable(right) and not is_variable(left) and is_number(left)
        ):
            lower, body, upper = right if equal else None, left, right
        elif is_number(left):
            lower, body, upper = left, right, left if equal else None
        elif equal:
            return Side(recorder.row(owner, left, right), 0.0, 0.0, None)
        else:
            return Side(recorder.row(owner, right, left), 0.0, math.inf, None)
    side = Side(recorder.row(owner, body), _limit(lower, -1, owner), _limit(upper, 1, owner), body)
    if side.lower > side.upper:
        raise ModelError(f"In {owner.name}, the bound {side.lower:g} is above {side.upper:g}.")
    return side


def _limit(given: Any, sign: int, owner: Any) -> float:
    if given is None:
        return sign * math.inf
    if not (is_number(given) or given.is_fixed()):
        raise ModelError(f"A range in {owner.name} has the bound {given}, which is not constant.")
    value = constant(given, owner)
    return sign * math.inf if sign * value >= INFINITY else value
