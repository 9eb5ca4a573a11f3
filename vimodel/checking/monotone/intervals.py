"""Interval arithmetic: the ranges of the primitives and of their slopes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector, with_data

from ...autodiff.primitives import PRIMITIVES

Function = Callable[[Vector], Any]


@dataclass(frozen=True)
class Interval:
    """Arrays of lower and upper ends. An infinite end is never reached, so 0 · ∞ is 0."""

    lower: Vector
    upper: Vector

    @staticmethod
    def between(lower: Vector, upper: Vector) -> "Interval":
        """An end that is not a number is unknown."""
        return Interval(
            np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        )

    @staticmethod
    def spanning(*values: Vector) -> "Interval":
        """The least interval that holds these values."""
        return Interval.between(np.minimum.reduce(values), np.maximum.reduce(values))

    def __getitem__(self, key: Any) -> "Interval":
        return Interval(self.lower[key], self.upper[key])

    def __setitem__(self, key: Any, other: "Interval") -> None:
        self.lower[key], self.upper[key] = other.lower, other.upper

    def __add__(self, other: Any) -> "Interval":
        other = _interval(other)
        return Interval.between(self.lower + other.lower, self.upper + other.upper)

    def __mul__(self, other: Any) -> "Interval":
        other = _interval(other)
        ends = [(a, b) for a in (self.lower, self.upper) for b in (other.lower, other.upper)]
        return Interval.spanning(*(np.where((a == 0) | (b == 0), 0.0, a * b) for a, b in ends))

    def where(self, kept: Mask, other: "Interval") -> "Interval":
        """This interval where it is ``kept``, and the other elsewhere."""
        return Interval(
            np.where(kept, self.lower, other.lower), np.where(kept, self.upper, other.upper)
        )

    def within(self, least: Any, most: Any) -> "Interval":
        """The part between two limits, or the nearer limit if there is none."""
        return Interval(np.clip(self.lower, least, most), np.clip(self.upper, least, most))

    def hull(self) -> "Interval":
        """The least interval that holds all those along the last axis."""
        return Interval(self.lower.min(axis=-1), self.upper.max(axis=-1))

    def under(self, function: Function, turn: float = 0.0) -> "Interval":
        """The range of a function that is monotone on each side of ``turn``."""
        points = self.lower, self.upper, np.clip(turn, self.lower, self.upper)
        return Interval.spanning(*map(function, points))

    def mapped(self, matrix: Matrix) -> "Interval":
        """The range of a sparse matrix times these entries."""
        plus, minus = (with_data(matrix, np.maximum(s * matrix.data, 0)).copy() for s in (1, -1))
        plus.eliminate_zeros()
        minus.eliminate_zeros()
        lower, upper = self.lower, self.upper
        return Interval.between(plus @ lower - minus @ upper, plus @ upper - minus @ lower)


def _interval(given: Any) -> Interval:
    return given if isinstance(given, Interval) else Interval(given, given)


class Ranges(NamedTuple):
    """Those of a function and of its slope. They hold only where it ``is_continuous``."""

    value: Interval
    slope: Interval
    is_continuous: Mask | bool = True


class Unary(NamedTuple):
    """A function on an interval. It and its slope are monotone on each side of ``turn``."""

    value: Function
    slope: Function
    domain: tuple[float, float] = (-np.inf, np.inf)
    turn: float = 0.0


UNARY = {
    "exp": Unary(np.exp, np.exp),
    "exp_slope": Unary(np.exp, np.exp),
    "log": Unary(np.log, lambda a: 1 / np.abs(a), (0.0, np.inf)),
    "log1p": Unary(np.log1p, lambda a: 1 / (1 + a), (-1.0, np.inf)),
    "entr": Unary(special.entr, lambda a: -np.log(a) - 1, (0.0, np.inf), 1 / math.e),
    "logistic": Unary(lambda a: np.logaddexp(0.0, a), special.expit),
    "expit": Unary(special.expit, lambda a: special.expit(a) * special.expit(-a)),
    "normcdf": Unary(special.ndtr, lambda a: np.exp(-a * a / 2) / math.sqrt(2 * math.pi)),
    "sinh": Unary(np.sinh, np.cosh),
    "cosh": Unary(np.cosh, np.sinh),
    "tanh": Unary(np.tanh, lambda a: np.cosh(a) ** -2.0),
    "asin": Unary(np.arcsin, lambda a: (1 - a * a) ** -0.5, (-1.0, 1.0)),
    "acos": Unary(np.arccos, lambda a: -((1 - a * a) ** -0.5), (-1.0, 1.0)),
    "atan": Unary(np.arctan, lambda a: 1 / (1 + a * a)),
    "acosh": Unary(np.arccosh, lambda a: (a * a - 1) ** -0.5, (1.0, np.inf)),
    "asinh": Unary(np.arcsinh, lambda a: (1 + a * a) ** -0.5),
    "atanh": Unary(np.arctanh, lambda a: 1 / (1 - a * a), (-1.0, 1.0)),
    "abs": Unary(np.abs, np.sign),
    "positive": Unary(lambda a: np.maximum(a, 0.0), lambda a: 1.0 * (a > 0)),
}
UNARY |= {"ramp": UNARY["positive"], "magnitude": UNARY["abs"]}
# The slope of any other primitive is constant, or nowhere constant.
PIECEWISE = ("abs", "positive", "huber", "limited", "ramp", "magnitude", "piece")


def unary(kind: str, argument: Interval) -> Ranges | None:
    """The ranges of a primitive of one argument, on its domain. The last axis lists pieces."""
    if kind in ("sin", "cos"):
        phase = argument + (math.pi / 2 if kind == "cos" else 0.0)
        return Ranges(_sine(phase), _sine(phase + math.pi / 2))
    if kind == "tan":
        whole = argument.hull()
        has_no_pole = np.maximum(-whole.lower, whole.upper) < math.pi / 2
        return Ranges(
            argument.under(np.tan), argument.under(lambda a: np.cos(a) ** -2.0), has_no_pole
        )
    if kind not in UNARY:
        return None
    rule = UNARY[kind]
    inside = argument.within(*rule.domain)
    return Ranges(inside.under(rule.value, rule.turn), inside.under(rule.slope, rule.turn))


def with_constant(kind: str, argument: Interval, constant: Vector) -> Ranges | None:
    """The same for a primitive whose second argument is a constant, given as a column."""
    if kind == "power":
        return power(argument, constant)
    if kind == "root":  # it differs from the power only at zero, for an exponent up to zero
        return power(argument.within(0.0, np.inf), constant)._replace(
            is_continuous=constant[:, 0] > 0
        )
    if kind == "limited":
        slope = argument.under(lambda a: 1.0 * (np.abs(a) <= constant))
        return Ranges(argument.within(-constant, constant), slope)
    if kind == "piece":  # a riser has any slope from 0 up
        steepest = np.broadcast_to(1 / constant, argument.lower.shape)
        is_within = (argument.lower >= 0) & (argument.upper <= constant) & (constant > 0)
        value = argument.under(lambda a: PRIMITIVES["piece"].function(a, constant))
        return Ranges(value, Interval(np.where(is_within, steepest, 0.0), steepest))
    if kind == "huber":
        value = argument.under(lambda a: 2 * special.huber(constant, a))
        return Ranges(value, argument.within(-constant, constant) * 2.0)
    return None


def power(base: Interval, exponent: Any) -> Ranges:
    """A fractional power needs a base of at least 0. A negative one must not cross its pole."""
    base = base.within(np.where(exponent % 1 == 0, -np.inf, 0.0), np.inf)
    whole = base.hull()
    crosses_zero = (whole.lower < 0) & (whole.upper > 0)
    from_below = (whole.lower < 0)[:, None]

    def to_the(power: Any) -> Interval:
        return base.under(lambda a: np.power(np.where((a == 0) & from_below, -0.0, a + 0.0), power))

    has_pole = crosses_zero & (np.ravel(exponent) < 0)
    return Ranges(to_the(exponent), to_the(exponent - 1.0) * exponent, ~has_pole)


def _sine(angle: Interval) -> Interval:
    def reaches(phase: float) -> Mask:
        first = np.ceil((angle.lower - phase) / math.tau)
        return first <= np.floor((angle.upper - phase) / math.tau)

    ends = Interval.spanning(np.sin(angle.lower), np.sin(angle.upper))
    return Interval(
        np.where(reaches(-math.pi / 2), -1.0, ends.lower),
        np.where(reaches(math.pi / 2), 1.0, ends.upper),
    ).within(-1.0, 1.0)
