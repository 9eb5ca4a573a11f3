"""Inertia correction: steps towards a local minimum for each player, where sets are not convex.

Newton's method is drawn to saddles as much as to minima. So a player whose problem has negative
curvature gets a proximal term that outweighs it. At first the term outweighs that of all players
together, without which their steps overshoot each other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import Vector, largest

from ..reduction.iterate import Iterate
from ..reduction.own_curvature import negative_curvatures
from .base import INEXACT_SIGMA_HAT, NEWTON_STEP_SIZE, Context, Pass
from .globalisation import FORCING, HALVINGS, PERTURB

# The proximal term is this many times the shift that just removes the negative curvature.
MARGIN = 1.5
# In equilibrated units, a step moves no unknown by more than this share of the point's size.
LONGEST = 0.5
# Where steps have all but stopped at a saddle, the proximal term is centred this share downhill.
NUDGE = 0.02
STEPS = 150
# The players are judged one by one once the merit is down to this share, or after half the steps.
NEAR = 1e-3


def inertia_correction(context: Context) -> Iterator[Pass]:
    """It has no guarantee. The residual may rise on the way down from a saddle."""
    current, inside, moved = context.start, None, np.inf
    for step in range(STEPS):
        jointly = step < STEPS / 2 and current.merit > NEAR * context.start.merit
        anchor = current.point
        pulls, nudge = _proximal_terms(context, current, jointly, moved)
        stiffness = sp.diags_array(pulls, format="csr") if pulls.any() else None
        limits = NEWTON_STEP_SIZE, INEXACT_SIGMA_HAT, FORCING * current.merit
        at = replace(current, value=current.value - pulls * nudge)
        answer = context.solve(at, anchor, *limits, context.early, stiffness)
        if answer is None or (trial := _taken(context, answer, anchor)) is None:
            yield Pass(current, anchor, NEWTON_STEP_SIZE, PERTURB)
            return
        moved = largest((trial.point - anchor)[: context.lifted.primal])
        if answer.shorten:
            current = inside = trial
        elif not context.early or (trial.residual <= current.merit / 2 and stiffness is None):
            current = trial
        else:  # a copy, so that the backend sees that its last answer was not taken
            current = inside or Iterate(anchor.copy(), current.value, current.normal)
        if pulls.any():
            yield Pass(current, anchor, 1 / largest(pulls), PERTURB)
        else:
            yield Pass(current, anchor, NEWTON_STEP_SIZE, "barrier" if answer.shorten else "finish")


def _proximal_terms(
    context: Context, at: Iterate, jointly: bool, moved: float
) -> tuple[Vector, Vector]:
    """The weight of each unknown's term, and how far its centre lies from the point."""
    pulls, nudge = np.zeros((2, at.point.size))
    size = max(largest(at.point[: context.lifted.primal]), 1.0)
    for found in negative_curvatures(context.lifted, context.scaling, at, jointly):
        pulls[found.entries] = np.maximum(pulls[found.entries], MARGIN * found.shift)
        if moved <= NEAR * size:  # on a saddle itself, no force leads away
            nudge[found.entries] = found.direction() * NUDGE * size
    return pulls, nudge


def _taken(context: Context, answer: Answer, anchor: Vector) -> Iterate | None:
    """The longest part of a step that is short enough, and at which F is finite."""
    step, own = answer.point - anchor, slice(context.lifted.primal)
    share = min(1.0, LONGEST * max(largest(anchor[own]), 1.0) / (largest(step[own]) or 1.0))
    for _ in range(HALVINGS):
        if share == 1 or answer.shorten:
            part = answer.shorten(share) if answer.shorten and share < 1 else answer
            trial = context.visit(part)
        else:
            trial = context.nearest(anchor + share * step, 0 * step)
        if trial:
            return trial
        share /= 2
    return None
