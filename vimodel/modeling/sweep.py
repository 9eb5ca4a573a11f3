"""Solving one model for many values of its parameters, in process or on an executor."""

import copy
import math
import sys
import threading
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals

from .. import inputs
from ..errors import ConvergenceWarning, ModelError
from ..options import Options
from ..result import Result, Status
from .compiled import Declaration
from .walking import leaves, require_values

BAR_WIDTH = 30
# CVXPY copies a node by changing it for a moment, so two threads must not copy at once.
_COPY_LOCK = threading.Lock()


class Solvable(Protocol):
    """What a sweep needs of a ``Problem``."""

    _declaration: Declaration

    def _solve(self, options: Options) -> Result: ...


class Client(Protocol):
    """A Dask client."""

    def get_executor(self) -> Executor:
        """The client behind the standard interface."""


def run_sweep(
    problem: Solvable, values: Mapping[Any, Any], executor: Any, options: Options
) -> list[Result]:
    """The results in the order of the values."""
    study = _Study(problem, list(values) if isinstance(values, Mapping) else [], options)
    scenarios = study.scenarios(values)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    results: dict[int, Result] = {}
    run = study.in_process(scenarios) if executor is None else study.on(executor, scenarios)
    try:
        for position, result in run:
            results[position] = result
            _show_progress(len(results), len(scenarios))
            if result.status is Status.INTERRUPTED and options.callback is None:
                break
    except KeyboardInterrupt:
        pass  # the scenarios that are done are returned
    finally:
        run.close()
    skipped = "The sweep was interrupted before this scenario was solved."
    ordered = [
        results.get(position) or study.blank(Status.INTERRUPTED, skipped)
        for position in range(len(scenarios))
    ]
    if failed := [position for position, result in enumerate(ordered) if not result.success]:
        first = ordered[failed[0]]
        message = (
            f"{len(failed)} of {len(ordered)} scenarios were not solved. "
            f"Scenario {failed[0]} is {first.status}: {first.message}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return ordered


@dataclass
class _Study:
    problem: Solvable
    parameters: list[Any]
    options: Options

    def scenarios(self, values: Mapping[Any, Any]) -> list[tuple[Any, ...]]:
        """The values of each scenario, after checking the parameters and the lengths."""
        if not self.parameters:
            raise ModelError("sweep needs a dict such as {price: [1.0, 1.1]}.")
        known = {id(item): item for item in self._leaves(cp.Parameter)}
        for parameter in self.parameters:
            if known.pop(id(parameter), None) is None:
                raise ModelError(f"{parameter} is not a parameter of this problem.")
            if not isinstance(values[parameter], Iterable):
                raise ModelError(f"The values for {parameter} must be a list, one per scenario.")
        require_values(list(known.values()))
        columns = [_as_list(values[parameter]) for parameter in self.parameters]
        if len(set(map(len, columns))) > 1:
            lengths = {p.name(): len(c) for p, c in zip(self.parameters, columns, strict=True)}
            raise ModelError(f"The lists of values must be equally long, but have {lengths}.")
        return list(zip(*columns, strict=True))

    def in_process(self, scenarios: list[tuple[Any, ...]]) -> Any:
        """Solve in order, each from the last answer, then put every value back."""
        variables = self._leaves(cp.Variable)
        duals = [dual for owner in self._constraints() for dual in internals.dual_leaves(owner)]
        original = start = _snapshot(variables)
        others = _snapshot(self.parameters + duals)
        try:
            for position, scenario in enumerate(scenarios):
                result = self.solve(scenario)
                if result.success:
                    start = _snapshot(variables)
                else:
                    _restore(start)
                yield position, result
        finally:
            _restore(original + others)

    def on(self, executor: Any, scenarios: list[tuple[Any, ...]]) -> Any:
        """Solve each scenario on a copy of the model, and report them as they finish."""
        futures = {
            executor.submit(_solve_copy, _Task(self, scenario)): position
            for position, scenario in enumerate(scenarios)
        }
        try:
            for future in as_completed(futures):
                try:
                    result, values = future.result()
                except Exception as error:  # a lost worker, or a model that cannot be pickled
                    yield futures[future], self._failed(error)
                else:
                    yield futures[future], self.labelled(result, values)
        finally:
            for future in futures:
                future.cancel()

    def solve(self, scenario: tuple[Any, ...]) -> Result:
        """One scenario's result, whatever it raises."""
        try:
            for parameter, value in zip(self.parameters, scenario, strict=True):
                array = inputs.real_array(value, f"The value for {parameter.name()}")
                fits = inputs.same_layout(array.shape, parameter.shape)
                try:
                    parameter.value = array.reshape(parameter.shape) if fits else array
                except ValueError as error:
                    raise ModelError(f"{parameter.name()} cannot be {value}: {error}") from error
            return self.problem._solve(self.options)
        except Exception as error:
            return self._failed(error)

    def keys(self) -> list[Any]:
        """What a result can be indexed by, in an order that every copy of the model shares."""
        return self._leaves(cp.Variable) + self._constraints()

    def labelled(self, result: Result, values: list[Any]) -> Result:
        """A result with these values for this model's own variables and constraints."""
        result._values = {key.id: value for key, value in zip(self.keys(), values, strict=True)}
        result._names = {variable.id: variable.name() for variable in self._leaves(cp.Variable)}
        return result

    def blank(self, status: Status, message: str) -> Result:
        """The result of a scenario that gave no point."""
        variables = self.problem._declaration.variables
        shape = variables[0].shape if len(variables) == 1 else sum(v.size for v in variables)
        backend = self.options.backend.name if self.options.backend else "auto"
        result = Result(np.full(shape, math.nan), status, message, math.nan, backend)
        return self.labelled(result, [np.full(key.shape, math.nan) for key in self.keys()])

    def _failed(self, error: Exception) -> Result:
        return self.blank(Status.STALLED, f"This scenario raised {type(error).__name__}: {error}")

    def _leaves(self, kind: type) -> list[Any]:
        declaration = self.problem._declaration
        return leaves(declaration.variables + declaration.expressions(), kind)

    def _constraints(self) -> list[Any]:
        return [constraint for constraint, _ in self.problem._declaration.constraints]


@dataclass
class _Task:
    study: _Study
    scenario: tuple[Any, ...]


def _solve_copy(task: _Task) -> tuple[Result, list[Any]]:
    # The copy keeps threads apart, and in another process gives every node an id of that process.
    with _COPY_LOCK:
        study = copy.copy(task.study)
        study.problem, study.parameters = copy.deepcopy((study.problem, study.parameters))
    result = study.solve(task.scenario)
    return result, [result[key] for key in study.keys()]  # noqa: SIM118


def _as_list(values: Any) -> list[Any]:
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)


def _snapshot(leaves: list[Any]) -> list[tuple[Any, Any]]:
    return [(leaf, internals.stored_value(leaf)) for leaf in leaves]


def _restore(snapshot: list[tuple[Any, Any]]) -> None:
    for leaf, value in snapshot:
        internals.store(leaf, value, as_stored=True)


def _show_progress(done: int, total: int) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        bar = "#" * (BAR_WIDTH * done // total)
        end = "\n" * (done == total)
        print(f"\rsweep [{bar:<{BAR_WIDTH}}] {done}/{total}", end=end, file=sys.stderr, flush=True)
