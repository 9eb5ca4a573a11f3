"""Backends with their settings, and all that a plug-in needs."""

from vimodel_backends.conformance import check_conformance
from vimodel_backends.contract import Answer, Backend, Solver, Structure, Subproblem
from vimodel_backends.convex import Cvxpy
from vimodel_backends.errors import SubproblemError
from vimodel_backends.interior import Interior
from vimodel_backends.linalg.matrices import to_dense
from vimodel_backends.linear import Linear
from vimodel_backends.region import Region
from vimodel_backends.registry import available, register
from vimodel_backends.tseng import Tseng
from vimodel_backends.work import Work

from .data.storing import publish

__all__ = [
    "Answer",
    "Backend",
    "Cvxpy",
    "Interior",
    "Linear",
    "Region",
    "Solver",
    "Structure",
    "Subproblem",
    "SubproblemError",
    "Tseng",
    "Work",
    "available",
    "check_conformance",
    "register",
    "to_dense",
]

publish("vimodel.backends", *map(globals().get, __all__))
