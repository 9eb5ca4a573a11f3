"""The CVXPY front end: from expressions and constraints to a flat model."""

from .games import Game, Player, Saddle
from .powers import power
from .problem import Problem

__all__ = ["Game", "Player", "Problem", "Saddle", "power"]
