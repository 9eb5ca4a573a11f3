"""The two ways of running the HIPNEX loop: with the paper's fixed L, or with an estimate."""

import math
from collections.abc import Generator

import numpy as np

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import EPS, Vector, norm

from ..iterate import Iterate
from .base import LARGEST_STEP_SIZE, SMALLEST_STEP_SIZE, Oracle, Pass, local_lipschitz
from .parameters import Parameters, path_distance
from .sprint import NEWTON_STEP_SIZE, sprint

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

    def __init__(self, oracle: Oracle, parameters: Parameters, lipschitz: float | None) -> None:
        self._oracle, self._parameters, self.lipschitz = oracle, parameters, lipschitz or 0.0
        self._stuck = False

    def opening(self) -> Generator[Pass, None, Iterate]:
        """The first iterate: y₀ = x₀ and ν₀ = 0."""
        yield from ()
        start = self._oracle.start
        return Iterate(start.point, start.value, np.zeros_like(start.point))

    def first_step_size(self, at: Iterate) -> float:
        """λ₁ for a homotopy that starts at ``at``."""
        return self._parameters.first_step_size(self.lipschitz, at.residual or 1.0)

    def can_continue(self, at: Iterate, step_size: float) -> bool:
        """Whether another pass can help."""
        return at.residual > 0 and not self._stuck and 0 < step_size < 1e150

    def newton_step(self, at: Iterate, anchor: Vector, step_size: float) -> tuple[Iterate, str]:
        """The next iterate, and the reason to restart the homotopy there, if any."""
        answer = self._oracle.solve(at, anchor, step_size, self._parameters.sigma_hat)
        trial = self._oracle.visit(answer) if answer and answer.accurate else None
        self._stuck = trial is None
        return (trial, "") if trial else (at, "failed")


class Adaptive(Fixed):
    """Estimates L from the steps, and restarts the homotopy whenever the estimate changes."""

    def __init__(self, oracle: Oracle, parameters: Parameters, lipschitz: float | None) -> None:
        super().__init__(oracle, parameters, lipschitz and oracle.lipschitz(lipschitz))
        self._forcing, self._ceiling = LOOSEST_FORCING, NEWTON_STEP_SIZE
        self._idle = 0

    def opening(self) -> Generator[Pass, None, Iterate]:
        oracle = self._oracle
        current = (yield from sprint(oracle)) if oracle.early else oracle.start
        self._new_epoch(current)
        self.lipschitz = self.lipschitz or self._lipschitz_for(NEWTON_STEP_SIZE, current)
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
        oracle, accuracy = self._oracle, self._accuracy(at)
        answer = oracle.solve(at, anchor, step_size, self._parameters.sigma_hat, accuracy)
        trial = oracle.visit(answer, (answer.point - anchor) / step_size) if answer else None
        local = local_lipschitz(oracle, at, trial) if trial else math.inf
        better = trial if trial and trial.residual < at.residual else at
        if trial and norm(trial.point - anchor) / step_size > IN_THE_WAY * trial.residual:
            self._ceiling = min(max(self._ceiling, CEILING_STEP * step_size), LARGEST_STEP_SIZE)
        if trial and trial.residual <= self._record / 2:
            model_error = local / 2 * np.square(norm(trial.point - at.point)) / at.residual
            self._forcing = min(max(model_error, TIGHTEST_FORCING), LOOSEST_FORCING)
            self.lipschitz = min(self.lipschitz, local) / BOLDER
            self._new_epoch(trial)
            return trial, "restart"
        if not answer or not answer.accurate:
            self._idle, self._ceiling = self._idle + 1, step_size / CEILING_STEP
            self.lipschitz *= 2
            return better, "failed"
        self._idle += norm(answer.point - at.point) <= 4 * EPS * norm(at.point)
        distance = path_distance(trial, anchor, step_size, self.lipschitz) if trial else math.inf
        if trial and distance <= self._parameters.theta_hat:
            if local < self.lipschitz / BOLDER**2 and self._take_liberty():
                self.lipschitz /= BOLDER**2
                return trial, "restart"
            return trial, ""
        if accuracy and local < self.lipschitz:  # the loose solve is to blame, not L
            self._forcing /= 10
            self._take_liberty()
            return better, "restart"
        return self._retreat(at, answer, trial, local), "shorten"

    def _accuracy(self, at: Iterate) -> float:
        """The error that is enough for an inexact solve, or 0 for the strict σ̂ rule."""
        if self._oracle.exact or not self._liberties:
            return 0.0
        goal = min(self._oracle.goal, LOOSEST_FORCING * at.residual)
        return max(self._forcing * at.residual, goal)

    def _retreat(self, at: Iterate, answer: Answer, trial: Iterate | None, local: float) -> Iterate:
        """Raise L to its value over the part of a failed step on which the model was good."""
        step, current = answer.point - at.point, at
        length, fraction = norm(step), 1.0
        for _ in range(BACKTRACKS):
            if trial:
                if trial.residual < current.residual and self._take_liberty():
                    current = trial
                error = local * (fraction * length) * (fraction * length)
                if error <= max(fraction, NEGLIGIBLE_ERROR) * at.residual:
                    break
            fraction /= 2 if trial else 4
            trial = self._oracle.nearest(at.point + fraction * step, np.zeros_like(step))
            local = local_lipschitz(self._oracle, at, trial) if trial else math.inf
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
        self._liberties -= granted
        return granted
