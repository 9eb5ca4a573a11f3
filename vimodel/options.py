"""The options of a solve, checked before any work starts."""

import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np

from vimodel_backends import registry
from vimodel_backends.contract import Backend
from vimodel_backends.work import DEFAULT_DENSE_LIMIT

from .data import inputs
from .errors import ModelError
from .methods import (
    GO2,
    NPE,
    Extragradient,
    ForwardBackwardForward,
    GoldenRatio,
    Hipnex,
    Josephy,
    Popov,
    Projection,
    ProximalPoint,
    Semismooth,
)
from .methods.base import Method
from .methods.points import OwnMethod
from .result import Progress

DEFAULT_MAX_ITER, DEFAULT_METHOD = 2000, Hipnex()
CLASSICAL = (
    *(Projection, Extragradient, Popov, ForwardBackwardForward, GoldenRatio),
    *(ProximalPoint, Josephy, Semismooth),
)
METHODS: dict[str, Callable[[], Method]] = {
    kind.name: kind for kind in (Hipnex, NPE, GO2, *CLASSICAL)
}


class Keywords(TypedDict, total=False):
    """The options as users write them. None stands for an option's default."""

    backend: str | Backend | None
    method: str | Method | Callable[..., Iterator[Any]] | None
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    verbose: bool | None
    callback: Callable[[Progress], object] | None
    dense_limit: float | None


@dataclass(frozen=True)
class Options:
    """Checked options. ``backend`` is None for ``"auto"``."""

    backend: Backend | None = None
    method: Method = DEFAULT_METHOD
    tol: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    time_limit: float = math.inf
    verbose: bool = False
    callback: Callable[..., Any] | None = None
    dense_limit: float = DEFAULT_DENSE_LIMIT

    @property
    def leaves_choice(self) -> bool:
        """Whether they leave it to vimodel how to solve."""
        has_own_method = self.method is not DEFAULT_METHOD and self.method != DEFAULT_METHOD
        return not (self.backend or has_own_method) and self.max_iter > 0

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "Options":
        """Check users' keyword arguments."""
        known = [option.name for option in fields(Options)]
        for name in given.keys() - known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {known}."
            if name == "step_size":
                hint = "Pass it to the method, as in vi.methods.Extragradient(step_size=0.1)."
            raise ModelError(f"Unknown option {name!r}. {hint}")
        checked = {name: value for name, value in given.items() if value is not None}
        for name in checked.keys() & {"tol", "max_iter", "time_limit", "dense_limit"}:
            limit = name in ("max_iter", "time_limit")
            checked[name] = inputs.positive_number(checked[name], name, zero=limit)
        if "max_iter" in checked:
            if not checked["max_iter"].is_integer():
                raise ModelError(f"max_iter must be a whole number, not {given['max_iter']!r}.")
            checked["max_iter"] = int(checked["max_iter"])
        if "callback" in checked:
            inputs.function(checked["callback"], "callback")
        if "backend" in checked:
            checked["backend"] = _backend(checked["backend"])
        if "method" in checked:
            checked["method"] = _method(checked["method"])
        return Options(**checked)


def _backend(given: Any) -> Backend | None:
    if isinstance(given, str):
        return None if given == "auto" else registry.find(given)
    if not isinstance(given, Backend):
        raise ModelError(f"backend must be a name or an object from vi.backends, not {given!r}.")
    return given


def _method(given: Any) -> Method:
    if isinstance(given, str) and given.lower() in METHODS:
        return METHODS[given.lower()]()
    if isinstance(given, type) and issubclass(given, Method):
        raise ModelError(f"method is the class {given.__name__}. Call it: {given.__name__}().")
    if callable(given):
        return OwnMethod(given)
    if not isinstance(given, Method):
        raise ModelError(
            f"Unknown method {given!r}. Choose from {', '.join(METHODS)}, "
            "or pass an object from vi.methods, or a generator function of (F, C, x)."
        )
    return given


def asks_to_stop(returned: object) -> bool:
    """Whether a callback returned True. A value that is merely truthy does not count."""
    return isinstance(returned, bool | np.bool_) and bool(returned)
