"""The Newton proximal extragradient method of Monteiro and Svaiter (2012)."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import Vector, norm

from ..reduction.iterate import Iterate
from .base import (
    LARGEST_STEP_SIZE,
    SMALLEST_STEP_SIZE,
    Context,
    Method,
    Pass,
    check_settings,
    local_lipschitz,
    sigma_hat_for,
)

SEARCH_STEPS = 60


@dataclass(frozen=True)
class NPE(Method):
    """Linearises at the projection of the anchor x, and bisects for a λ whose step d has
    2σₗ/L ≤ λ‖d‖ ≤ 2σᵤ/L. With y = x + d it sets x ← x − λ(F(y) + ν).

    σᵤ = 0.9(1 − σ̂) and σₗ = σᵤ(1 − σ̂)/(2 + 2σ̂). Without ``lipschitz``, the problem is
    equilibrated and L is estimated from the steps.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], method=vi.methods.NPE()).x.round(6)
    array([1., 1.])
    """

    lipschitz: float | None = None
    sigma_hat: float | None = None

    name = "npe"

    def __post_init__(self) -> None:
        check_settings(self.lipschitz, self.sigma_hat)

    @property
    def adapts(self) -> bool:
        return self.lipschitz is None

    def passes(self, context: Context) -> Iterator[Pass]:
        sigma_hat = sigma_hat_for(self.sigma_hat, context.exact)
        upper = 0.9 * (1 - sigma_hat)
        lower = upper * (1 - sigma_hat) / (2 + 2 * sigma_hat)
        lipschitz = self.lipschitz or 1.0
        anchor, current = context.start.point, context.start
        at: Iterate | None = current
        while at and at.residual:
            window = 2 * lower / lipschitz, 2 * upper / lipschitz
            answer, step_size = yield from _search(context, at, anchor, window, sigma_hat, current)
            trial = context.visit(answer) if answer else None
            if self.lipschitz is None:
                local = local_lipschitz(context, at, trial) if trial else math.inf
                if local > lipschitz and step_size > SMALLEST_STEP_SIZE:
                    lipschitz = min(2 * local, 100 * lipschitz)
                    yield Pass(trial or current, anchor, step_size, "shorten")
                    continue
                lipschitz = max(local, lipschitz / 4)
            if trial is None:
                return
            current = trial
            yield Pass(current, anchor, step_size, "large")
            anchor = anchor - step_size * current.force
            at = context.nearest(anchor, 0 * anchor)
            if at is None and self.lipschitz is None:  # F is not finite at the projection
                anchor, at = current.point, current
        if at:
            yield Pass(at, anchor, 0.0, "null")


def _search(
    context: Context,
    at: Iterate,
    anchor: Vector,
    window: tuple[float, float],
    sigma_hat: float,
    current: Iterate,
) -> Generator[Pass, None, tuple[Answer | None, float]]:
    """Bisect geometrically for a λ with λ‖d‖ in the window."""
    step_size = math.sqrt(window[0] / at.residual)
    low, high = 0.0, math.inf
    for _ in range(SEARCH_STEPS):
        answer = context.solve(at, anchor, step_size, sigma_hat)
        if answer is None or not answer.accurate:
            break
        length = norm(answer.point - anchor)
        settled = not length or step_size > LARGEST_STEP_SIZE
        if settled or window[0] <= step_size * length <= window[1]:
            return answer, step_size
        yield Pass(current, anchor, step_size, "search")
        if step_size * length > window[1]:
            low, high = low or window[0] / length, step_size
        else:
            low, high = step_size, window[1] / length if high == math.inf else high
        step_size = math.sqrt(low * high)
    return None, step_size
