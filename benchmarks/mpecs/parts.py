"""What the statements are built from, and how their parts are read back."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, ComplementarityList, complements

Statement = tuple[pyo.ConcreteModel, float]


def blank() -> pyo.ConcreteModel:
    """A model with empty lists of variables, constraints and complementarity conditions."""
    model = pyo.ConcreteModel()
    model.x = pyo.VarList()
    model.constraints = pyo.ConstraintList()
    model.conditions = ComplementarityList()
    return model


def variable(
    model: pyo.ConcreteModel, lower: float | None = 0, upper: float | None = None, start: float = 0
) -> Any:
    """A new variable, nonnegative unless told otherwise. Its start may break its bounds."""
    new = model.x.add()
    new.bounds = lower, upper
    new.set_value(start, skip_validation=True)
    return new


def variables(
    model: pyo.ConcreteModel,
    count: int,
    lower: float | None = 0,
    upper: float | None = None,
    start: float = 0,
) -> list[Any]:
    """Several variables with the same bounds and start."""
    return [variable(model, lower, upper, start) for _ in range(count)]


def require(model: pyo.ConcreteModel, *constraints: Any) -> None:
    for constraint in constraints:
        model.constraints.add(constraint)


def pair(model: pyo.ConcreteModel, left: Any, right: Any) -> None:
    """0 ≤ left ⊥ right ≥ 0."""
    model.conditions.add(complements(left >= 0, right >= 0))


def multipliers(model: pyo.ConcreteModel, *margins: Any, has_slacks: bool = False) -> list[Any]:
    """A multiplier for each margin ≥ 0, complementary to it or to a slack that equals it."""
    prices = variables(model, len(margins))
    for price, margin in zip(prices, margins, strict=True):
        if has_slacks:
            require(model, (slack := variable(model)) == margin)
        pair(model, price, slack if has_slacks else margin)
    return prices


def minimize(model: pyo.ConcreteModel, cost: Any) -> pyo.ConcreteModel:
    model.objective = pyo.Objective(expr=cost)
    return model


def maximize(model: pyo.ConcreteModel, gain: Any) -> pyo.ConcreteModel:
    model.objective = pyo.Objective(expr=gain, sense=pyo.maximize)
    return model


def pairs(model: pyo.ConcreteModel) -> Iterator[tuple[Any, Any]]:
    """The sides of each condition, both nonnegative. Each must be one inequality."""
    for condition in model.component_data_objects(Complementarity, active=True):
        (low, high), (other_low, other_high) = (side.args for side in condition._args)
        yield high - low, other_high - other_low
