"""The parameters' values that a result keeps, and the value of an expression at that result."""

import uuid
from collections.abc import Iterable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Vector

from ...data import inputs
from ...errors import ModelError
from ...result import Result
from ..expressions.naming import name_of
from ..expressions.values import Values
from ..expressions.walking import Dual, require_values
from ..expressions.written import dense

# Parameters with their flat values. One NaN stands for values that are not known.
Snapshot = list[tuple[Any, Vector]]


class Snapshots:
    """Copies the values of parameters. A value that has not changed shares its last copy."""

    def __init__(self) -> None:
        self._last: dict[int, Vector] = {}

    def take(self, parameters: list[Any]) -> Snapshot:
        """The current values of these parameters, and of those that their callbacks read."""
        snapshot: Snapshot = []

        def copy(listed: list[Any]) -> None:
            for parameter in listed:
                if (value := internals.stored_value(parameter)) is not None:
                    snapshot.append((parameter, self._shared(parameter, value)))

        if not any(isinstance(parameter, cp.CallbackParam) for parameter in parameters):
            copy(parameters)
            return snapshot
        known = set(map(id, parameters))
        read = internals.parameters_read(lambda: copy(parameters))
        copy([parameter for parameter in read if id(parameter) not in known])
        return snapshot

    def _shared(self, parameter: Any, value: Any) -> Vector:
        last = self._last.get(id(parameter))
        if last is None or not np.array_equal(last, np.ravel(dense(value))):
            last = self._last[id(parameter)] = inputs.real_array(value, "A parameter").ravel()
        return last


def mark(parameter: Any) -> str:
    """What tells a parameter from one of another process, where CVXPY counts the same ids."""
    if internals.note(parameter, "mark") is None:
        internals.set_note(parameter, "mark", uuid.uuid4().hex)
    return str(internals.note(parameter, "mark"))


def keep(result: Result, snapshot: Iterable[tuple[Any, Vector]]) -> None:
    """Give a result these values of its parameters."""
    for parameter, values in snapshot:
        result._keep_parameter(parameter, mark(parameter), values)


def kept(result: Result, parameter: Any) -> Vector | None:
    """A parameter's flat values at a result, or None if its model does not hold the parameter."""
    if result._parameters is None:
        raise ModelError(
            "This result was stored by an earlier release, without the values of its parameters, "
            f"so it has none for {name_of(parameter)}. Solve the model again."
        )
    return result._parameters.get((parameter.id, internals.note(parameter, "mark")))


def value_at(result: Result, expression: Any) -> Any:
    """``result[expression]``."""
    if isinstance(expression, cp.Variable):
        return result._stored(expression)
    return Values(partial(_leaf_at, result))(expression).copy()[()]


def _leaf_at(result: Result, leaf: Any) -> Any:
    if isinstance(leaf, cp.Variable):
        return result._stored(leaf)
    if isinstance(leaf, Dual):
        return result._stored(leaf.constraint)
    if (value := _parameter_at(result, leaf)) is not None:
        return value
    if isinstance(leaf, cp.CallbackParam):
        with internals.as_if_all(partial(_parameter_at, result)):
            return leaf.value
    require_values([leaf])
    return dense(internals.stored_value(leaf))


def _parameter_at(result: Result, parameter: Any) -> Vector | None:
    if (values := kept(result, parameter)) is None:
        return None
    return np.broadcast_to(values, parameter.size).reshape(parameter.shape)
