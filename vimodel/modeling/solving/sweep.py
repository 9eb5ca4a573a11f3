"""Solving one model for many values of its parameters, in process or on an executor."""

import math
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ...data import inputs, labels
from ...display.progress import draw_bar
from ...errors import ConvergenceWarning, ModelError
from ...operators import Operator
from ...options import Options, asks_to_stop
from ...result import Result, Status
from ..expressions.naming import name_of
from ..expressions.walking import leaves, require_values, walk
from . import snapshots
from .aside import Studied, keeping_values, restore, values_of
from .attempts import Attempt
from .jumps import JumpWatch
from .outputs import name_variables, shown
from .remote import Parcel, StaleRead, on_a_copy, watched


class Solvable(Studied, Protocol):
    """What a sweep needs of a ``Problem``."""

    def _solve(self, options: Options) -> Attempt: ...
    def _forget(self) -> None: ...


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
            done, total = len(results), len(scenarios)
            draw_bar("sweep", done / total, f"{done}/{total}", is_last=done == total)
            # A callback stops its own scenario, and Ctrl-C stops them all.
            asked = options.callback and (executor is not None or study.was_asked_to_stop)
            if result.status is Status.INTERRUPTED and not asked:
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
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if study.jump:
        warnings.warn(study.jump, ConvergenceWarning, stacklevel=4)
    return ordered


class _Study:
    """A problem with its leaves listed once, in an order that every copy of it shares."""

    def __init__(self, problem: Solvable, swept: list[Any], options: Options) -> None:
        self.problem, self.swept, self.options = problem, swept, options
        declaration = problem._declaration
        self.roots = declaration.variables + declaration.expressions()
        self.variables = leaves(self.roots, cp.Variable)
        self.parameters = leaves(self.roots, cp.Parameter)
        self.derived = [item for item in self.parameters if isinstance(item, cp.CallbackParam)]
        self.constraints = [constraint for constraint, _ in declaration.constraints]
        self.keys, self.was_asked_to_stop = self.variables + self.constraints, False
        self._attempt: Attempt | None = None
        self.jump = ""

    def scenarios(self, values: Mapping[Any, Any]) -> list[tuple[Any, ...]]:
        """The values of each scenario, after checking the parameters and the lengths."""
        if not self.swept:
            raise ModelError("sweep needs a dict such as {price: [1.0, 1.1]}.")
        # A callback or a function may read a parameter that no expression holds.
        hidden = self.derived or self.problem._declaration.has_functions()
        known = {id(item): item for item in self.parameters}
        for parameter in self.swept:
            stranger = known.pop(id(parameter), None) is None
            if stranger and not (hidden and isinstance(parameter, cp.Parameter)):
                raise ModelError(f"{shown(parameter)} is not a parameter of this problem.")
            if isinstance(parameter, cp.CallbackParam):
                raise ModelError(
                    f"{shown(parameter)} is computed by a callback, and cannot be swept."
                )
            if not isinstance(values[parameter], Iterable):
                raise ModelError(
                    f"The values for {shown(parameter)} must be a list, one per scenario."
                )
        require_values([p for p in known.values() if not isinstance(p, cp.CallbackParam)])
        _check_labels({name_of(parameter): values[parameter] for parameter in self.swept})
        columns = [_as_list(values[parameter]) for parameter in self.swept]
        if len(set(map(len, columns))) > 1:
            lengths = {name_of(p): len(c) for p, c in zip(self.swept, columns, strict=True)}
            raise ModelError(f"The lists of values must be equally long, but have {lengths}.")
        return list(zip(*columns, strict=True))

    def in_process(self, scenarios: list[tuple[Any, ...]]) -> Any:
        """Solve in order, each from the last answer, then put every value back."""
        start, watch = values_of(self.variables), JumpWatch(self.problem, self.swept, self.options)
        with keeping_values(self.problem._declaration, self.swept):
            for position, scenario in enumerate(scenarios):
                result = self.solve(self.swept, scenario)
                if result.success:
                    start = values_of(self.variables)
                else:
                    restore(start)
                yield position, result
                watch.take(position, self._attempt if result.success else None)
                self.jump = watch.warning

    def on(self, executor: Any, scenarios: list[tuple[Any, ...]]) -> Any:
        """Solve each scenario on a copy of the model, and report them as they finish."""
        parcel = Parcel(list(walk(self.roots, internals.parts)), self).copied()
        completed: list[tuple[Any, ...] | Result] = []
        read = internals.parameters_read(lambda: completed.extend(map(self._completed, scenarios)))
        varied, futures = self.swept + self.derived, {}
        others = {id(item): item for item in self.parameters + read}
        for parameter in varied:
            others.pop(id(parameter), None)
        constant = snapshots.Snapshots().take(list(others.values()))
        with watched(varied):
            parcel.content.try_functions()
            try:
                for position, values in enumerate(completed):
                    if isinstance(values, Result):
                        yield position, values
                    else:
                        futures[executor.submit(_solve_copy, _Task(parcel, values))] = position
                for future in as_completed(futures):
                    try:
                        result, values, scenario = future.result()
                    except StaleRead:
                        raise
                    except Exception as error:  # a lost worker, or a model that cannot be pickled
                        yield futures[future], self._failed(error)
                    else:
                        snapshot = constant + list(zip(varied, scenario, strict=True))
                        yield futures[future], self.labelled(result, values, snapshot)
            finally:
                for future in futures:
                    future.cancel()

    def solve(self, parameters: list[Any], values: tuple[Any, ...]) -> Result:
        """One scenario's result, whatever it raises."""
        options, self.was_asked_to_stop, self._attempt = self.options, False, None
        try:
            _assign(parameters, values)
            noting = replace(options, callback=self._call_back) if options.callback else options
            self._attempt = self.problem._solve(noting)
            result = self._attempt.result
            # Only a Python function reads these, so the solve has not kept them.
            hidden = [item for item in parameters if snapshots.kept(result, item) is None]
            snapshots.keep(result, snapshots.Snapshots().take(hidden))
            return result
        except StaleRead:
            raise
        except Exception as error:
            return self._failed(error)

    def try_functions(self) -> None:
        """Call each Python function once, here, where a read of the original model is seen."""
        for variable, operator in self._functions():
            for function in filter(None, (operator.fun, operator.jac)):
                try:
                    with on_a_copy(), np.errstate(all="ignore"):
                        function(
                            np.ones(variable.shape)
                            if variable.value is None
                            else variable.value.copy()
                        )
                except StaleRead:
                    raise
                except Exception:  # each scenario will report it
                    continue

    def labelled(self, result: Result, values: list[Any], snapshot: snapshots.Snapshot) -> Result:
        """A result with these values, marginals, errors and parameters for this model's keys."""
        result._values, result._marginals, result._errors, result._keys = {}, {}, {}, []
        for key, kept in zip(self.keys, values, strict=True):
            result._keep(key, *kept)
        name_variables(result, self.variables, self.constraints)
        snapshots.keep(result, snapshot)
        return result

    def blank(self, status: Status, message: str) -> Result:
        """The result of a scenario that gave no point."""
        variables = self.problem._declaration.variables
        shape = variables[0].shape if len(variables) == 1 else sum(v.size for v in variables)
        backend = self.options.backend.name if self.options.backend else "auto"
        result = Result(np.full(shape, math.nan), status, message, math.nan, backend)
        result._marginal = result.x.copy()
        blanks = [np.full(key.shape, math.nan) for key in self.keys]
        unknown = [(item, np.array(math.nan)) for item in self.parameters + self.swept]
        return self.labelled(result, [(blank, blank) for blank in blanks], unknown)

    def _completed(self, scenario: tuple[Any, ...]) -> tuple[Any, ...] | Result:
        """A scenario with the values of the derived parameters, which only the original has."""
        if not self.derived:
            return scenario
        original = values_of(self.swept)
        try:
            _assign(self.swept, scenario)
            return (*scenario, *(np.copy(parameter.value) for parameter in self.derived))
        except Exception as error:
            return self._failed(error)
        finally:
            restore(original)

    def _call_back(self, step: Any) -> Any:
        answer = self.options.callback and self.options.callback(step)
        self.was_asked_to_stop = asks_to_stop(answer)
        return answer

    def _failed(self, error: Exception) -> Result:
        return self.blank(Status.STALLED, f"This scenario raised {type(error).__name__}: {error}")

    def _functions(self) -> list[tuple[Any, Operator]]:
        operators = self.problem._declaration.operators
        return [pair for pair in operators if isinstance(pair[1], Operator)]


