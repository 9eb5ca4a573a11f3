"""``Problem.trace``: a compiled model as a family of lifted problems, and the words on its path."""

import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Mask, Vector, is_matrix_free

from ...data import inputs
from ...driver.outcome import Outcome
from ...driver.session import Session
from ...errors import ConvergenceWarning, ModelError
from ...options import Options
from ...path import Path
from ...reduction.lifting import Lifted
from ...reduction.model import Model
from ...result import Result
from ...studies.continuation import End, Event
from ...studies.study import Study
from ...studies.tracing import Tracer
from ..compiling.compiled import Compiled, compile_declaration, entries_of
from ..expressions.naming import name_of
from ..expressions.walking import leaves, require_values
from . import snapshots
from .aside import Studied, keeping_values
from .attempts import Attempt
from .changes import Changes, Tapes
from .outputs import shown


def trace_path(problem: Studied, parameter: Any, stop: Any, options: Options) -> Path:
    """It warns unless it reaches ``stop``."""
    if type(parameter) is not cp.Parameter or parameter.size != 1:
        raise ModelError(f"trace needs one scalar cp.Parameter, not {shown(parameter)}.")
    require_values([parameter])
    last = inputs.finite_array(stop, "stop")
    if last.size != 1:
        raise ModelError(f"stop must be one number, but has shape {last.shape}.")
    with keeping_values(problem._declaration, [parameter]):
        compiled = compile_declaration(problem._declaration, options.dense_limit)
        family = ModelFamily(compiled, parameter, last.item())
        return _Tracing(problem, compiled, family, Study("trace", options)).path()


class ModelFamily:
    """Implements ``Family``. A row that the parameter moves gets a multiplier, even if a bound."""

    def __init__(self, compiled: Compiled, parameter: Any, stop: float) -> None:
        self._compiled, self.parameter, self.name = compiled, parameter, name_of(parameter)
        self.start, self.stop = entries_of(parameter).item(), stop
        self.edges = _edges(parameter)
        if not self.edges[0] <= stop <= self.edges[1]:
            raise ModelError(f"stop is {stop:g}, which the parameter {self.name} cannot be.")
        self._refuse_what_is_not_served()
        self._tapes, self._moving = Tapes(compiled), self._moving_rows()
        self._value = np.nan
        self._lifted: Lifted | None = None
        self._x = compiled.model().start
        lifted = self.at(self.start)
        if kinds := sorted(lifted.region.kinds - {"box"}):
            raise ModelError(
                f"trace serves bounds and smooth constraints, but {_first_cone(lifted)} is a "
                f"{kinds[0]} cone. If you can, write it smoothly, as sum_squares(x) <= r**2."
            )

    def at(self, value: float) -> Lifted:
        if value != self._value or self._lifted is None:
            self._value = np.nan
            internals.store(self.parameter, np.full(self.parameter.shape, value)[()])
            try:
                model = self._compiled.model()
            except ModelError as error:
                if self._lifted is None:
                    raise
                raise SubproblemError(str(error)) from error
            rows = replace(model.rows, is_lifted=self._moving)
            lifted = Lifted(replace(model, rows=rows, start=self._x), self._lifted)
            if self._lifted and (lifted.size != self._lifted.size or lifted.conflict):
                raise SubproblemError("a limit has become infinite")
            self._value, self._lifted = value, lifted
        assert self._lifted is not None
        return self._lifted

    def slope(self, lifted: Lifted, point: Vector) -> Vector:
        x, linear = point[: lifted.primal], lifted.model.rows.offset.size
        changes = Changes(self._compiled, self._tapes, x, lifted.multipliers(point, 0 * point))
        change = changes.forward([(self.parameter, np.ones(1))])
        excess = change[x.size :]
        return np.concatenate([change[: x.size], -excess[lifted.layout.lifted], -excess[linear:]])

    def _moving_rows(self) -> Mask:
        """Those that read an expression which holds the parameter, or may read it."""
        compiled = self._compiled
        is_moving = np.zeros(compiled.graph.size, bool)
        for node in compiled.graph.nodes[1:]:
            own = slice(node.first, node.first + node.size)
            if node.data is not None:
                held = leaves([node.data], cp.Parameter)
                is_moving[own] = any(
                    p is self.parameter or type(p) is not cp.Parameter for p in held
                )
            for form in node.arguments:
                is_moving[own] |= np.bincount(form.rows(), is_moving[form.slots], form.size) > 0
        excess = compiled.rows.excess
        return np.bincount(excess.rows(), is_moving[excess.slots], excess.size) > 0

    def _refuse_what_is_not_served(self) -> None:
        compiled, parameter = self._compiled, self.parameter
        may_be_read = compiled.field.has_functions
        may_be_read |= any(isinstance(item, cp.CallbackParam) for item in compiled.parameters)
        if not (may_be_read or any(parameter is item for item in compiled.parameters)):
            raise ModelError(f"{self.name} is not a parameter of this problem.")
        if any(parameter is item for item in compiled.shaping):
            raise ModelError(f"trace cannot move {self.name}, since it shapes a cone.")
        if parameter.attributes["integer"] or parameter.attributes["boolean"]:
            raise ModelError(f"trace cannot move {self.name}, since it takes only whole numbers.")


