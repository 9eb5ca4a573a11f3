"""The outer methods with their settings, and the paper's iteration bounds."""

from ..data.storing import publish
from .bounds import ergodic_bound, pointwise_bound, tseng_bound
from .ergodic import Ergodic
from .go2 import GO2
from .hipnex import Hipnex
from .npe import NPE

__all__ = ["GO2", "NPE", "Ergodic", "Hipnex", "ergodic_bound", "pointwise_bound", "tseng_bound"]

publish("vimodel.methods", *map(globals().get, __all__))
