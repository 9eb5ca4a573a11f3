"""The ergodic certificate of the large-step HPE framework."""

from dataclasses import dataclass

from vimodel_backends.linalg.matrices import Vector

from .base import Pass


@dataclass(frozen=True)
class Ergodic:
    """The λ-weighted averages over the large steps, with ``v`` in (F + N)^ε(``y``).

    The vectors are flat, and include the multipliers of a lifted problem. ``weight`` is Σλ.

    >>> method = vi.methods.Hipnex(lipschitz=1.0, adaptive=False)
    >>> vi.solve(np.arctan, [5.0], method=method, tol=1e-6).ergodic.epsilon >= 0
    True
    """

    y: Vector
    v: Vector
    epsilon: float
    large_steps: int
    weight: float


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
