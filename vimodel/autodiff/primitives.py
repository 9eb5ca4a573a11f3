"""The elementwise functions of a graph, each with its derivatives in terms of the others."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vimodel_backends.linalg.matrices import Vector

from .forms import Form


class Primitive(NamedTuple):
    """``partials(apply, result, *arguments)`` gives one form per argument, or None for zero."""

    function: Callable[..., Vector]
    partials: Callable[..., tuple[Form | None, ...]]


def filled(like: Form, value: float) -> Form:
    """A constant form of the size of ``like``."""
    return Form.constant(np.full(like.size, value))


def _root(base: Vector, exponent: Vector) -> Vector:
    """The power of a norm or a kink. It is 0 at 0 for every exponent, and so are its derivatives.

    That makes ‖x‖ · x and the gradient of ‖x‖³ exact at x = 0, where the chain rule has 0 · ∞.
    """
    return np.where(base == 0, 0.0, np.power(base, exponent))


def _exp_slope(argument: Vector) -> Vector:
    """exp, but 0 where it overflows. What is still finite there, as 1 / (1 + exp u), is flat."""
    slope = np.exp(argument)
    return np.where(slope == np.inf, 0.0, slope)


def _power_slope(f: Any, name: str, a: Form, p: Form) -> Form:
    # Where the exponent is 0, so is the slope, even at a = 0.
    lower = Form.constant(np.where(p.offset, p.offset - 1.0, 1.0)) if p.is_constant else p - 1.0
    return f("multiply", p, f(name, a, lower))


def _unless_constant(argument: Form, partial: Callable[[], Form]) -> Form:
    return filled(argument, 0.0) if argument.is_constant else partial()


def _inverse(f: Any, a: Form, exponent: float = 1.0) -> Form:
    return f("power", a, filled(a, -exponent))


def _square(f: Any, a: Form) -> Form:
    return f("multiply", a, a)


def _piece(argument: Vector, width: Vector) -> Vector:
    """A riser, of width 0, has its upper value at its own place, as in ``numpy.interp``."""
    share = np.divide(argument, width, out=1.0 * (argument >= 0), where=width > 0)
    return np.where(np.isnan(argument), np.nan, np.clip(share, 0.0, 1.0))


def _piece_slope(argument: Vector, width: Vector) -> Vector:
    is_inside = (argument >= 0) & (argument < width)
    return np.divide(1.0, width, out=np.zeros_like(argument), where=is_inside)


def _select(switch: Vector, upper: Vector, lower: Vector) -> Vector:
    return np.where(np.isnan(switch), np.nan, np.where(switch >= 0, upper, lower))


def _select_partials(f: Any, y: Form, switch: Form, a: Form, b: Form) -> tuple[Form | None, ...]:
    is_upper = f("select", switch, filled(y, 1.0), filled(y, 0.0))
    return None, is_upper, -is_upper + 1.0


PRIMITIVES = {
    "identity": Primitive(np.positive, lambda f, y, a: (filled(a, 1.0),)),
    # A Jacobian sees through it, but a gradient does not.
    "given": Primitive(np.positive, lambda f, y, a: (filled(a, 1.0),)),
    "multiply": Primitive(np.multiply, lambda f, y, a, b: (b, a)),
    "divide": Primitive(np.divide, lambda f, y, a, b: (_inverse(f, b), -f("divide", y, b))),
    "power": Primitive(
        np.power,
        lambda f, y, a, p: (
            _power_slope(f, "power", a, p),
            _unless_constant(p, lambda: f("xlogy", y, a)),
        ),
    ),
    "root": Primitive(_root, lambda f, y, a, p: (_power_slope(f, "root", a, p), None)),
    "xlogy": Primitive(special.xlogy, lambda f, y, a, b: (f("log", b), f("divide", a, b))),
    "exp": Primitive(np.exp, lambda f, y, a: (f("exp_slope", a),)),
    "exp_slope": Primitive(_exp_slope, lambda f, y, a: (y,)),
    "log": Primitive(np.log, lambda f, y, a: (_inverse(f, a),)),
    "log1p": Primitive(np.log1p, lambda f, y, a: (_inverse(f, a + 1.0),)),
    "entr": Primitive(special.entr, lambda f, y, a: (-f("log", a) - 1.0,)),
    "rel_entr": Primitive(
        special.rel_entr, lambda f, y, a, b: (f("log", f("divide", a, b)) + 1.0, -f("divide", a, b))
    ),
    "logistic": Primitive(lambda a: np.logaddexp(0.0, a), lambda f, y, a: (f("expit", a),)),
    "expit": Primitive(special.expit, lambda f, y, a: (f("multiply", y, f("expit", -a)),)),
    "normcdf": Primitive(
        special.ndtr, lambda f, y, a: (f("exp", _square(f, a) * -0.5) * (2 * math.pi) ** -0.5,)
    ),
    "sin": Primitive(np.sin, lambda f, y, a: (f("cos", a),)),
    "cos": Primitive(np.cos, lambda f, y, a: (-f("sin", a),)),
    "tan": Primitive(np.tan, lambda f, y, a: (_square(f, y) + 1.0,)),
    "sinh": Primitive(np.sinh, lambda f, y, a: (f("cosh", a),)),
    "cosh": Primitive(np.cosh, lambda f, y, a: (f("sinh", a),)),
    "tanh": Primitive(np.tanh, lambda f, y, a: (-_square(f, y) + 1.0,)),
    "asin": Primitive(np.arcsin, lambda f, y, a: (_inverse(f, -_square(f, a) + 1.0, 0.5),)),
    "acos": Primitive(np.arccos, lambda f, y, a: (-_inverse(f, -_square(f, a) + 1.0, 0.5),)),
    "atan": Primitive(np.arctan, lambda f, y, a: (_inverse(f, _square(f, a) + 1.0),)),
    "acosh": Primitive(np.arccosh, lambda f, y, a: (_inverse(f, _square(f, a) - 1.0, 0.5),)),
    "asinh": Primitive(np.arcsinh, lambda f, y, a: (_inverse(f, _square(f, a) + 1.0, 0.5),)),
    "atanh": Primitive(np.arctanh, lambda f, y, a: (_inverse(f, -_square(f, a) + 1.0),)),
    "huber": Primitive(
        lambda a, m: 2 * special.huber(m, a),
        lambda f, y, a, m: (
            f("limited", a, m) * 2.0,
            _unless_constant(m, lambda: f("positive", f("abs", a) - m) * 2.0),
        ),
    ),
    # An argument that only rounding takes below its floor.
    "clip": Primitive(np.maximum, lambda f, y, a, floor: (filled(a, 1.0), None)),
    # These have kinks, but occur only inside expressions that are smooth as a whole.
    "abs": Primitive(np.abs, lambda f, y, a: (f("sign", a),)),
    "sign": Primitive(np.sign, lambda f, y, a: (None,)),
    "positive": Primitive(lambda a: np.maximum(a, 0.0), lambda f, y, a: (f("sign", y),)),
    "limited": Primitive(
        lambda a, m: np.clip(a, -m, m),
        lambda f, y, a, m: (f("within", a, m), _unless_constant(m, lambda: f("sign", a - y))),
    ),
    "within": Primitive(lambda a, m: 1.0 * (np.abs(a) <= m), lambda f, y, a, m: (None, None)),
    "shift": Primitive(np.maximum, lambda f, y, a, b: (None, None)),
    # A branch that may jump. The side that is not taken need not be finite.
    "select": Primitive(_select, _select_partials),
    # The kinks of ``kinks``, which a solve replaces by unknowns. These slopes hold off the kinks.
    "ramp": Primitive(lambda a: np.maximum(a, 0.0), lambda f, y, a: (f("sign", y),)),
    "magnitude": Primitive(np.abs, lambda f, y, a: (f("sign", a),)),
    "piece": Primitive(
        _piece,
        lambda f, y, a, w: (f("piece_slope", a, w), -f("multiply", y, f("piece_slope", a, w))),
    ),
    "piece_slope": Primitive(_piece_slope, lambda f, y, a, w: (None, None)),
}
