"""The CVXPY front end: from expressions and constraints to a flat model."""

from ..data.storing import publish
from .earlier_formats import stand_in_for_retired_modules
from .games import Game, Player, Saddle
from .powers import power
from .problem import Problem
from .taking import given

__all__ = ["Game", "Player", "Problem", "Saddle", "given", "power"]

publish("vimodel", Game, Player, Problem, Saddle)
given.__module__ = "vimodel"  # a pickle names it
stand_in_for_retired_modules()
