"""Two ways on where F is not monotone, over the same subproblems as HIPNEX.

Neither has a guarantee. Newton's method stops at a local minimum of the residual, and proximal
perturbation finds only solutions that attract the flow x′ = −F(x), so each makes up for the other.
"""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from vimodel_backends.linalg.matrices import Vector, norm

from ..reduction.iterate import Iterate
from .base import (
    INEXACT_SIGMA_HAT,
    LARGEST_STEP_SIZE,
    NEWTON_STEP_SIZE,
    SMALLEST_STEP_SIZE,
    Context,
    Pass,
    free_error,
)

KINDS = DAMPED, PERTURB, RETRY = "damped", "perturb", "retry"
# An inexact solve must cut the residual by this factor.
FORCING = 1e-2
# A Newton step may undo the progress of so many steps, and is halved at most so often.
MEMORY, HALVINGS = 4, 12
# Newton's method ends when this many steps have not cut the merit by this factor.
PATIENCE, PROGRESS = 6, 0.7
# A Newton step is at most this many times as long as the point, in equilibrated units.
LONGEST = 10.0
# The perturbation's λ changes by this factor. The perturbed operator must rise along a step by
# this share of the perturbation, and so many steps in a row may fail.
FACTOR, RISE, FAILURES = 4.0, 0.05, 20
# So many starts are chosen. Further ones are random.
CHOSEN_STARTS = 3
# Those lie around the user's, at these distances in turn, in the first scaling.
SPREADS = (0.3, 1.0, 0.1, 3.0)


def damped_newton(context: Context, is_retry: bool = False) -> Iterator[Pass]:
    """Josephy's Newton method with a nonmonotone search (Ferris, Kanzow and Munson, 1999).

    The merit is the natural residual, to which the sign and the order of equations are nothing.
    """
    current, waited = context.start, 0
    kind = RETRY if is_retry else DAMPED
    recent = deque([record := context.natural_residual(current)], maxlen=MEMORY)
    while waited < PATIENCE:
        anchor, accuracy = current.point, FORCING * recent[-1]
        answer = context.solve(current, anchor, NEWTON_STEP_SIZE, INEXACT_SIGMA_HAT, accuracy)
        if answer is None or not (length := norm(step := answer.point - anchor)):
            break
        share = min(1.0, LONGEST * (1 + norm(anchor)) / length)
        for _ in range(HALVINGS):
            whole = share == 1
            trial = (
                context.visit(answer) if whole else context.nearest(anchor + share * step, 0 * step)
            )
            if trial and (merit := context.natural_residual(trial)) < (1 - 1e-4 * share) * max(
                recent
            ):
                break
            share /= 2
        else:
            break
        current = trial
        recent.append(merit)
        record, waited = (merit, 0) if merit < PROGRESS * record else (record, waited + 1)
        yield Pass(current, anchor, NEWTON_STEP_SIZE, kind)
        kind = DAMPED
    if waited < PATIENCE:
        yield Pass(current, current.point, NEWTON_STEP_SIZE, kind)


def proximal_perturbation(context: Context) -> Iterator[Pass]:
    """A Newton step on F + (x − centre)/λ, and then the centre moves there (Billups, 1995).

    λ is kept small enough to make that operator monotone along the step. The residual may rise.
    """
    current, step_size, failures = context.start, 1.0, 0
    while failures < FAILURES and SMALLEST_STEP_SIZE < step_size < LARGEST_STEP_SIZE:
        centre, accuracy = current.point, FORCING * context.natural_residual(current)
        answer = context.solve(current, centre, step_size, INEXACT_SIGMA_HAT, accuracy)
        trial = context.visit(answer) if answer and answer.accurate else None
        share = _model_error(context, current, trial, step_size) if trial else 2.0
        failures = 0 if share <= 1 else failures + 1
        if trial and share <= 1:
            current = trial
        yield Pass(current, centre, step_size, PERTURB)
        step_size *= 1 / FACTOR if share > 1 else min(FACTOR, 0.9 / (share or 1e-9) ** 0.5)


def seeded_starts(first: Context, last: Context) -> Iterator[Vector]:
    """The user's start, a tenth of it, the best point so far, then seeded points nearby."""
    units, start, region = first.scaling.units, first.start.point, first.region
    yield start * units
    if not np.array_equal(smaller := region.project(start / 10), start):
        yield smaller * units
    yield last.region.project(last.best.point) * last.scaling.units
    rng = np.random.default_rng(0)
    for spread in itertools.cycle(SPREADS):
        factors, shifts = spread * rng.normal(size=(2, start.size))
        moved = start * np.exp(factors) + shifts * (rng.random() < 0.5 or start == 0)
        # A point outside is mirrored, since F often has a pole on the boundary.
        yield region.project(2 * region.project(moved) - moved) * units * first.lifted.in_x


def _model_error(context: Context, at: Iterate, trial: Iterate, step_size: float) -> float:
    """The error of the linear model over what is tolerable. Above 1, the step is refused."""
    step, error = trial.point - at.point, free_error(context, at, trial)
    pull = norm(step) / step_size
    rise = float((trial.value - at.value - error) @ step) + pull * norm(step)
    if not rise > RISE * pull * norm(step):
        return 2.0
    return norm(error) / max(at.residual, pull)
