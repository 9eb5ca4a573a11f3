"""HIPNEX: Algorithm 2 of Alves, Pereira and Svaiter (arXiv:2308.05887)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import norm

from ..data.inputs import positive_number
from ..errors import ModelError
from .base import Context, Method, Pass, check_settings, sigma_hat_for
from .control import Adaptive, Bold, Fixed
from .parameters import Parameters, path_distance


@dataclass(frozen=True)
class Hipnex(Method):
    """The homotopy inexact proximal-Newton extragradient method.

    It follows the proximal path 0 ∈ λ(F + N)(y) + y − x with at most one linearised subproblem
    per pass. With ``adaptive=False`` it is the paper's algorithm, unscaled, and needs
    ``lipschitz``, the Lipschitz constant L of F′. Otherwise ``lipschitz`` is a first guess.

    ``sigma_hat`` is σ̂; by default 0 for a backend that solves exactly and 0.15 for the others.
    ``theta`` is θ, by default (1 − σ̂)(1 − 2σ̂)/2. ``sigma`` sets η = 2θ̂/(σL).

    >>> method = vi.methods.Hipnex(lipschitz=1.0, adaptive=False)
    >>> vi.solve(np.arctan, [5.0], method=method, tol=1e-6).success
    True
    """

    lipschitz: float | None = None
    adaptive: bool = True
    sigma_hat: float | None = None
    theta: float | None = None
    sigma: float = 0.95

    name = "hipnex"

    def __post_init__(self) -> None:
        check_settings(self.lipschitz, self.sigma_hat)
        if self.lipschitz is None and not self.adaptive:
            raise ModelError("adaptive=False needs lipschitz, the Lipschitz constant of F'.")
        positive_number(self.sigma, "sigma")
        if self.theta is not None:
            positive_number(self.theta, "theta")
        self._parameters(exact=True)

    @property
    def adapts(self) -> bool:
        return self.adaptive

    def _parameters(self, exact: bool) -> Parameters:
        return Parameters.checked(sigma_hat_for(self.sigma_hat, exact), self.theta, self.sigma)

    @property
    def has_shortcuts(self) -> bool:
        return self.adaptive

    def passes(self, context: Context) -> Iterator[Pass]:
        return self._passes(context, Bold if self.adaptive else Fixed)

    def plain_passes(self, context: Context) -> Iterator[Pass]:
        return self._passes(context, Adaptive if self.adaptive else Fixed)

    def _passes(self, context: Context, controlled: type[Fixed]) -> Iterator[Pass]:
        parameters = self._parameters(context.exact)
        theta_hat, tau = parameters.theta_hat, parameters.tau
        control = controlled(context, parameters, self.lipschitz)
        current = yield from control.first_iterate()
        anchor, step_size = current.point, control.first_step_size(current)
        while control.can_continue(current, step_size):
            if path_distance(current, anchor, step_size, control.lipschitz) > theta_hat:
                current, restart = control.newton_step(current, anchor, step_size)
                if restart:
                    yield Pass(current, anchor, step_size, restart, setback=restart == "failed")
                    yield from control.after_restart()
                    anchor, step_size = current.point, control.first_step_size(current)
                    continue
            if step_size * norm(current.point - anchor) >= parameters.eta(control.lipschitz):
                yield Pass(current, anchor, step_size, "large")
                anchor, before = anchor - tau * step_size * current.force, anchor
                if np.array_equal(anchor, before):  # rounding has swallowed the step
                    return
                step_size *= 1 - tau
            else:
                yield Pass(current, anchor, step_size, "null")
                step_size /= 1 - tau
