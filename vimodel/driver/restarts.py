"""The step of the plan for an F that is not monotone: other methods, from several starts."""

import itertools
from collections.abc import Callable
from functools import partial

from vimodel_backends.linalg.matrices import Vector

from ..methods.globalisation import (
    CHOSEN_STARTS,
    damped_newton,
    proximal_perturbation,
    seeded_starts,
)
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.equilibration import scaling_at, with_even_rows
from ..reduction.scaling.factors import Scaling
from .budget import End
from .run import Passes, Run
from .steps import may_use_heuristics

# All of it takes about the first number of solves at most, and each method's turn the second.
SOLVES, TURN = 800, 20
# Subproblems that have no answer are costly, so no random start follows so many factorisations.
FACTORISATIONS = 2 * SOLVES
# The user's start gets so many turns of perturbation, each in a new scaling. Every second other
# start gets one.
FIRST_TURNS = 5


def may_globalise(run: Run) -> bool:
    """It needs evidence against monotonicity, which is searched for only at a stall."""
    if run.has_globalised or not may_use_heuristics(run):
        return False
    if run.end is End.STALLED:
        run.diagnosis.seek_decrease(run.search.trail)
    return run.diagnosis.decrease is not None


def globalise(run: Run) -> None:
    """Go on until there is an answer, the effort is spent, or a limit is reached."""
    run.log.say("F is not monotone: trying damped Newton, proximal perturbation and new starts.")
    run.has_globalised = True
    most_solves = run.budget.solves + SOLVES
    most_factorisations = run.work.factorisations + FACTORISATIONS
    starts = itertools.islice(seeded_starts(run.first, run.search.context), SOLVES // TURN)
    for number, point in enumerate(starts):
        is_costly = number >= CHOSEN_STARTS and run.work.factorisations >= most_factorisations
        if run.is_over or is_costly or run.budget.solves >= most_solves:
            break
        _turn(run, partial(damped_newton, is_retry=number > 0), with_even_rows, point)
        for _ in range(FIRST_TURNS if number == 0 else number % 2):
            point = _turn(run, proximal_perturbation, scaling_at, point)
            _turn(run, damped_newton, with_even_rows, point)


def _turn(
    run: Run, passes: Passes, scaling: Callable[[Evaluator, Iterate], Scaling], point: Vector
) -> Vector:
    """Take some passes from a point, in a scaling that suits it, and return where they end."""
    if run.is_over or (start := run.evaluator.usable_start(point)) is None:
        return point
    return run.try_aside(
        lambda context: itertools.islice(passes(context), TURN),
        scaling(run.evaluator, start),
        start,
    )
