"""The outer methods with their settings, and the paper's iteration bounds."""

from ..data.storing import publish
from .bounds import ergodic_bound, pointwise_bound, tseng_bound
from .ergodic import Ergodic
from .first_order import Extragradient, ForwardBackwardForward, GoldenRatio, Popov, Projection
from .go2 import GO2
from .hipnex import Hipnex
from .implicit import Josephy, ProximalPoint
from .npe import NPE
from .semismooth import Semismooth

__all__ = [
    "GO2",
    "NPE",
    "Ergodic",
    "Extragradient",
    "ForwardBackwardForward",
    "GoldenRatio",
    "Hipnex",
    "Josephy",
    "Popov",
    "Projection",
    "ProximalPoint",
    "Semismooth",
    "ergodic_bound",
    "pointwise_bound",
    "tseng_bound",
]

publish("vimodel.methods", *map(globals().get, __all__))
