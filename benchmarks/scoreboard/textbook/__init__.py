"""The group "textbook": seeded models as users write them, in everyday units.

A family is a function from a random generator to a ``Model``. A variable has no start unless the
docstring names one.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..case import Case
from ..model import Model, score
from . import competition, economies, finance, learning, markets, networks, physics, unsolvable

Family = Callable[[np.random.Generator], Model]

SEEDS = 8
SUBJECTS = (markets, competition, economies, finance, networks, physics, learning, unsolvable)
FAMILIES: list[Family] = [family for subject in SUBJECTS for family in subject.FAMILIES]
# These take long, or wander so that rounding decides their course. They are not quick.
ERRATIC = (
    "gas_network",
    "newsvendors",
    "newsvendors_from_the_mean",
    "reversed_supply",
    "runaway_loan",
    "water_network",
    "weekly_savings",
)


def build(family: Family, seed: int) -> Model:
    return family(np.random.default_rng(seed))


def cases() -> Iterator[Case]:
    for family in FAMILIES:
        name = family.__name__
        for seed in range(SEEDS):
            quick = seed == 0 and name not in ERRATIC
            yield Case(f"textbook/{name}/{seed}", partial(score, build, family, seed), quick)
