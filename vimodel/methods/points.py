"""Methods that generate points of the user's own problem, and what they see of it."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from vimodel_backends.linalg.matrices import Matrix, Vector, norm

from ..data.inputs import positive_number
from ..errors import ModelError
from ..reduction.evaluation import Evaluator
from ..reduction.model import PlainField
from .base import Method

# A first step size comes from F's change over this share of x.
TRIAL = 1e-3
# Whether a step is short enough, from its size t, its move, the value it follows and F at its end.
StepTest = Callable[[float, Vector, Vector, Vector], bool]


class Field(Protocol):
    """The operator, on flat vectors."""

    affine: bool

    def __call__(self, x: Vector) -> Vector:
        """F(x), which must not be modified."""

    def jacobian(self, x: Vector) -> Matrix:
        """F′(x)."""


class Feasible(Protocol):
    """The set, and the backend that solves subproblems on it. ``kkt`` is the lifted problem."""

    kkt: Evaluator

    def project(self, x: Vector) -> Vector:
        """The nearest point of the set."""

    def solve(self, operator: PlainField, start: Vector) -> Vector:
        """The answer of another operator's variational inequality on the set."""

    def solve_linear(self, matrix: Matrix, value: Vector) -> Vector | None:
        """The step d with matrix · d + value = 0, or None if the backend finds none."""


class PointMethod(Method):
    """It runs in the user's units and on the user's set, with no scaling and no shortcut."""

    poses_subproblems: ClassVar[bool] = False

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        """The iterates after x, for as long as it can go on."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stepped(PointMethod):
    """One with a step size, or else with an adaptive rule."""

    step_size: float | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None and positive_number(self.step_size, "step_size") == math.inf:
            raise ModelError("step_size must be finite.")

    def _if_adaptive(self, test: StepTest) -> StepTest | None:
        """A given step size is never shortened."""
        return test if self.step_size is None else None


@dataclass(frozen=True)
class OwnMethod(PointMethod):
    """A user's generator, which gets public objects in place of a ``Field`` and a ``Feasible``."""

    generator: Callable[..., Any]

    @property
    def name(self) -> str:  # type: ignore[override]
        function = getattr(self.generator, "func", self.generator)  # that of a partial
        return getattr(function, "__name__", type(function).__name__)

    def points(self, F: Any, C: Any, x: Vector) -> Iterator[Vector]:
        self._check_arguments()
        points = self.generator(F, C, x)
        if not isinstance(points, Iterator | list | tuple):
            raise ModelError(
                f"The method {self.name} returned {type(points).__name__}, but must yield each of "
                "its points."
            )
        return iter(points)

    def _check_arguments(self) -> None:
        try:
            inspect.signature(self.generator).bind("F", "C", "x")
        except TypeError as error:
            raise ModelError(f"The method {self.name} must take (F, C, x): {error}.") from None
        except ValueError:  # it has no signature to check
            return


def first_step_size(F: Field, C: Feasible, x: Vector) -> float:
    """About 1/L from a short trial step or, where F is flat, a step as long as x."""
    value, size = F(x), norm(x) or 1.0
    reach = size / (norm(value) or 1.0)
    y = C.project(x - TRIAL * reach * value)
    change = norm(F(y) - value)
    return min(norm(y - x) / change, reach / TRIAL) if 0 < change < math.inf else reach


def projected_step(
    F: Field, C: Feasible, x: Vector, value: Vector, t: float, is_short: StepTest | None
) -> tuple[float, Vector, Vector]:
    """A step size t, y = Π(x − t · value) and F(y). With a test, t is halved until it passes."""
    while True:
        y = C.project(x - t * value)
        new_value = F(y)
        if not (is_short and t) or is_short(t, y - x, value, new_value):
            return t, y, new_value
        t /= 2