@dataclass
class _Task:
    parcel: Parcel
    values: tuple[Any, ...]


def _solve_copy(task: _Task) -> tuple[Result, list[Any], list[Any]]:
    """The result, what it has for each key, and the values of the parameters that vary."""
    study = task.parcel.unpacked()
    start, varied = values_of(study.variables), study.swept + study.derived
    try:
        with on_a_copy():
            result = study.solve(varied, task.values)
    finally:  # so that no answer depends on which worker had which scenario before
        restore(start)
        study.problem._forget()
    scenario = [snapshots.kept(result, parameter) for parameter in varied]
    result._parameters, result._parameter_keys = {}, []  # the others need not be sent back
    return result, list(map(result._kept, study.keys)), scenario


def _assign(parameters: list[Any], values: tuple[Any, ...]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        array = inputs.real_array(value, f"The value for {name_of(parameter)}")
        fits = inputs.same_layout(array.shape, parameter.shape)
        try:
            parameter.value = array.reshape(parameter.shape) if fits else array
        except ValueError as error:
            raise ModelError(f"{name_of(parameter)} cannot be {value}: {error}") from error


def _check_labels(values: dict[str, Any]) -> None:
    """Scenarios must come in one order, and so must the entries of one parameter."""
    scenarios = []
    for name, given in values.items():
        rows, columns = labels.of_matrix(given, f"the values for {name}")
        scenarios += rows or columns
        first: list[labels.Labels] = []
        for position, item in enumerate(given if isinstance(given, list | tuple) else ()):
            entries = labels.of_array(item, f"value {position} for {name}")
            labels.agreeing(entries, first)
            first = first or entries
    labels.agreeing(scenarios)


def _as_list(values: Any) -> list[Any]:
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)
