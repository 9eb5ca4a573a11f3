"""The groups "classics" and "games": the benchmarks' problems, from seeded starts."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import classics
import contacts
import nash
import vimodel as vi

from .case import Case
from .checks import is_small
from .model import Model, Run, by_functions, score

CLASSIC_STARTS, GAME_STARTS, CONTACT_SEEDS = 6, 4, 3
# These wander before they converge, so that rounding decides their course. They are not quick.
ERRATIC = ("choi", "lubrication", "a_8")


def cases() -> Iterator[Case]:
    for make in classics.ALL:
        yield from _seeded("classics", make.__name__, CLASSIC_STARTS, _classic, make)
    for index, game in enumerate(nash.ALL):
        family = re.sub(r"\W+", "_", game.name.lower())
        yield from _seeded("games", family, GAME_STARTS, _game, index)
    for cars in (3, 4):
        yield from _seeded("games", f"crossing_of_{cars}", CONTACT_SEEDS, _crossing, cars)
    for friction in (0.1, 0.6):
        yield from _seeded("games", f"friction_{friction}", CONTACT_SEEDS, _rubbing, friction)


def _seeded(
    group: str, family: str, seeds: int, build: Callable[..., Model], which: object
) -> Iterator[Case]:
    for seed in range(seeds):
        quick = seed == 0 and family not in ERRATIC
        yield Case(f"{group}/{family}/{seed}", partial(score, build, which, seed), quick)


def _classic(make: Callable[[], classics.Classic], seed: int) -> Model:
    problem = make()
    box = vi.sets.Box(problem.lower, problem.upper)
    return Model(by_functions(problem.F, problem.seeded_start(seed), box), problem.is_solution)


def _game(index: int, seed: int) -> Model:
    game = nash.ALL[index]

    def solve(max_iter: int) -> Run:
        return Run.of(*game.solve(game.seeded_start(seed), max_iter=max_iter))

    return Model(solve, game.is_solution)


def _crossing(cars: int, seed: int) -> Model:
    crossing = contacts.Crossing(cars, seed)

    def solve(max_iter: int) -> Run:
        result = crossing.game.solve(max_iter=max_iter)
        return Run.of(result, result.x)

    return Model(solve, lambda _: crossing.is_local_equilibrium())


def _rubbing(friction: float, seed: int) -> Model:
    """The run's point is the relative breach of Coulomb's law at 100 contacts."""

    def solve(max_iter: int) -> Run:
        result, breach = contacts.rubbing(100, friction, seed, max_iter=max_iter)
        return Run.of(result, np.array(breach))

    return Model(solve, lambda breach: is_small(breach, 1.0))
