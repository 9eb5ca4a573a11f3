"""A Pyomo model whose objective has a choice to make among the answers of its conditions."""

import math
from typing import Any

import numpy as np
from pyomo.core import maximize

from vimodel_backends.linalg.matrices import Vector

from ..autodiff.forms import Form, stack
from ..autodiff.graph import Graph
from ..autodiff.program import Program
from ..diagnosis.messages import Verdict, contradiction
from ..errors import ModelError
from ..studies.leading.program import Standard
from ..studies.leading.search import Search
from ..studies.leading.statement import Limited, Statement, without_kinks
from ..studies.study import Study
from .expressions import Recorder
from .pairing import declared_bounds
from .reading import Condition, Side, Written
from .system import start_values


class Mpec:
    """``variables`` are those that its active parts read."""

    def __init__(self, model: Any, study: Study) -> None:
        self._study, recorder = study, Recorder(study.work.seconds_left)
        self._written = written = Written(model, recorder)
        self.variables = recorder.variables
        self.pairs = [item for item in written.conditions if len(item.sides) == 2]
        self.constraints = len(written.conditions)
        size = len(self.variables)
        self._graph = Graph(size, study.options.dense_limit)
        self._rows = recorder.recording().forms(self._graph, np.arange(size), np.zeros(size))
        self.steps = 0

    def solve(self) -> tuple[Verdict, list[tuple[Any, float]]]:
        """The verdict, and the variables' values: at the best feasible point if there is one."""
        given = self._statement()
        start = np.clip(start_values(self.variables), given.lower, given.upper)
        smooth, kinks = without_kinks(given)
        whole = kinks.completed(np.append(start, np.zeros(kinks.count))) if kinks else start
        program = Standard(smooth, whole)
        for entry in np.flatnonzero(program.lower > program.upper)[:1]:
            return contradiction([f"the bounds of {self.variables[entry].name}"]), []
        search, point = Search(program, self._study), program.point(whole)
        with self._study.limited():
            search.start_at(point)
            search.start_around(point, search.affordable_starts // 2)
            if not search.found:
                search.start_at(point, stays=True)
            if not search.found:
                search.start_around(point + 1, search.affordable_starts)
            search.start_beside(search.affordable_starts // 2)
            search.conclude(point)
        self.steps, best = search.steps, next(iter(search.found), None)
        end = best.point if best else search.closest[1] if search.closest else point
        return search.verdict(best), self._values(program.unscaled(end)[: start.size])

    def _statement(self) -> Statement:
        if len(objectives := self._written.objectives) > 1:
            names = ", ".join(objective.name for objective, _ in objectives)
            raise ModelError(f"The objectives {names} are all active. Deactivate all but one.")
        ((objective, row),) = objectives
        cost = self._rows.take(np.array([row])) * (-1.0 if objective.sense == maximize else 1.0)
        plain = [item.sides[0] for item in self._written.conditions if len(item.sides) == 1]
        limited, forces = [], []
        for condition in self.pairs:
            side, other, level, sign = _oriented(condition)
            limited.append(side)
            forces.append((other.row, level, sign))
        rows, levels, signs = np.array(forces).T
        force = (self._rows.take(rows.astype(np.intp)) + Form.constant(-levels)) * signs
        lower, upper = np.array(list(map(declared_bounds, self.variables)), float).T
        parts = self._limited(plain), self._limited(limited)
        return Statement(self._graph, cost, lower, upper, *parts, force, {})

    def _limited(self, sides: list[Side]) -> Limited:
        rows, lower, upper = np.array([side[:3] for side in sides], float).reshape(-1, 3).T
        return Limited(self._rows.take(rows.astype(np.intp)), lower, upper)

    def _values(self, own: Vector) -> list[tuple[Any, float]]:
        """With those of the variables that a transformation has added."""
        helpers = self._written.helpers
        forms = stack([self._rows.take(np.array([row])) for _, row in helpers])
        derived = zip(
            (helper for helper, _ in helpers), Program(self._graph, forms)(own), strict=True
        )
        pairs = [*zip(self.variables, own, strict=True), *derived]
        return [(variable, float(value)) for variable, value in pairs]


def _oriented(condition: Condition) -> tuple[Side, Side, float, float]:
    """The side with limits, and its force: the other side less a level, times a sign."""
    side, other = sorted(condition.sides, key=lambda own: (-own.limits, own.body is None))
    if side.limits + other.limits > 2:
        raise ModelError(
            f"The condition {condition.component.name} has too many bounds. Pair two "
            "inequalities, or a range with an expression, or an equation with a variable."
        )
    if not other.limits:
        return side, other, 0.0, 1.0
    has_floor = other.lower > -math.inf
    sign = 1.0 if has_floor == (side.lower > -math.inf) else -1.0
    return side, other, other.lower if has_floor else other.upper, sign
