"""What a solve returns."""

import contextlib
import copy
import html
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from .data import labels
from .data.inputs import subscript
from .data.storing import Stored
from .display.curves import compare
from .display.showing import ITEMS
from .errors import ConvergenceWarning, ModelError

COLUMNS = "value", "marginal", "error"
# A result keeps the iterates of a problem up to this size, for plots.
PATH_SIZE = 2


class Status(StrEnum):
    """How a solve ended. Each member equals its own name in lower case.

    >>> vi.solve(np.sin, 1.0).status == vi.Status.SOLVED == "solved"
    True
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NO_SOLUTION = "no_solution"
    NOT_MONOTONE = "not_monotone"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"


@dataclass
class Stats:
    """The work of a solve. ``jacobian_products`` counts only matrix-free ones."""

    operator_evaluations: int = 0
    jacobian_evaluations: int = 0
    jacobian_products: int = 0
    factorisations: int = 0
    inner_iterations: int = 0
    total_seconds: float = 0.0
    operator_seconds: float = 0.0
    backend_seconds: float = 0.0


@dataclass(frozen=True)
class Iteration:
    """One pass of the method.

    ``iteration`` counts the subproblem solves so far, or else the steps, and ``evaluations`` those
    of F. ``residual`` is ‖F + ν‖₂ in the user's units or, at a point with a ``gap``, the natural
    residual. ``step_size`` is λ, and ``kind`` says what the pass did.
    """

    iteration: int
    residual: float
    gap: float
    step_size: float
    kind: str
    seconds: float
    evaluations: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Progress(Iteration):
    """What a callback receives: the pass, and ``x`` shaped as ``result.x`` is.

    ``point``, ``normal`` and ``anchor`` are the paper's y, ν and x, flat and with multipliers.
    """

    x: Vector
    point: Vector
    normal: Vector
    anchor: Vector


@dataclass(frozen=True)
class Ergodic:
    """The λ-weighted averages over the large steps, with ``v`` in (F + N)^ε(``y``).

    The vectors are flat, and include the multipliers of a lifted problem. ``weight`` is Σλ.

    >>> method = vi.methods.Hipnex(lipschitz=1.0, adaptive=False)
    >>> vi.solve(np.arctan, [5.0], method=method, tol=1e-6).ergodic.epsilon >= 0
    True
    """

    y: Vector
    v: Vector
    epsilon: float
    large_steps: int
    weight: float


@dataclass(repr=False, eq=False)
class Result(Stored):
    """The answer, or the best point found, with its status and its certificate ``residual``.

    >>> result = vi.solve(lambda x: x + 2, [1.0], vi.sets.Orthant())
    >>> result.success, result.x, result.marginal()
    (True, array([0.]), array([2.]))
    """

    x: Vector
    status: Status
    message: str
    residual: float
    backend: str
    subproblem_solves: int = 0
    stats: Stats = field(default_factory=Stats)
    history: list[Iteration] = field(default_factory=list)
    multipliers: Vector = field(default_factory=lambda: np.zeros(0))
    ergodic: Ergodic | None = None
    _path: list[Vector] = field(default_factory=list)
    _values: dict[int, Any] = field(default_factory=dict)
    _names: dict[int, str] = field(default_factory=dict)
    _keys: list[weakref.ref[Any]] = field(default_factory=list)
    _marginal: Vector | None = None
    _marginals: dict[int, Vector] = field(default_factory=dict)
    _error: Vector | None = None
    _errors: dict[int, Vector] = field(default_factory=dict)
    _digits: int | None = None
    _method: str = "hipnex"
    _labels: list[list[Any]] = field(default_factory=list)
    _axes: dict[int, list[list[Any]]] = field(default_factory=dict)
    _parameters: dict[tuple[int, str], Vector] | None = field(default_factory=dict)
    _parameter_keys: list[tuple[weakref.ref[Any], str]] = field(default_factory=list)
    # The package sets it, since evaluating an expression needs CVXPY.
    _value_at: ClassVar[Callable[["Result", Any], Any]]
    _absent: ClassVar = {
        "_keys": [],
        "_marginal": None,
        "_marginals": {},
        "_error": None,
        "_errors": {},
        "_digits": None,
        "_labels": [],
        "_axes": {},
        "_parameters": None,
        "_parameter_keys": [],
    }

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_keys": [], "_parameter_keys": []}

    def __deepcopy__(self, memo: dict[Any, Any]) -> "Result":
        """A copy that answers to the model's own keys, and to their copies in the same call."""
        twin = memo[id(self)] = copy.copy(self)
        keys = {"_keys": list(self._keys), "_parameter_keys": list(self._parameter_keys)}
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo) | keys)
        for key in [alive for ref in self._keys if (alive := ref()) is not None]:
            with contextlib.suppress(RecursionError):  # then nobody else can copy it either
                other = copy.deepcopy(key, memo)
                twin._keep(other, *twin._kept(key))
                if key.id in twin._axes:
                    twin._axes[other.id] = twin._axes[key.id]
        for ref, mark in self._parameter_keys:
            if (parameter := ref()) is not None and twin._parameters:
                with contextlib.suppress(TypeError):  # a callback that nobody can copy
                    other = copy.deepcopy(parameter, memo)
                    twin._keep_parameter(other, mark, twin._parameters[parameter.id, mark])
        return twin

    def _keep(
        self, key: Any, value: Any, marginal: Vector | None = None, error: Vector | None = None
    ) -> None:
        self._values[key.id] = value
        if marginal is not None:
            self._marginals[key.id] = marginal
        if error is not None:
            self._errors[key.id] = error
        self._keys.append(weakref.ref(key))

    def _kept(self, key: Any) -> tuple[Any, Vector | None, Vector | None]:
        return self._stored(key), self._marginals.get(key.id), self._errors.get(key.id)

    def _keep_parameter(self, parameter: Any, mark: str, values: Vector) -> None:
        assert self._parameters is not None
        self._parameters[parameter.id, mark] = values
        self._parameter_keys.append((weakref.ref(parameter), mark))

    def _stored(self, key: Any) -> Any:
        if getattr(key, "id", None) not in self._values:
            raise KeyError(f"{_shown(key)} is not a variable or a constraint of the solved problem")
        return self._values[key.id]

    @property
    def success(self) -> bool:
        """Whether the status is ``solved``."""
        return self.status is Status.SOLVED

    def __getitem__(self, key: Any) -> Any:
        """The value of a CVXPY expression in this result, or the dual value of a constraint.

        The model's parameters have the values that it was solved for.

        >>> x, tax = cp.Variable(), cp.Parameter()
        >>> results = vi.Problem({x: x - 10 + tax}).sweep({tax: [1, 2]})
        >>> print(*(result[tax * x].round(6) for result in results))
        9.0 16.0
        """
        is_expression = hasattr(type(key), "curvature")
        return self._value_at(key) if is_expression else self._stored(key)

    def marginal(self, variable: Any = None) -> Vector:
        """F plus the constraints' forces, shaped as a CVXPY variable or else as ``x``.

        It is zero off the bounds, at least zero at a lower one, and at most zero at an upper one.
        """
        if self._marginal is None:
            raise ModelError("This result was stored without marginals. Solve the model again.")
        if variable is None:
            return self._marginal.copy()
        if getattr(variable, "id", None) not in self._marginals:
            raise KeyError(f"{_shown(variable)} is not a variable of the solved problem")
        return self._marginals[variable.id].copy()

    def error(self, variable: Any = None) -> Vector:
        """The estimated distance of each entry from an exact answer.

        It is shaped as a CVXPY variable or else as ``x``. It is NaN where there is no estimate: if
        the problem was not solved, or was solved to an explicit ``tol``.
        """
        if variable is None:
            return np.full(np.shape(self.x), np.nan) if self._error is None else self._error.copy()
        if getattr(variable, "id", None) not in self._values or hasattr(variable, "dual_value"):
            raise KeyError(f"{_shown(variable)} is not a variable of the solved problem")
        return np.array(self._errors.get(variable.id, np.full(variable.shape, np.nan)))

    def to_frame(self, variable: Any = None) -> Any:
        """A pandas table of each entry's value, marginal and error.

        It has a row for each entry of one CVXPY variable, or else of all variables, or of ``x``.
        For a constraint it has the dual values. The labels of a ``vi.variable``, or those that
        were given to ``vi.solve``, index it.
        """
        import pandas as pd

        def index(axes: list[list[Any]]) -> Any:
            return pd.MultiIndex.from_product(axes) if len(axes) > 1 else pd.Index(*axes or [[0]])

        def table(key: int | None, axes: list[list[Any]] | None) -> Any:
            value = np.asarray(self.x if key is None else self._values[key])
            own = (self._marginal, self._error)
            parts = own if key is None else (self._marginals.get(key), self._errors.get(key))
            columns = [np.nan if part is None else np.ravel(part) for part in (value, *parts)]
            axes = axes or [list(range(side)) for side in value.shape]
            return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index(axes))

        if hasattr(variable, "dual_value"):
            duals = self[variable] if isinstance(self[variable], list) else [self[variable]]
            rows = index(self._axes[variable.id]) if variable.id in self._axes else None
            return pd.DataFrame({"dual value": np.concatenate(duals, axis=None)}, rows)
        if variable is not None:
            self.error(variable)  # which refuses what is no variable of this result
            return table(variable.id, self._axes.get(variable.id))
        if len(self._names) < 2:
            return table(None, next(iter(self._axes.values()), self._labels))
        tables = [table(key, None) for key in self._names]
        for part, key in zip(tables, self._names, strict=True):
            part.index = [self._entry_name(key, position) for position in range(len(part))]
        return pd.concat(tables)

    def _entry_name(self, key: int, position: int) -> str:
        if key in self._axes:
            return labels.entry(self._names[key], position, self._axes[key])
        return subscript(self._names[key], position, np.shape(self._values[key]))

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual against the subproblem solves, and return the matplotlib axes."""
        return compare([self], ax=ax)

    def _table(self) -> list[tuple[str, str]]:
        rows = [
            ("status", str(self.status)),
            ("residual", f"{self.residual:.2e}"),
            *([("right digits", f"about {self._digits}")] if self._digits is not None else []),
            ("backend", self.backend),
            ("subproblem solves", str(self.subproblem_solves)),
            ("message", self.message),
        ]
        if not self._names:
            return rows + _value_rows("x", self.x, self._labels)
        for key, name in list(self._names.items())[:ITEMS]:
            rows += _value_rows(name, self._values[key], self._axes.get(key, []))
        return rows + _rest(len(self._names))

    def __repr__(self) -> str:
        rows = self._table()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:>{width}}: {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(label)}</th><td>{html.escape(text)}</td></tr>"
            for label, text in self._table()
        )
        return f"<table>{rows}</table>"


def _value_rows(name: str, value: Vector, axes: list[list[Any]]) -> list[tuple[str, str]]:
    """One row for an array or, if it has labels, one for each of its first entries."""
    if not axes:
        text = np.array2string(np.atleast_1d(value), 1000, 6, threshold=8, edgeitems=3)
        return [(name, " ".join(text.split("\n ")))]
    shown = enumerate(np.ravel(value)[:ITEMS].tolist())
    rows = [(labels.entry(name, position, axes), f"{entry:.6g}") for position, entry in shown]
    return rows + _rest(value.size)


def _rest(count: int) -> list[tuple[str, str]]:
    return [("...", f"and {count - ITEMS} more")] if count > ITEMS else []


def _shown(key: Any) -> str:
    return f"Pass the object, not its name: {key!r}" if isinstance(key, str) else str(key)


def warn_unless_solved(result: Result, wrapped: bool = False) -> None:
    """Issue the warning of an unsolved result, on behalf of the caller's caller.

    A decorator around a ``wrapped`` caller is passed over.
    """
    if not result.success:
        message = f"{result.status}: {result.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3 + wrapped)
