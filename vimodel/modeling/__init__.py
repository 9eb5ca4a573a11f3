"""The CVXPY front end: from expressions and constraints to a flat model."""

from ..data.storing import publish
from .duals import dual
from .earlier_formats import stand_in_for_retired_modules
from .games import Game, Player, Saddle
from .labelling import variable
from .powers import power
from .problem import Problem
from .taking import given

__all__ = ["Game", "Player", "Problem", "Saddle", "dual", "given", "power", "variable"]

publish("vimodel", Game, Player, Problem, Saddle)
dual.__module__ = given.__module__ = "vimodel"  # a pickle names them
stand_in_for_retired_modules()
