"""Three ways to run the HIPNEX loop: with a fixed L, with an estimate, and with shortcuts too."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import EPS, Vector, norm

from ..reduction.iterate import Iterate
from .barrier import barrier_phase
from .base import (
    LARGEST_STEP_SIZE,
    NEWTON_STEP_SIZE,
    SMALLEST_STEP_SIZE,
    Context,
    Pass,
    local_lipschitz,
)
from .parameters import Parameters, path_distance
from .shortcuts import overshoots, watchdog

# A restart divides the estimate of L by this, on top of what the last step showed.
BOLDER = 4.0
# Between two halvings of the residual the estimate may fall only this often. After that it only
# rises, and the paper's analysis covers the run from its last rise on.
LIBERTIES = 60
# An inexact solve needs to cut the residual only by the first factor, or by the second once the
# linear model has proved that accurate.
LOOSEST_FORCING, TIGHTEST_FORCING = 0.1, 1e-4
# The ceiling on λ rises by the second factor when the proximal term is the first share of the
# residual, and falls by it when the backend fails.
IN_THE_WAY, CEILING_STEP = 0.1, 100.0
BACKTRACKS = 40
# Backtracking also ends at a model error below this share of the residual. An inexact Jacobian,
# as at the pole of √x, would otherwise pass for a huge L.
NEGLIGIBLE_ERROR = 0.03
# So many solves that fail or move only the last digits, without a halving, end the run.
PATIENCE = 15


class Fixed:
    """The paper's Algorithm 2 to the letter."""

    def __init__(self, context: Context, parameters: Parameters, lipschitz: float | None) -> None:
        self._context, self._parameters, self.lipschitz = context, parameters, lipschitz or 0.0
        self._stuck = False

    def first_iterate(self) -> Generator[Pass, None, Iterate]:
        """The first iterate: y₀ = x₀ and ν₀ = 0."""
        yield from ()
        start = self._context.start
        return Iterate(start.point, start.value, np.zeros_like(start.point))

    def first_step_size(self, at: Iterate) -> float:
        """λ₁ for a homotopy that starts at ``at``."""
        return self._parameters.first_step_size(self.lipschitz, at.residual or 1.0)

    def after_restart(self) -> Iterator[Pass]:
        """Passes that go between a restart and the next step."""
        return iter(())

    def can_continue(self, at: Iterate, step_size: float) -> bool:
        """Whether another pass can help."""
        return at.residual > 0 and not self._stuck and 0 < step_size < 1e150

    def newton_step(self, at: Iterate, anchor: Vector, step_size: float) -> tuple[Iterate, str]:
        """The next iterate, and the reason to restart the homotopy there, if any."""
        answer = self._context.solve(at, anchor, step_size, self._parameters.sigma_hat)
        trial = self._context.visit(answer) if answer and answer.accurate else None
        self._stuck = trial is None
        return (trial, "") if trial else (at, "failed")


