"""The convex sets that a region is made of, one file each."""

from .base import Barrier, Cone, DualCone, Scaling
from .bounds import Bounds
from .exponential import Exponential
from .oracle import Oracle
from .power import Power
from .psd import PSD
from .second_order import SecondOrder

__all__ = [
    "PSD",
    "Barrier",
    "Bounds",
    "Cone",
    "DualCone",
    "Exponential",
    "Oracle",
    "Power",
    "Scaling",
    "SecondOrder",
]
