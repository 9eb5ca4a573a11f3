"""Crossover: from a near answer to a complementary point, by semismooth Newton steps."""

from collections.abc import Callable

import numpy as np

from .contract import Answer, Subproblem
from .errors import SubproblemError
from .linalg.matrices import Vector, largest, norm
from .linalg.system import NewtonSystem
from .region import Region

# A solve is refined to this share of the accuracy asked, since that is cheaper than another one.
SURPLUS = 1e-4


def finish(
    subproblem: Subproblem,
    region: Region,
    system: NewtonSystem,
    outside: Vector,
    steps: int,
    patient: bool = False,
    is_near: Callable[[Vector], bool] | None = None,
) -> Answer:
    """Newton's method on Robinson's normal map v ↦ G(Π(v)) + v − Π(v), from v = ``outside``.

    Every iterate (Π(v), v − Π(v)) is complementary. Over a box a step is one linear solve on the
    guessed active set. The iteration can cycle, so unless ``patient`` it stops once its guesses
    no longer settle, or reach a point that fails ``is_near``. It returns its best pair.
    """
    scale = max(largest(outside), 1e-300)
    best, least = None, np.inf
    unsettled = np.inf
    point = region.project(outside)
    for taken in range(steps + 1):
        value = subproblem.operator(point)
        normal = region.best_normal(point, value, outside - point)
        error = norm(value + normal)
        if best is None or error < least:
            best, least = (point, normal), error
        if error == 0 or (taken and subproblem.accepts(point, error)):
            return Answer(point, normal)
        if taken == steps:
            break
        curvature = region.projection_curvature(outside)
        held = curvature.diagonal == np.inf
        try:
            # Degenerate cones leave flat directions, which Levenberg and Marquardt's term damps.
            shift = max(1 / subproblem.step_size, error / scale * bool(region.cones))
            system.factor(subproblem.jacobian, shift, curvature)
            moved = point - system.solve(
                value + outside - point, SURPLUS * subproblem.accuracy, subproblem.accuracy / 2
            )
        except SubproblemError:
            break
        pushed = moved - subproblem.operator(moved)
        outside = np.where(held, pushed, moved)
        for cone in region.cones:
            outside[cone.indices] = pushed[cone.indices]
        point = region.project(outside)
        changes = np.count_nonzero(held != (outside != region.clip(outside)))
        progress = error if region.cones else float(changes)
        if (progress >= unsettled and not patient) or (is_near and not is_near(point)):
            steps = min(steps, taken + 1)
        unsettled = progress
    assert best is not None
    return Answer(*best, accurate=subproblem.accepts(best[0], least))