class Adaptive(Fixed):
    """Estimates L from the steps, and restarts the homotopy whenever the estimate changes.

    It moves only to points whose steps have passed the paper's test with the present estimate.
    """

    #: λ of the first step.
    first_trial = 1.0
    #: Whether a fall in the residual is reason enough to move.
    trusts_residual = False

    def __init__(self, context: Context, parameters: Parameters, lipschitz: float | None) -> None:
        super().__init__(context, parameters, lipschitz and context.lipschitz(lipschitz))
        self._forcing, self._ceiling = LOOSEST_FORCING, NEWTON_STEP_SIZE
        self._refused: Iterate | None = None
        self._new_epoch(context.start)

    def first_iterate(self) -> Generator[Pass, None, Iterate]:
        current = yield from self._shortcut()
        self._new_epoch(current)
        self.lipschitz = self.lipschitz or self._lipschitz_for(self.first_trial, current)
        return current

    def first_step_size(self, at: Iterate) -> float:
        # Until a step shows that the proximal term is in the way, λ stays moderate: a singular
        # Jacobian amplifies rounding by λ.
        self.lipschitz = max(self.lipschitz, self._lipschitz_for(self._ceiling, at))
        return super().first_step_size(at)

    def can_continue(self, at: Iterate, step_size: float) -> bool:
        usable = SMALLEST_STEP_SIZE < step_size < 10 * LARGEST_STEP_SIZE
        return at.residual > 0 and usable and self._idle < PATIENCE

    def newton_step(self, at: Iterate, anchor: Vector, step_size: float) -> tuple[Iterate, str]:
        context, accuracy = self._context, self._accuracy(at)
        answer = context.solve(at, anchor, step_size, self._parameters.sigma_hat, accuracy)
        if answer is None:
            return self._after_failure(at, None, step_size), "failed"
        if (trial := context.visit(answer, (answer.point - anchor) / step_size)) is None:
            if not answer.accurate:
                return self._after_failure(at, None, step_size), "failed"
            return self._retreat(at, answer, None, math.inf), "shorten"
        local = local_lipschitz(context, at, trial)
        # The proximal term outweighs the model's error whenever L is large enough.
        is_unrestrained = step_size * local * norm(trial.point - at.point) > 2
        if is_unrestrained and overshoots(context, at, trial):
            return self._retreat(at, answer, trial, local), "shorten"
        distance = path_distance(trial, anchor, step_size, self.lipschitz)
        is_on_path = distance <= self._parameters.theta_hat
        self._raise_ceiling(trial, anchor, step_size)
        if trial.residual <= self._record / 2 and (is_on_path or self.trusts_residual):
            return self._after_halving(at, trial, local), "restart"
        if not answer.accurate:
            return self._after_failure(at, trial, step_size), "failed"
        if norm(answer.point - at.point) <= 4 * EPS * norm(at.point):
            self._idle += 1
        if is_on_path:
            return trial, "restart" if self._lowers_estimate(local) else ""
        if accuracy and local < self.lipschitz:  # the loose solve is to blame, not L
            self._forcing /= 10
            self._take_liberty()
            return self._better(at, trial), "restart"
        return self._retreat(at, answer, trial, local), "shorten"

    def _raise_ceiling(self, trial: Iterate, anchor: Vector, step_size: float) -> None:
        if norm(trial.point - anchor) / step_size > IN_THE_WAY * trial.residual:
            self._ceiling = min(max(self._ceiling, CEILING_STEP * step_size), LARGEST_STEP_SIZE)

    def _lowers_estimate(self, local: float) -> bool:
        """Lower L if a step has shown far less, and say whether it was."""
        if local >= self.lipschitz / BOLDER**2 or not self._take_liberty():
            return False
        self.lipschitz /= BOLDER**2
        return True

    def _shortcut(self) -> Generator[Pass, None, Iterate]:
        yield from ()
        return self._context.start

    def _after_halving(self, at: Iterate, trial: Iterate, local: float) -> Iterate:
        model_error = local / 2 * np.square(norm(trial.point - at.point)) / at.residual
        self._forcing = min(max(model_error, TIGHTEST_FORCING), LOOSEST_FORCING)
        self.lipschitz = min(self.lipschitz, local) / BOLDER
        self._new_epoch(trial)
        return trial

    def _after_failure(self, at: Iterate, trial: Iterate | None, step_size: float) -> Iterate:
        self._idle += 1
        self._ceiling = step_size / CEILING_STEP
        self.lipschitz *= 2
        return self._better(at, trial)

    def _better(self, at: Iterate, trial: Iterate | None) -> Iterate:
        return trial if trial and self.trusts_residual and trial.residual < at.residual else at

    def _accuracy(self, at: Iterate) -> float:
        """The error that is enough for an inexact solve, or 0 for the strict σ̂ rule."""
        if self._context.exact or not self._liberties:
            return 0.0
        goal = min(self._context.goal, LOOSEST_FORCING * at.residual)
        return max(self._forcing * at.residual, goal)

    def _retreat(self, at: Iterate, answer: Answer, trial: Iterate | None, local: float) -> Iterate:
        """Raise L to its value over the part of a failed step on which the model was good."""
        step, current, self._refused = answer.point - at.point, at, trial
        length, fraction = norm(step), 1.0
        for _ in range(BACKTRACKS):
            if trial:
                is_better = self._better(current, trial) is trial
                if is_better and not overshoots(self._context, at, trial) and self._take_liberty():
                    current = trial
                error = local * (fraction * length) * (fraction * length)
                if error <= max(fraction, NEGLIGIBLE_ERROR) * at.residual:
                    break
            fraction /= 2 if trial else 4
            trial = self._context.nearest(at.point + fraction * step, np.zeros_like(step))
            local = local_lipschitz(self._context, at, trial) if trial else math.inf
        reach = max(fraction * length / at.residual, SMALLEST_STEP_SIZE)
        # A smooth stretch before a wall, such as log x at zero, shows no large L by itself.
        floor = self._lipschitz_for(4 * reach, at) if fraction < 1 else 0.0
        self.lipschitz = max(2 * self.lipschitz, local if local < math.inf else 0.0, floor)
        return current

    def _lipschitz_for(self, step_size: float, at: Iterate) -> float:
        """The L at which a homotopy from ``at`` starts with this λ."""
        return max(2 * self._parameters.theta / step_size**2 / (at.residual or 1.0), 1e-300)

    def _new_epoch(self, at: Iterate) -> None:
        self._record, self._liberties, self._idle = at.residual, LIBERTIES, 0

    def _take_liberty(self) -> bool:
        granted = self._liberties > 0
        if granted:
            self._liberties -= 1
        return granted


class Bold(Adaptive):
    """With shortcuts: barrier steps, Newton's step first, and any that lowers the residual."""

    first_trial = NEWTON_STEP_SIZE
    trusts_residual = True
    _has_watchdog = True

    def after_restart(self) -> Iterator[Pass]:
        """The first step that is refused gets a watchdog, unless the barrier phase had one."""
        if self._refused and self._has_watchdog and not self._context.early:
            self._has_watchdog = False
            yield from watchdog(self._context, self._refused, "restart")

    def _shortcut(self) -> Generator[Pass, None, Iterate]:
        context = self._context
        return (yield from barrier_phase(context)) if context.early else context.start
