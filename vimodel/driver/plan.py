"""What a run tries, in order, and when. ``steps`` has each condition beside its step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from vimodel_backends.errors import OutOfTime

from . import presolving, restarts, stepping, steps
from .budget import End
from .run import Run


class Step(NamedTuple):
    """One line of the plan."""

    when: Callable[[Run], bool]
    take: Callable[[Run], None]


# These are taken once.
FIRST = (
    Step(stepping.generates_points, stepping.follow_points),
    Step(steps.has_last_face, steps.reuse_last_face),
    Step(presolving.may_presolve, presolving.presolve),
    Step(steps.always, steps.prepare),
    Step(steps.seeks_minima, steps.correct_inertia),
    Step(steps.starts_nonmonotone, steps.crash),
)
# These are repeated for as long as the method has a search that can go on.
ROUND = (
    Step(steps.always, steps.iterate),
    Step(steps.has_stalled, steps.polish_best_point),
    Step(steps.has_gained_little, steps.seek_infeasibility),
    Step(restarts.may_globalise, restarts.globalise),
    Step(steps.may_rescale, steps.rescale),
    Step(steps.has_poor_start, steps.return_to_first_start),
    Step(steps.may_have_strayed, steps.drop_shortcuts),
)


def follow(run: Run) -> None:
    """Go through the plan until the run is over, or nothing is left to try."""
    try:
        _take(FIRST, run)
        while not run.is_over and run.end is not End.STALLED:
            _take(ROUND, run)
    except OutOfTime:
        run.end = End.TIME_LIMIT
    except KeyboardInterrupt:
        run.end = End.INTERRUPTED
        run.answers.best = None  # caches may be half made, and only this status drops them


def _take(plan: Sequence[Step], run: Run) -> None:
    for step in plan:
        if not run.is_over and step.when(run):
            step.take(run)
