"""The conditions and equations of a Pyomo model, as they are written."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.mpec import Complementarity

from ..data.inputs import INFINITY
from ..errors import ModelError
from . import transformed
from .expressions import Recorder, constant, is_number, is_variable

# Components that declare or report something, and restrict nothing.
PASSIVE = {"Block", "Var", "BooleanVar", "Param", "Set", "RangeSet", "SetOf", "ContinuousSet"}
PASSIVE |= {"Expression", "ExternalFunction", "Suffix", "BuildAction", "BuildCheck"}
PASSIVE |= {"Port", "Connector"}
UNDERSTOOD = PASSIVE | {"Constraint", "Complementarity", "Objective"}
ADVICE = {
    "Arc": "Apply the transformation network.expand_arcs first.",
    "DerivativeVar": "Discretise the model first.",
    "Integral": "Discretise the model first.",
}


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
    """A component with its sides: two, or one for a plain constraint."""

    component: Any
    sides: tuple[Side, ...]


class Written:
    """The active parts of a model. Their expressions go to the recorder.

    ``objectives`` have a row each, and so have the ``helpers``: the variables that one of Pyomo's
    transformations has added to a condition, and that are read as the expressions they equal.
    """

    def __init__(self, model: Any, recorder: Recorder) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"solve needs a Pyomo model or block, not {type(model).__name__}.")
        if not model.parent_component().is_constructed():
            raise ModelError(f"The model {model.name} is abstract. Call create_instance() first.")
        self._recorder = recorder
        self.conditions: list[Condition] = []
        self.helpers: list[tuple[Any, int]] = []
        blocks = _blocks(model)
        restated = [block for block in blocks if transformed.is_transformed(block)]
        self._replaced: set[int] = set()
        for block in blocks:
            _refuse_others(block)
        defined = [item for block in restated for item in self._define_helpers(block)]
        for block in blocks:
            for component in _active(block, Complementarity):
                if not transformed.is_transformed(component):
                    self._read_written(component)
        for block in restated:
            self._read_transformed(block)
        for block in blocks:
            for component in _active(block, Constraint):
                is_stated = component.expr is not Constraint.Feasible
                if is_stated and id(component) not in self._replaced:
                    self._read_constraint(component)
        self.objectives = [
            (item, recorder.row(item, item.expr))
            for block in blocks
            for item in _active(block, Objective)
        ]
        for helper, definition in defined:
            self._read_helper(helper, definition)

    def _read_written(self, component: Any) -> None:
        given = getattr(component, "_args", None)
        if given is None or given[0] is None or given[1] is None:
            raise ModelError(f"The condition {component.name} has no expressions.")
        transformed.refuse_scaled(component)
        self._read_pair(component, *given)

    def _read_pair(self, component: Any, *given: Any) -> None:
        sides = tuple(_side(part, self._recorder, component) for part in given)
        self.conditions.append(Condition(component, sides))

    def _read_constraint(self, component: Any) -> None:
        if (side := _side(component.expr, self._recorder, component)).limits:
            self.conditions.append(Condition(component, (side,)))

    def _read_transformed(self, block: Any) -> None:
        if (pair := transformed.pair_in(block)) is None:
            return
        self._read_pair(block, pair.bounded, pair.function)
        if pair.replaces is not None:
            self._replaced.add(id(pair.replaces))

    def _define_helpers(self, block: Any) -> Iterator[tuple[Any, Any]]:
        """Tell the recorder what added variables equal. Yield each with its constraint."""
        definitions = self._recorder.definitions
        for constraint in _active(block, Constraint):
            found = transformed.defined_by(constraint)
            if found is not None and id(found[0]) not in definitions:
                helper, value = found
                definitions[id(helper)] = value
                self._replaced.add(id(constraint))
                yield helper, constraint

    def _read_helper(self, helper: Any, definition: Any) -> None:
        side = _side((helper.lb, helper, helper.ub), self._recorder, definition)
        self.helpers.append((helper, side.row))
        if side.limits:
            self.conditions.append(Condition(helper, (side,)))


def _blocks(model: Any) -> list[Any]:
    """The active blocks. A condition is one too, and counts if it has components of its own."""
    blocks = list(model.block_data_objects(active=True, descend_into=Block))
    conditions = [item for block in blocks for item in _active(block, Complementarity)]
    return blocks + [
        inner for item in conditions if item.component_map() for inner in _blocks(item)
    ]


def _active(block: Any, kind: Any) -> Iterator[Any]:
    return iter(block.component_data_objects(kind, active=True, descend_into=False))


def _refuse_others(block: Any) -> None:
    for kind in block.collect_ctypes(active=True, descend_into=False):
        for item in () if kind.__name__ in UNDERSTOOD else _active(block, kind):
            advice = ADVICE.get(kind.__name__, "Deactivate it, or restate it with complements().")
            raise ModelError(
                f"{item.name} is a {kind.__name__}, which vimodel cannot solve. {advice}"
            )


def _side(given: Any, recorder: Recorder, owner: Any) -> Side:
    while getattr(given, "is_named_expression_type", bool)():
        given = given.expr
    if isinstance(given, bool) or (given is Constraint.Infeasible):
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
    body = recorder.definitions.get(id(body), body)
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
    if value == -sign * math.inf:
        raise ModelError(f"In {owner.name}, no number can meet the limit {value}.")
    return sign * math.inf if sign * value >= INFINITY else value
