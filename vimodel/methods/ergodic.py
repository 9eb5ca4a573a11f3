"""The ergodic certificate of the large-step HPE framework."""

from ..result import Ergodic
from .base import Pass


def averaged(old: Ergodic | None, step: Pass) -> Ergodic:
    """The certificate after one more large step. Welford's update keeps ε free of cancellation."""
    point, force = step.iterate.point, step.iterate.force
    if old is None:
        return Ergodic(point, force, 0.0, 1, step.step_size)
    weight = old.weight + step.step_size
    share = step.step_size / weight
    moved, pushed = point - old.y, force - old.v
    epsilon = (1 - share) * (old.epsilon + share * float(moved @ pushed))
    y, v = old.y + share * moved, old.v + share * pushed
    return Ergodic(y, v, epsilon, old.large_steps + 1, weight)
