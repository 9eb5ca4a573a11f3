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


def _power_rule(name: str) -> Callable[..., tuple[Form, None]]:
    return lambda f, y, a, p: (f("multiply", p, f(name, a, p - 1.0)), None)


def _inverse(f: Any, a: Form, exponent: float = 1.0) -> Form:
    return f("power", a, filled(a, -exponent))


def _square(f: Any, a: Form) -> Form:
    return f("multiply", a, a)


PRIMITIVES = {
    "identity": Primitive(np.positive, lambda f, y, a: (filled(a, 1.0),)),
    "multiply": Primitive(np.multiply, lambda f, y, a, b: (b, a)),
    "divide": Primitive(np.divide, lambda f, y, a, b: (_inverse(f, b), -f("divide", y, b))),
    "power": Primitive(np.power, _power_rule("power")),
    "root": Primitive(_root, _power_rule("root")),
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
    "asinh": Primitive(np.arcsinh, lambda f, y, a: (_inverse(f, _square(f, a) + 1.0, 0.5),)),
    "atanh": Primitive(np.arctanh, lambda f, y, a: (_inverse(f, -_square(f, a) + 1.0),)),
    "huber": Primitive(
        lambda a, m: 2 * special.huber(m, a), lambda f, y, a, m: (f("limited", a, m) * 2.0, None)
    ),
    # An argument that only rounding takes below its floor.
    "clip": Primitive(np.maximum, lambda f, y, a, floor: (filled(a, 1.0), None)),
    # The rest have kinks. They occur only inside expressions that are smooth as a whole.
    "abs": Primitive(np.abs, lambda f, y, a: (f("sign", a),)),
    "sign": Primitive(np.sign, lambda f, y, a: (None,)),
    "positive": Primitive(lambda a: np.maximum(a, 0.0), lambda f, y, a: (f("sign", y),)),
    "limited": Primitive(
        lambda a, m: np.clip(a, -m, m), lambda f, y, a, m: (f("within", a, m), None)
    ),
    "within": Primitive(lambda a, m: 1.0 * (np.abs(a) <= m), lambda f, y, a, m: (None, None)),
    "shift": Primitive(np.maximum, lambda f, y, a, b: (None, None)),
}
