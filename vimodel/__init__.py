"""Model and solve monotone variational inequalities.

Find x in a closed convex set C with ⟨F(x), y − x⟩ ≥ 0 for every y in C.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import backends, methods, sets
from .errors import ConvergenceWarning, ModelError
from .functional import solve
from .measures import gap, natural_residual
from .measures import projection as _projection
from .operators import Affine, Operator
from .result import Result, Status

if TYPE_CHECKING:
    from . import plot
    from .layers.layer import Layer
    from .modeling import (
        Game,
        Leader,
        Player,
        Problem,
        Saddle,
        apply,
        dual,
        given,
        interp,
        power,
        variable,
    )

__version__ = "0.1.0"
__all__ = [
    "Affine",
    "ConvergenceWarning",
    "Game",
    "Layer",
    "Leader",
    "ModelError",
    "Operator",
    "Player",
    "Problem",
    "Result",
    "Saddle",
    "Status",
    "apply",
    "backends",
    "dual",
    "gap",
    "given",
    "interp",
    "methods",
    "natural_residual",
    "plot",
    "power",
    "sets",
    "solve",
    "variable",
]


def _value_at(result: Result, expression: Any) -> Any:
    """A result knows no CVXPY, and may be unpickled before any model has loaded it."""
    snapshots = importlib.import_module(".modeling.solving.snapshots", __name__)
    return snapshots.value_at(result, expression)


Result._value_at, sets.Set._projection = _value_at, _projection

# Hidden from type checkers, which would take any misspelt name for one of these.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # CVXPY takes about a second to import, so only models that use it load it.
        if name == "plot":
            return importlib.import_module(".plot", __name__)
        if name in __all__:
            home = ".layers.layer" if name == "Layer" else ".modeling"
            return getattr(importlib.import_module(home, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
