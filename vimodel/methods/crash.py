"""The crash phase, as in PATH: Newton steps on the start's active set, if F is not monotone."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.contract import Subproblem
from vimodel_backends.interior.start import TOUCHING
from vimodel_backends.linalg.matrices import Matrix, Vector, norm
from vimodel_backends.region import Region

from ..reduction.iterate import Iterate
from .base import NEWTON_STEP_SIZE, Context, Pass
from .globalisation import DAMPED, PROGRESS
from .ratios import LONGEST, Relative, is_plainly_not_monotone

# A step is halved at most so often.
HALVINGS = 3
# It takes at most so many steps.
STEPS = 20
# A step's linear system is solved to this relative residual.
ACCURACY = 1e-8


def applies(context: Context) -> bool:
    """It needs a start of the user's, a box, and a backend that solves any linear system."""
    region, boxed = context.region, context.lifted.primal == context.lifted.size
    if context.affine or region.cones or not (boxed and context.exact and context.may_factorise):
        return False
    given = (context.start.point != region.clip(np.zeros(region.size))).any()
    return bool(given) and is_plainly_not_monotone(context.last_jacobian)


def crash(context: Context) -> Iterator[Pass]:
    """Steps gain while both they and the equations shrink. Towards infinity only the latter do.

    A step in logarithms that had to be capped gains too: there the equations are nearly flat.
    Once a step has gained little, the face is in doubt, and the later steps keep all bounds. Two
    such steps in a row are the last.
    """
    evaluator, units, current = context.evaluator, context.scaling.units, context.start
    point, value = current.point * units, context.unscaled(current).value
    was_slow, keeps_bounds, last_length = False, False, np.inf
    for _ in range(STEPS):
        if (jacobian := evaluator.jacobian(point)) is None:
            return
        relative, anchor = Relative(context.lifted, point, value, jacobian, units), current.point
        before = relative.merit(point, value)
        face = relative.region(keeps_bounds)
        step = _newton_step(context, relative.jacobian, relative.value, face)
        length = np.inf if step is None else norm(step)
        is_capped = has_gained = False
        if step is not None and (found := _search(context, relative, step, before)):
            merit, point, value = found
            normal = context.lifted.region.best_normal(point, value, np.zeros(point.size))
            current = context.scaled(Iterate(point, value, normal))
            is_capped = relative.has_ratios and length > LONGEST * np.sqrt(point.size)
            has_gained = is_capped or merit < PROGRESS * before
        yield Pass(current, anchor, NEWTON_STEP_SIZE, DAMPED)
        would_repeat = current.point is anchor and (keeps_bounds or not relative.has_ratios)
        is_slow = not (is_capped or (has_gained and length < PROGRESS * last_length))
        if would_repeat or (is_slow and was_slow):
            return
        was_slow, keeps_bounds, last_length = is_slow, keeps_bounds or not has_gained, length


def _newton_step(context: Context, matrix: Matrix, value: Vector, face: Region) -> Vector | None:
    """The backend's Newton step from zero, for other equations on a face."""
    zero = np.zeros(value.size)
    pressed = np.where(value > 0, -face.lower, face.upper) <= TOUCHING
    hint = -2 * TOUCHING * np.sign(value) * pressed
    accuracy = ACCURACY * norm(value)
    subproblem = Subproblem(zero, value, matrix, hint, zero, NEWTON_STEP_SIZE, 0.0, accuracy)
    answer = context.solve_over(face, subproblem)
    return answer.point if answer else None


def _search(
    context: Context, relative: Relative, step: Vector, before: float
) -> tuple[float, Vector, Vector] | None:
    """The best trial of the longest part of the step that helps, with its merit and its value."""
    for halvings in range(HALVINGS + 1):
        best = None
        for point in relative.trials(step, 0.5**halvings):
            value = context.evaluator.value(point)
            if value is not None and (merit := relative.merit(point, value)) < before:
                best, before = (merit, point, value), merit
        if best:
            return best
    return None
