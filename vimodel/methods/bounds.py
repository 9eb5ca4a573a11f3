"""The paper's iteration bounds."""

import math

from ..data.inputs import positive_number
from ..errors import ModelError
from .hipnex import Hipnex


def pointwise_bound(method: Hipnex, distance: float, tol: float, first_residual: float) -> int:
    """The passes within which some pair has ‖F(y) + ν‖ ≤ ``tol``.

    ``method`` has ``adaptive=False``; a σ̂ left open counts as 0. ``distance`` is that from the
    start to the solution set, and ``first_residual`` is ‖F(x₀)‖, which fixes λ₁.

    >>> method = vi.methods.Hipnex(lipschitz=1.0, adaptive=False)
    >>> vi.methods.pointwise_bound(method, distance=5, tol=1e-3, first_residual=1)
    8777454
    """
    tau, eta, sigma, null_steps = _constants(method, distance, tol, first_residual)
    return math.ceil(2 * distance**2 / (tau * eta * (1 - sigma) * tol)) + null_steps


def ergodic_bound(method: Hipnex, distance: float, tol: float, first_residual: float) -> int:
    """The passes within which some v in (F + N)^ε(y) has ‖v‖ and ε at most ``tol``.

    The arguments are those of ``pointwise_bound``.

    >>> method = vi.methods.Hipnex(lipschitz=1.0, adaptive=False)
    >>> vi.methods.ergodic_bound(method, distance=5, tol=1e-3, first_residual=1)
    265541
    """
    tau, eta, sigma, null_steps = _constants(method, distance, tol, first_residual)
    for_v = (distance**2 / tol) ** (2 / 3) / (1 - sigma**2) ** (1 / 3)
    for_epsilon = (distance**3 / tol / (1 - sigma**2)) ** (2 / 3)
    factor = 2 * 4 ** (1 / 3) / (tau * eta ** (2 / 3))
    return math.ceil(factor * max(for_v, for_epsilon)) + null_steps


def tseng_bound(
    step_size: float, jacobian_norm: float, sigma_hat: float, step_fraction: float
) -> int:
    """The iterations within which Tseng's method meets the σ̂ rule.

    Its step is s = ``step_fraction`` / (λ‖F′‖ + 1).

    >>> vi.methods.tseng_bound(step_size=1, jacobian_norm=2, sigma_hat=0.15, step_fraction=0.7)
    42
    """
    gain = positive_number(step_size, "step_size") * positive_number(
        jacobian_norm, "jacobian_norm", zero=True
    )
    if not 0 < step_fraction < 1:
        raise ModelError(f"step_fraction must lie in (0, 1), not {step_fraction!r}.")
    step, slack = step_fraction / (gain + 1), 1 - step_fraction**2
    rate = 2 * step * slack / (2 * step + slack)
    to_approach = 2 * min(1 / math.sqrt(2 * step), 1 + 1 / math.sqrt(slack))
    spread = math.sqrt((1 + step_fraction) / (1 - step_fraction))
    to_certify = 2 * spread / (positive_number(sigma_hat, "sigma_hat") * step)
    return 1 + math.ceil(2 / rate * math.log(max(to_approach, to_certify)))


def _constants(
    method: Hipnex, distance: float, tol: float, first_residual: float
) -> tuple[float, float, float, int]:
    """τ, η, σ and the logarithmic term that both bounds share."""
    if not isinstance(method, Hipnex) or method.adaptive or method.lipschitz is None:
        raise ModelError("The bounds hold for Hipnex(lipschitz=L, adaptive=False).")
    positive_number(distance, "distance", zero=True)
    parameters, lipschitz = method._parameters(exact=True), method.lipschitz
    first = parameters.first_step_size(lipschitz, positive_number(first_residual, "first_residual"))
    eta = parameters.eta(lipschitz)
    ratio = (eta + 2 * parameters.theta_hat / lipschitz) / (first**2 * positive_number(tol, "tol"))
    null_steps = math.ceil(max(math.log(ratio), 0.0) / (2 * parameters.tau))
    return parameters.tau, eta, parameters.sigma, null_steps
