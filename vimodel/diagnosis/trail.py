"""What a search leaves for the diagnosis."""

from typing import NamedTuple

from ..reduction.iterate import Iterate
from ..reduction.scaling.problem import ScaledProblem


class Trail(NamedTuple):
    """A scaled problem with the first, the best and the last few iterates of a search on it."""

    problem: ScaledProblem
    start: Iterate
    best: Iterate
    recent: list[Iterate]
