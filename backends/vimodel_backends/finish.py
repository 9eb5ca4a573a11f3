"""From an approximate answer to an exact pair, by active-set (semismooth Newton) steps."""

import numpy as np

from .contract import Answer, Subproblem
from .errors import SubproblemError
from .linalg.matrices import Vector, norm
from .linalg.system import NewtonSystem
from .region import Region
from .work import Work, check_dense

# A solve is refined to this share of the accuracy asked, since that is cheaper than another one.
SURPLUS = 1e-4


def check_cone_blocks(region: Region, work: Work) -> None:
    """Refuse PSD cones whose dense blocks in the Newton matrix would be too large."""
    cones = [cone.indices for cone in region.cones if cone.kind == "PSD"]
    entries = sum(indices.size * indices.shape[1] for indices in cones)
    check_dense(entries, work.dense_limit, "A PSD cone this large", "Use backend='tseng'")


def finish(
    subproblem: Subproblem,
    region: Region,
    system: NewtonSystem,
    outside: Vector,
    steps: int,
    patient: bool = False,
) -> Answer:
    """Newton's method on Robinson's normal map v ↦ G(Π(v)) + v − Π(v), from v = ``outside``.

    Every iterate (Π(v), v − Π(v)) is an exact pair. Over a box a step is one linear solve on the
    guessed active set. The iteration can cycle, so unless ``patient`` it stops once its guesses
    no longer settle. It returns its best pair.
    """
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
            system.factor(subproblem.jacobian, 1 / subproblem.step_size, curvature)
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
        if progress >= unsettled and not patient:
            steps = min(steps, taken + 1)
        unsettled = progress
    assert best is not None
    return Answer(*best, accurate=subproblem.accepts(best[0], least))
