"""Newton's method on the start's own face: the first thing to try where F is not monotone."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.linalg.matrices import Vector, norm

from ..iterate import Iterate
from ..methods.base import Pass
from ..methods.rescue import DAMPED, PROGRESS
from ..methods.sprint import NEWTON_STEP_SIZE
from ..reduction.ratios import LONGEST, Relative, is_plainly_not_monotone
from .stage import Stage

# A step is halved at most so often.
HALVINGS = 3


def applies(stage: Stage) -> bool:
    """It needs a start of the user's, a box, and a backend that solves any linear system."""
    region, boxed = stage.region, stage.lifted.primal == stage.lifted.size
    if stage.affine or region.cones or not (boxed and stage.exact and stage.may_factorise):
        return False
    given = (stage.start.point != region.clip(np.zeros(region.size))).any()
    return bool(given) and is_plainly_not_monotone(stage.last_jacobian)


def face_newton(stage: Stage) -> Iterator[Pass]:
    """Steps gain while both they and the equations shrink. Towards infinity only the latter do.

    A step in logarithms that had to be capped gains too: there the equations are nearly flat.
    Once a step has gained little, the face is in doubt, and the later steps keep all bounds. Two
    such steps in a row are the last.
    """
    evaluator, units, current = stage.evaluator, stage.scaling.units, stage.start
    point, value = current.point * units, stage.unscaled(current).value
    slow, bounded, length = False, False, np.inf
    while (jacobian := evaluator.jacobian(point)) is not None:
        relative = Relative(stage.lifted, point, value, jacobian, units)
        step = stage.solve_linear(relative.jacobian, relative.value, relative.region(bounded))
        anchor, before, longer = current.point, relative.merit(point, value), length
        found = None if step is None else _search(stage, relative, step, before)
        length = np.inf if step is None else norm(step)
        far = found and relative.has_ratios and length > LONGEST * np.sqrt(point.size)
        gained = far or (found and found[0] < PROGRESS * before)
        was_slow, slow = slow, not (far or (gained and length < PROGRESS * longer))
        repeats = not (found or (relative.has_ratios and not bounded))
        bounded = bounded or not gained
        if found:
            _, point, value = found
            normal = stage.lifted.region.best_normal(point, value, np.zeros(point.size))
            current = stage.scaled(Iterate(point, value, normal))
        yield Pass(current, anchor, NEWTON_STEP_SIZE, DAMPED)
        if repeats or (slow and was_slow):
            return


def _search(
    stage: Stage, relative: Relative, step: Vector, before: float
) -> tuple[float, Vector, Vector] | None:
    """The best trial of the longest part of the step that helps, with its merit and its value."""
    for halvings in range(HALVINGS + 1):
        best = None
        for point in relative.trials(step, 0.5**halvings):
            value = stage.evaluator.value(point)
            if value is not None and (merit := relative.merit(point, value)) < before:
                best, before = (merit, point, value), merit
        if best:
            return best
    return None
