"""The CVXPY front end: from expressions and constraints to a flat model."""

from ..data.storing import publish
from .duals import dual
from .earlier_formats import stand_in_for_retired_modules
from .functions import apply, interp
from .games import Game, Player, Saddle
from .labelling import variable
from .leading.leader import Leader
from .powers import power
from .problem import Problem
from .taking import given

__all__ = [
    "Game",
    "Leader",
    "Player",
    "Problem",
    "Saddle",
    "apply",
    "dual",
    "given",
    "interp",
    "power",
    "variable",
]

publish("vimodel", Game, Leader, Player, Problem, Saddle)
for function in (apply, dual, given, interp):
    function.__module__ = "vimodel"  # a pickle names it
stand_in_for_retired_modules()
