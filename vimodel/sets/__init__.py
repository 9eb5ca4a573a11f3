"""The convex sets that NumPy users declare, for ``vi.solve``."""

from ..data.storing import publish
from .catalogue import (
    Ball,
    Box,
    Inequalities,
    Orthant,
    Polyhedron,
    Product,
    Projection,
    PSDCone,
    Reals,
    SecondOrderCone,
    Set,
    Simplex,
)

__all__ = [
    "Ball",
    "Box",
    "Inequalities",
    "Orthant",
    "PSDCone",
    "Polyhedron",
    "Product",
    "Projection",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
]

publish("vimodel.sets", *map(globals().get, __all__))
