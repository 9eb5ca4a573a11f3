"""The parameters of the paper's Algorithm 2."""

import math
from dataclasses import dataclass

from vimodel_backends.linalg.matrices import Vector, norm

from ..errors import ModelError
from ..reduction.iterate import Iterate


@dataclass(frozen=True)
class Parameters:
    """σ̂, θ and σ = 2θ̂/(ηL), and what follows from them. None of them depends on L."""

    sigma_hat: float
    theta: float
    sigma: float

    @staticmethod
    def checked(sigma_hat: float, theta: float | None, sigma: float) -> "Parameters":
        """Parameters in the paper's ranges. By default θ is half of its upper limit."""
        limit = (1 - sigma_hat) * (1 - 2 * sigma_hat)
        if theta is not None and not 0 < theta < limit:
            raise ModelError(
                f"theta must lie in (0, {limit:g}) when sigma_hat is {sigma_hat:g}, not {theta!r}."
            )
        if not 0 < sigma < 1:
            raise ModelError(f"sigma must lie in (0, 1), not {sigma!r}.")
        return Parameters(sigma_hat, limit / 2 if theta is None else theta, sigma)

    @property
    def theta_hat(self) -> float:
        """θ̂: the distance from the proximal path that one solve restores."""
        margin = 1 - self.sigma_hat
        return self.theta * (self.sigma_hat / margin + self.theta / margin**2)

    @property
    def tau(self) -> float:
        """τ: the relative change of λ in one pass."""
        gain, middle = self.theta - self.theta_hat, 2 * self.theta + self.theta_hat / self.sigma
        return 2 * gain / (middle + math.sqrt(middle**2 - 4 * self.theta * gain))

    def eta(self, lipschitz: float) -> float:
        """η: the least λ‖y − x‖ of a large step."""
        return 2 * self.theta_hat / (self.sigma * lipschitz)

    def first_step_size(self, lipschitz: float, residual: float) -> float:
        """The largest λ₁ that the paper allows."""
        return math.sqrt(2 * self.theta / lipschitz) / math.sqrt(residual)


def path_distance(at: Iterate, anchor: Vector, step_size: float, lipschitz: float) -> float:
    """(λL/2) ‖λ(F(y) + ν) + y − x‖, which the method keeps below θ, and below θ̂ after a solve."""
    return step_size * lipschitz / 2 * norm(step_size * at.force + (at.point - anchor))
