"""A problem in flat form: what the front ends produce, and what the lifting consumes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import Cone
from vimodel_backends.linalg.matrices import EPS, Indices, Mask, Matrix, Vector
from vimodel_backends.region import Region

from .domain_errors import DomainErrors
from .iterate import Iterate


@dataclass(frozen=True)
class Differencing:
    """Finite differences stay within these bounds, and call ``spend`` before each evaluation.

    ``careful`` ones are of second order, at four times the cost or more.
    """

    lower: Vector
    upper: Vector
    spend: Callable[[], object] = lambda: None
    careful: bool = False

    def part(self, entries: slice) -> "Differencing":
        """The same for some entries of x."""
        return Differencing(self.lower[entries], self.upper[entries], self.spend, self.careful)


class Field(Protocol):
    """An operator on flat vectors."""

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is constant. It is then the same object at every call."""

    @property
    def rounding(self) -> float:
        """The machine epsilon of the values seen so far."""

    @property
    def curved(self) -> Mask | bool:
        """Which entries may be other than affine."""

    def value(self, x: Vector) -> Vector:
        """F(x), as a new array."""

    def excuse(self, x: Vector) -> str:
        """Why F was not finite at x, if more is known than which entry it was."""

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        """F′(x), which nobody modifies afterwards."""


@dataclass(frozen=True)
class PlainField:
    """The operator of a problem that vimodel poses for itself."""

    affine: bool
    value: Callable[[Vector], Vector]
    derivative: Callable[[Vector], Matrix]
    rounding: float = EPS
    curved: bool = False

    def excuse(self, x: Vector) -> str:
        return ""

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        return self.derivative(x)


def distance_from(point: Vector) -> PlainField:
    """The operator whose answer is the nearest point of a set."""
    identity = sp.eye_array(point.size, format="csr")
    return PlainField(True, point.__rsub__, lambda _: identity)


class SmoothRows(Protocol):
    """Smooth convex inequalities g(x) ≤ 0."""

    @property
    def count(self) -> int:
        """The number of inequalities."""

    def value(self, x: Vector) -> Vector:
        """g(x)."""

    def jacobian(self, x: Vector) -> Matrix:
        """g′(x), sparse, with a column for every entry of x."""

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        """The Hessian of weightsᵀg, in any form but matrix-free."""

    def force(self, x: Vector, weights: Vector) -> Vector:
        """g′(x)ᵀ · weights, to which a row with no weight adds nothing even at a pole."""

    def name(self, row: int) -> str:
        """The name of an inequality."""


@dataclass(frozen=True)
class Nonconvex:
    """Smooth rows that need not state a fixed convex set. −g is zero, in a cone, or nonnegative.

    ``pushes`` gives the directions of their forces. That is g′, less the slopes by what is given.
    Both are constant if g ``is_linear``, as a player's own copy of a law of motion is.
    """

    equal: Mask
    cones: tuple[Cone, ...]
    pushes: Callable[[Vector], Matrix]
    is_linear: bool = False


@dataclass(frozen=True)
class Choosers:
    """The entries of x that each player chooses, where the run is to seek local minima.

    ``hessian`` takes x and the smooth rows' multipliers, and has no slopes by what is given.
    """

    groups: list[Indices]
    hessian: Callable[[Vector, Vector], Matrix]


class Summands(Protocol):
    """For each entry of F, which is a sum, the sum of the magnitudes of its terms."""

    @property
    def value(self) -> Callable[[Vector], Vector]:
        """Its value at x."""

    def jacobian(self, x: Vector) -> Matrix:
        """Its Jacobian."""


class Written(Protocol):
    """What a front end has restated, in the form that the user gave it: ``left ≤ right``."""

    def sides(self, x: Vector) -> tuple[Vector, Vector]:
        """The left and the right sides."""

    def binding(self, multipliers: Vector) -> Mask:
        """Which must be equal, given the multipliers of the model's rows and inequalities."""

    def name(self, entry: int) -> str:
        """The name of a constraint, a cost or a penalty."""


class Kinks(Protocol):
    """The last ``count`` entries of x stand for kinks of the user's operator."""

    @property
    def count(self) -> int:
        """Their number."""

    def completed(self, point: Vector, risers: bool = True) -> Vector:
        """The point with those at their kinks' values, so that the other rows are the user's.

        Without ``risers``, those that jump are left as they are.
        """

    def name(self, entry: int) -> str:
        """The kink of an entry."""


class Shaping(Protocol):
    """The shape in which the user gave x, and the user's set ``over``."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of x."""

    @property
    def over(self) -> Any:
        """The set."""

    def shaped(self, flat: Vector) -> Vector:
        """A flat x in that shape, as a new array."""

    def flat(self, array: Vector) -> Vector:
        """An array of that shape, made flat."""

    def of_entries(self, jacobian: Matrix) -> Matrix:
        """A Jacobian by the flat x, as one by the entries of the user's."""


@dataclass(frozen=True)
class Rows:
    """Linear constraints on the slack ``offset − matrix @ x``.

    The slack is zero where ``equal``, lies in a cone on that cone's indices, and is nonnegative
    elsewhere. The matrix is CSR and stores no zeros. A row that ``is_lifted`` gets a multiplier,
    even if it could be a bound.
    """

    matrix: Matrix
    offset: Vector
    equal: Mask
    cones: tuple[Cone, ...] = ()
    name: Callable[[int], str] = str
    is_lifted: Mask | np.bool_ = np.False_

    @staticmethod
    @lru_cache(maxsize=8)
    def none(columns: int) -> "Rows":
        """No constraints."""
        return Rows(sp.csr_array((0, columns)), np.zeros(0), np.zeros(0, bool))


@dataclass(frozen=True)
class Model:
    """Find x in ``region``, satisfying ``rows`` and ``smooth``, at which −F is normal to them.

    ``name`` names an entry of x. ``projected`` builds the same model with its balls and simplices
    as projections instead of rows, where that differs. ``domain`` gives the values and the
    Jacobian of what must be positive for F to be finite, beyond the region. It
    ``has_exact_slopes`` if all of it is on the tape, with no Python function.

    The rest serves messages. The first ``declared`` entries of x are the user's own, and the rows
    in ``conditions`` were written as such; None means all. ``condition_name`` names a row of F, if
    that is not named after its unknown. ``to_blame`` marks the entries that keep F from being
    finite at a point.
    """

    operator: Field
    start: Vector
    region: Region
    rows: Rows
    smooth: tuple[SmoothRows, ...] = ()
    name: Callable[[int], str] = str
    projected: Callable[[], "Model"] | None = None
    has_user_derivatives: bool = False
    written: Written | None = None
    domain: Callable[[Vector], tuple[Vector, Matrix]] | None = None
    terms: Callable[[], Summands] | None = None
    nonconvex: Nonconvex | None = None
    choosers: Choosers | None = None
    errors: DomainErrors = field(default_factory=DomainErrors)
    declared: int | None = None
    conditions: Mask | None = None
    condition_name: Callable[[int], str] | None = None
    to_blame: Callable[[Vector], Mask] | None = None
    kinks: Kinks | None = None
    layout: Shaping | None = None
    has_exact_slopes: bool = False


# Solves a model that vimodel poses for itself, to a tolerance or else to rounding.
Solve = Callable[[Model, float | None], Iterate]
