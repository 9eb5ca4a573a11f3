"""Which variable each condition determines, within what bounds, and with what sign."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core.expr import identify_variables

from vimodel_backends.linalg.matrices import Mask

from ..autodiff.forms import Form
from ..data.inputs import INFINITY
from ..diagnosis.messages import MOST_READ
from ..errors import ModelError
from .expressions import is_variable
from .reading import Condition, Side

# A side is a good choice for the unknown if it is a variable, or else affine in one.
BARE, AFFINE, GENERAL = range(3)
NAMED = 5


class NotSquare(ModelError):
    """Too few equations, which leave open the variables with these ``names``."""

    names: list[str]


class HasChoice(ModelError):
    """The conditions are too few to decide what an objective reads."""


class Function(NamedTuple):
    """``sign · (row − level)``, less a slack unknown if it has one. An equation must be zero."""

    component: Any
    row: int
    level: float = 0.0
    sign: float = 1.0
    is_equation: bool = False
    slack: int = -1


class Reading(NamedTuple):
    """One way to take a condition: ``side`` lies within its bounds, and complements a function."""

    rank: int
    side: Side
    function: Function


class Claim(NamedTuple):
    """``side`` lies within its bounds, and complements the function if there is one."""

    component: Any
    side: Side
    function: Function | None = None


class Pairing:
    """``paired`` has the function of each unknown that a condition names. ``equations`` are left.

    A side that is no variable of its own gets a slack unknown, whose row is in ``slacks``.
    ``claims`` has each pair as it was written, and ``narrowed`` its own bounds where the declared
    ones are tighter. ``unsolved`` must hold of themselves; ``dropped`` belong to fixed variables.
    """

    def __init__(
        self, conditions: list[Condition], variables: list[Any], rows: Form, varying: Mask
    ) -> None:
        self._variables, self._varying, self._rows = variables, varying.tolist(), rows
        self._pointers, self._slots = rows.pointers.tolist(), rows.slots.tolist()
        bounds = [declared_bounds(variable) for variable in variables]
        self.lower, self.upper = [low for low, _ in bounds], [high for _, high in bounds]
        self.paired: dict[int, Function] = {}
        self.claims: dict[int, Claim] = {}
        self.narrowed: dict[int, tuple[float, float]] = {}
        self.equations: list[Function] = []
        self.slacks: list[Function] = []
        self.unsolved: list[Claim] = []
        self.dropped: list[Claim] = []
        self._spare: list[Reading] = []
        choices = [readings for item in conditions if (readings := self._readings(item))]
        # Conditions with the least choice go first, so that the others take what is left.
        choices.sort(
            key=lambda found: (found[0].rank, found[0].rank == found[-1].rank and len(found) > 1)
        )
        for readings in choices:
            usable = (item for item in readings if self._is_open(item))
            self._take(next(usable, None) or readings[0]._replace(rank=GENERAL))

    def unpaired(self, used: list[int]) -> list[int]:
        """Those of the ``used`` unknowns that the equations must determine."""
        left = {c: None for c in used if c not in self.paired and self.lower[c] != self.upper[c]}
        for reading in filter(self._is_open, self._spare):
            column = self._column(reading.side)
            if column not in left or len(left) > len(self.equations):
                self._take(reading)
                left.pop(column, None)
        return list(left)

    def shortage(self, left: list[int], undetermined: list[int]) -> "NotSquare":
        """The error for more unpaired variables than equations."""
        loose = [self._variables[column] for column in undetermined]
        which = f", among those that they leave open{_listed(loose)}" if loose else ""
        error = NotSquare(
            f"The system is not square: beside the pairs, it has {len(self.equations)} equations"
            f"{_listed([item.component for item in self.equations])} for {len(left)} variables"
            f"{_listed([self._variables[column] for column in left])}. "
            f"Fix a variable, or add an equation{which if len(loose) < len(left) else ''}."
        )
        error.names = [variable.name for variable in loose[:MOST_READ]]
        return error

    def _readings(self, condition: Condition) -> list[Reading]:
        """The ways to pair a condition, best first. There are none if it needs no pairing."""
        component, sides = condition
        if len(sides) == 1:
            self._add_constraint(component, sides[0])
            return []
        readings = sorted(self._orders(component, *sides), key=lambda item: item.rank)
        if not readings:
            raise ModelError(
                f"The condition {component.name} has too many bounds. Pair two inequalities, or "
                "a range with an expression, or an equation with a variable."
            )
        best = readings[0]
        fixed = [item for item in readings if self._is_fixed_variable(item.side)]
        if fixed and (best.rank != BARE or is_variable(fixed[0].side.body)):
            self._spare += [best] * (best.rank != GENERAL)
            self.dropped.append(Claim(component, *fixed[0][1:]))
        elif not any(self._varying[side.row] for side in sides):
            self.dropped.append(Claim(component, *best[1:]))
        elif best.function.is_equation and best.rank == GENERAL and not best.side.limits:
            _, row, level, *_ = best.function
            self._add_constraint(component, Side(row, level, level, None))
        else:
            return readings
        return []

    def _orders(self, component: Any, first: Side, second: Side) -> Iterator[Reading]:
        for side, other in ((first, second), (second, first)):
            if side.lower == side.upper and other.limits:
                continue
            rank = self._rank(side)
            if not side.limits and other.limits == 1 and is_variable(side.body):
                lower, upper = declared_bounds(side.body)
                side = side._replace(lower=lower, upper=upper)
            if other.lower == other.upper:
                yield Reading(rank, side, Function(component, other.row, other.lower, 1.0, True))
            elif not other.limits and (side.limits != 2 or side.lower < side.upper or rank == BARE):
                yield Reading(rank, side, Function(component, other.row))
            elif other.limits == side.limits == 1:
                level = other.lower if other.upper == math.inf else other.upper
                alike = (other.upper == math.inf) == (side.upper == math.inf)
                yield Reading(rank, side, Function(component, other.row, level, 2.0 * alike - 1))

    def _rank(self, side: Side) -> int:
        single = self._pointers[side.row + 1] - self._pointers[side.row] == 1
        if not single or self._column(side) >= len(self._variables):
            return GENERAL
        return BARE if is_variable(side.body) else AFFINE

    def _column(self, side: Side) -> int:
        return self._slots[self._pointers[side.row]]

    def _is_open(self, reading: Reading) -> bool:
        return reading.rank != GENERAL and self._column(reading.side) not in self.paired

    def _is_fixed_variable(self, side: Side) -> bool:
        if self._varying[side.row] or not hasattr(side.body, "is_fixed"):
            return False
        return len(list(identify_variables(side.body))) == 1

    def _add_constraint(self, component: Any, side: Side) -> None:
        if side.lower == side.upper and self._varying[side.row]:
            self.equations.append(Function(component, side.row, side.lower, 1.0, True))
        else:
            self.unsolved.append(Claim(component, side))

    def _take(self, reading: Reading) -> None:
        rank, side, function = reading
        if rank == GENERAL:
            slack = Function(function.component, side.row, 0.0, 1.0, True, len(self.lower))
            self.paired[slack.slack] = function
            self.slacks.append(slack)
            self.equations.append(slack)
            self.lower.append(side.lower)
            self.upper.append(side.upper)
            return
        column, slope = self._column(side), self._rows.weights[self._pointers[side.row]]
        offset = self._rows.offset[side.row]
        low, high = sorted([(side.lower - offset) / slope, (side.upper - offset) / slope])
        if side.limits and (self.lower[column] > low or self.upper[column] < high):
            self.narrowed[column] = low, high
        if not side.limits:  # then the declared bounds are the condition's own
            ends = sorted(slope * end + offset for end in (self.lower[column], self.upper[column]))
            side = side._replace(lower=ends[0], upper=ends[1])
        self.claims[column] = Claim(function.component, side, function)
        self.lower[column] = max(self.lower[column], low)
        self.upper[column] = min(self.upper[column], high)
        self.paired[column] = function if slope > 0 else function._replace(sign=-function.sign)


def refusal_of(objective: Any) -> str:
    """The message for an objective that would decide something."""
    return (
        f"The conditions leave the objective {objective.name} a choice, but vimodel optimises "
        "only over complementarity conditions that are fewer than the variables. Fix a variable, "
        "or state the first-order conditions."
    )


def declared_bounds(variable: Any) -> tuple[float, float]:
    """A variable's bounds, with infinity for none."""
    low, high = variable.bounds
    return (
        -math.inf if low is None or low <= -INFINITY else low,
        math.inf if high is None or high >= INFINITY else high,
    )


def _listed(components: list[Any]) -> str:
    names = ", ".join(item.name for item in components[:NAMED])
    return f" ({names}{', ...' * (len(components) > NAMED)})" if components else ""
