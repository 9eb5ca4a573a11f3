"""The steps of the plan, each after the condition under which it is taken."""

import contextlib

import numpy as np

from ..errors import ModelError
from ..methods import crash as crashing
from ..methods.inertia import inertia_correction
from ..reduction.iterate import Iterate
from ..reduction.scaling.equilibration import face_scaling, scaling_at
from ..reduction.scaling.factors import Scaling
from ..verdict.accept import accept
from ..verdict.certificate import AMPLE
from .budget import End
from .dispatch import describe
from .progress import NONMONOTONE_SOLVES
from .run import Run
from .start import Start, prepared

# A run keeps its scaling once so many new ones have not halved the residual in the user's units.
FRUITLESS_SCALINGS = 3


def always(run: Run) -> bool:
    return True


def has_last_face(run: Run) -> bool:
    return run.memory.face is not None and run.options.leaves_choice


def reuse_last_face(run: Run) -> None:
    """Active-set steps from the last answer, or from a start that the user has put in its place."""
    face, evaluator = run.memory.face, run.evaluator
    assert face is not None
    if not face.fits(evaluator.lifted, run.start.warm):
        return
    run.log.say("Solving again: trying Newton steps from the last active set.")
    if near := face.follow(evaluator, run.start.pair, run.start.warm):
        found = accept(evaluator, near.pair, near.algebra, run.options.tol, near.steps)
        if found.passes and found.final:
            run.answers.keep(found)
            run.log.record_start(found.pair)
    evaluator.trouble = None


def prepare(run: Run) -> None:
    """Settle the backend, the start and the scaling, and give the method its first search."""
    options = run.options
    run.evaluator, run.start, run.backend = prepared(
        run.evaluator, run.start, options.backend, run.auxiliary
    )
    lifted, start = run.evaluator.lifted, run.start
    if options.verbose and not run.log.history:
        run.log.say(describe(lifted, run.evaluator.last_jacobian, options))
    if options.method.adapts:
        scaling = start.scaling or scaling_at(run.evaluator, start.pair, local=False)
    else:
        scaling = Scaling.identity(lifted.size)
    run.begin(scaling, start.pair, start.warm)
    run.first = run.search.context
    run.end = run.search.examine_start()


def may_use_heuristics(run: Run) -> bool:
    """They are not for a method that runs as published, nor for a problem of vimodel's own."""
    return run.options.method.adapts and run.auxiliary is not None and not run.answers.best


def seeks_minima(run: Run) -> bool:
    return may_use_heuristics(run) and run.evaluator.lifted.model.choosers is not None


def correct_inertia(run: Run) -> None:
    run.log.say("The players' problems need not be convex: seeking a local minimum for each.")
    run.try_aside(inertia_correction, run.first.scaling, run.start.pair, run.start.warm)


def starts_nonmonotone(run: Run) -> bool:
    return may_use_heuristics(run) and not seeks_minima(run) and crashing.applies(run.first)


def crash(run: Run) -> None:
    run.log.say("F is not monotone at the start: trying Newton steps on the start's active set.")
    run.try_aside(crashing.crash, run.first.scaling, run.start.pair, run.start.warm)


def iterate(run: Run) -> None:
    run.end = run.search.advance()
    run.diagnosis.note(run.search.decrease)
    # With no theory behind it, a method that is still slow after globalisation gets little time.
    if run.end is End.SLOW and run.has_globalised and run.search.idle_solves >= NONMONOTONE_SOLVES:
        run.end = End.STALLED


def has_stalled(run: Run) -> bool:
    return run.end is End.STALLED or run.answers.best is not None


def polish_best_point(run: Run) -> None:
    run.log.say("The method has stopped gaining: polishing its best point.")
    run.answers.examine_best(run.search.context, run.search.screen)
    run.answers.settle()


def has_gained_little(run: Run) -> bool:
    context = run.search.context
    return run.end is End.STALLED or context.best.merit > AMPLE * context.start.merit


def seek_infeasibility(run: Run) -> None:
    if run.diagnosis.has_search_left:
        run.log.say("Progress is slow: looking for a proof that there is no answer.")
    run.failure = run.diagnosis.infeasibility(run.search.trail)


def may_rescale(run: Run) -> bool:
    if not run.options.method.adapts or run.answers.is_hopeless:
        return False
    ends = np.array([*run.ends, run.best_point().residual])
    fruitless = np.count_nonzero(ends[1:] > np.minimum.accumulate(ends)[:-1] / 2)
    return bool(fruitless < FRUITLESS_SCALINGS)


def rescale(run: Run) -> None:
    """Begin anew where the method is, if the scaling that suits that point is quite different."""
    context, point = run.search.context, run.resumed_point()
    if run.evaluator.jacobian(point.point) is None:
        return
    if context.region.cones and (run.end is End.STALLED or context.failure):
        scaling = face_scaling(run.evaluator, point, is_near=False)
    else:
        scaling = scaling_at(run.evaluator, point, local=False)
    if scaling.differs_from(context.scaling):
        run.log.say("Progress is slow, and the scaling no longer suits the iterates: rescaling.")
        run.ends.append(run.best_point().residual)
        run.begin(scaling, point)


def has_poor_start(run: Run) -> bool:
    """Whether the run has stalled, and has not yet tried the start of the session's first."""
    first, lifted = run.memory.first, run.evaluator.lifted
    is_other = first.size == lifted.size and not np.array_equal(first, lifted.start())
    has_stalled = run.end is End.STALLED and run.options.method.adapts
    return has_stalled and is_other and not run.has_returned


def return_to_first_start(run: Run) -> None:
    run.log.say("That start may be a poor one: beginning again where the first solve did.")
    run.has_returned = True
    _begin_again(run, Start(Iterate.bare(run.memory.first)))


def may_have_strayed(run: Run) -> bool:
    """Whether a run has stalled where a shortcut may have led it. An affine F has no such place."""
    if run.end is not End.STALLED or run.is_plain or not may_use_heuristics(run):
        return False
    is_hopeless = run.answers.is_hopeless or run.diagnosis.decrease is not None
    return run.options.method.has_shortcuts and not (run.evaluator.lifted.affine or is_hopeless)


def drop_shortcuts(run: Run) -> None:
    run.log.say("The shortcuts may have led astray: beginning again at the start without them.")
    run.is_plain, run.passes = True, run.options.method.plain_passes
    _begin_again(run, Start(run.start.pair))


def _begin_again(run: Run, start: Start) -> None:
    run.start, run.ends = start, []
    with contextlib.suppress(ModelError):  # F may no longer be finite there
        prepare(run)