class _Tracing:
    def __init__(
        self, problem: Studied, compiled: Compiled, family: ModelFamily, study: Study
    ) -> None:
        self._problem, self._compiled, self._family, self._study = problem, compiled, family, study
        self._results: list[Result] = []
        self._check, self._stationary = problem._check(compiled), list[int]()

    def path(self) -> Path:
        family, study, failure = self._family, self._study, ""
        tracer = Tracer(study, family, self._compiled.shaped, self._keep, self._solve)
        with study.limited():
            first = self._solve(family.at(family.start).model, np.inf)
            if first.result.success:
                self._require_a_matrix(first)
                tracer.follow(first, family.start, family.stop, family.edges)
            else:
                failure = f"The first solve ended as {first.result.status}: {first.result.message}"
        results = self._results[: len(tracer.values)]
        message = self._message(tracer, failure)
        if tracer.end is not End.STOP or tracer.values[-1] != family.stop or self._stationary:
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        folds, kinks = tracer.marks[Event.FOLD], tracer.marks[Event.KINK]
        return Path(results, tracer.values, folds, kinks, family.name, message)

    def _message(self, tracer: Tracer, failure: str) -> str:
        name, values = self._family.name, tracer.values
        sentences = [
            f"The path ends at {name} = {values[-1]:.10g}." if values else "There is no path."
        ]
        sentences += [failure, tracer.end.value if tracer.end else self._study.limit]
        for low, high in tracer.crowded:
            sentences.append(f"From {low:.6g} to {high:.6g}, kinks lie too close to list.")
        if tracer.uncertified:
            sentences.append(
                f"{tracer.uncertified} of its points failed the check, and are left out."
            )
        if stationary := self._stationary:
            sentences.append(
                f"At {len(stationary)} of its points a player gains by a move. The first is point "
                f"{stationary[0]}, whose message says how."
            )
        return " ".join(filter(None, sentences))

    def _solve(self, model: Model, most: float) -> Outcome:
        options = self._study.options_of_a_solve(most)
        return self._study.checked(Session().solve(model, options, self._compiled.shaped))

    def _require_a_matrix(self, first: Outcome) -> None:
        if is_matrix_free(self._study.evaluator(first.lifted).jacobian(first.pair.point)):
            raise ModelError("trace needs a Jacobian that is a matrix, not a LinearOperator.")

    def _keep(self, outcome: Outcome) -> None:
        attempt, parameter = Attempt(self._compiled, outcome), self._family.parameter
        result = self._problem._record(attempt)
        if snapshots.kept(result, parameter) is None:  # only a Python function reads it
            snapshots.keep(result, snapshots.Snapshots().take([parameter]))
        if self._check and (caveat := self._check.caveat(attempt)):
            result.message += f" {caveat}"
            self._stationary.append(len(self._results))
        self._results.append(result)


def _edges(parameter: Any) -> tuple[float, float]:
    """The least and the greatest value that its attributes allow."""
    low, high = (np.ravel(side)[0] for side in parameter.bounds or (-np.inf, np.inf))
    low = max(low, 0.0) if parameter.is_nonneg() else low
    return float(low), float(min(high, 0.0) if parameter.is_nonpos() else high)


def _first_cone(lifted: Lifted) -> str:
    entry = int(lifted.region.cones[0].indices[0, 0])
    return lifted.bound_name(entry, 1.0) if entry < lifted.primal else lifted.name(entry)
