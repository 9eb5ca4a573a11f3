"""Steps towards a point at which each player has a local minimum, for sets that are not convex.

Newton's method is drawn to saddles as much as to minima. So where a player's problem bends down,
that player gets a proximal term that outweighs the bend. At first the term outweighs any bend of
all players together, without which their steps overshoot each other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import Vector, largest

from ..iterate import Iterate
from ..methods.base import INEXACT_SIGMA_HAT, Pass
from ..methods.rescue import FORCING, HALVINGS, PERTURB
from ..methods.sprint import NEWTON_STEP_SIZE
from ..reduction.own_curvature import bends
from .stage import Stage

# The proximal term is this many times the shift that just undoes a bend.
MARGIN = 1.5
# In equilibrated units, a step moves no unknown by more than this share of the point's size.
LONGEST = 0.5
# Where steps have all but stopped at a bend, the proximal term is centred this share along it.
NUDGE = 0.02
STEPS = 150
# The players are judged one by one once the merit is down to this share, or after half the steps.
NEAR = 1e-3


def descent(stage: Stage) -> Iterator[Pass]:
    """It has no guarantee. The residual may rise on the way down from a saddle."""
    current, inside, moved = stage.start, None, np.inf
    for step in range(STEPS):
        jointly = step < STEPS / 2 and current.merit > NEAR * stage.start.merit
        anchor, pulls = current.point, np.zeros(current.point.size)
        size, nudge = max(largest(anchor[: stage.lifted.primal]), 1.0), 0 * pulls
        for bend in bends(stage.lifted, stage.scaling, current, jointly):
            pulls[bend.entries] = np.maximum(pulls[bend.entries], MARGIN * bend.shift)
            if moved <= NEAR * size:  # on a saddle itself, no force leads away
                nudge[bend.entries] = bend.direction() * NUDGE * size
        stiffness = sp.diags_array(pulls, format="csr") if pulls.any() else None
        limits = NEWTON_STEP_SIZE, INEXACT_SIGMA_HAT, FORCING * current.merit
        at = replace(current, value=current.value - pulls * nudge)
        answer = stage.solve(at, anchor, *limits, stage.early, stiffness)
        if answer is None or (trial := _taken(stage, answer, anchor)) is None:
            yield Pass(current, anchor, NEWTON_STEP_SIZE, PERTURB)
            return
        moved = largest((trial.point - anchor)[: stage.lifted.primal])
        if answer.shorten:
            current = inside = trial
        elif not stage.early or (trial.residual <= current.merit / 2 and stiffness is None):
            current = trial
        else:  # a copy, so that the backend sees that its last answer was not taken
            current = inside or Iterate(anchor.copy(), current.value, current.normal)
        kind = PERTURB if pulls.any() else "barrier" if answer.shorten else "finish"
        yield Pass(current, anchor, 1 / (largest(pulls) or 1 / NEWTON_STEP_SIZE), kind)


def _taken(stage: Stage, answer: Answer, anchor: Vector) -> Iterate | None:
    """The longest part of a step that is short enough, and at which F is finite."""
    step, own = answer.point - anchor, slice(stage.lifted.primal)
    share = min(1.0, LONGEST * max(largest(anchor[own]), 1.0) / (largest(step[own]) or 1.0))
    for _ in range(HALVINGS):
        if share == 1 or answer.shorten:
            part = answer.shorten(share) if answer.shorten and share < 1 else answer
            trial = stage.visit(part)
        else:
            trial = stage.nearest(anchor + share * step, 0 * step)
        if trial:
            return trial
        share /= 2
    return None
