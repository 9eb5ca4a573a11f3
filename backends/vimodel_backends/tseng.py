"""The paper's option [d]: Tseng's forward-backward method, which needs only a projection."""

import math
from dataclasses import dataclass

import numpy as np

from .anderson import Anderson
from .contract import Answer, Backend, Solver, Structure, Subproblem
from .errors import ModelError, SubproblemError
from .linalg.matrices import Matrix, is_matrix_free, norm, probe
from .work import Work

POWER_ITERATIONS = 20
# The rounding level costs a product with the Jacobian, so it is only checked this often.
NOISE_INTERVAL = 25
# Iterates that grow by this factor are diverging, which a monotone operator never lets them.
DIVERGENCE = 1e8


@dataclass(frozen=True)
class Tseng(Backend):
    """Iterates z̃ = Π(z − s G(z)), z ← z̃ − s (G(z̃) − G(z)) on G = λF_y + I − x (Tseng, 2000).

    The normal is ν = (z − z̃ − s G(z)) / (λs). The step s is ``step_fraction`` divided by an
    estimate of λ‖F′‖ + 1, which is raised whenever a step shows it to be too low. ``max_iter``
    limits one subproblem. With ``memory`` above zero, subproblems of the adaptive method are
    accelerated by Anderson mixing of that many iterates; strict ones never are.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], backend=vi.backends.Tseng()).x.round(6)
    array([1., 1.])
    """

    step_fraction: float = 0.7
    max_iter: int = 20_000
    memory: int = 20

    name = "tseng"
    priority = 10.0
    kinds = frozenset({"box", "second-order", "PSD", "exponential", "power", "projection"})
    matrix_free = True

    def __post_init__(self) -> None:
        if not 0 < self.step_fraction < 1:
            raise ModelError(f"step_fraction must lie in (0, 1), not {self.step_fraction!r}.")
        if self.max_iter < 1 or self.memory < 0:
            raise ModelError("max_iter must be at least 1, and memory at least 0.")

    def start(self, structure: Structure, work: Work) -> Solver:
        return _TsengSolver(self, structure, work)


class _TsengSolver(Solver):
    def __init__(self, settings: Tseng, structure: Structure, work: Work) -> None:
        self._settings, self._region, self._work = settings, structure.region, work
        self._estimated: Matrix = None

    def solve(self, subproblem: Subproblem) -> Answer:
        if subproblem.jacobian is not self._estimated:
            self._estimated, self._norm = subproblem.jacobian, _norm_estimate(subproblem.jacobian)
        settings, shift = self._settings, 1 / subproblem.step_size
        mixer = Anderson(settings.memory if subproblem.accuracy else 0)
        iterate = subproblem.point
        best, least = None, math.inf
        for count in range(settings.max_iter):
            self._work.tick()
            step = settings.step_fraction / (self._norm + shift)
            value = subproblem.operator(iterate)
            outside = iterate - step * value
            if not np.isfinite(outside).all():
                break
            point = self._region.project(outside)
            normal = (outside - point) / step
            new_value = subproblem.operator(point)
            error = norm(new_value + normal)
            if error <= subproblem.allowed(norm(point - subproblem.point)):
                return Answer(point, normal)
            if error < least:
                best, least = (point, normal), error
            if count % NOISE_INTERVAL == 0 and best and least <= subproblem.noise(best[0]):
                return Answer(*best)
            change, distance = new_value - value, norm(point - iterate)
            if distance == 0 or (error > DIVERGENCE * least and not mixer.speculating):
                break
            if step * norm(change) > (1 + settings.step_fraction) / 2 * distance:
                self._norm = max(1.2 * self._norm, norm(change) / distance - shift)
                mixer.forget()
            else:
                iterate = mixer.next(iterate, point - step * change)
        if best is None:
            raise SubproblemError("Tseng's iteration met a non-finite value")
        return Answer(*best, accurate=subproblem.accepts(best[0], least))


def _norm_estimate(jacobian: Matrix) -> float:
    """A lower estimate of ‖F′‖ by power iteration, on F′ᵀF′ where a transpose is sure to exist."""
    vector, estimate = probe(jacobian.shape[0]), 0.0
    transpose = None if is_matrix_free(jacobian) else jacobian.T
    for _ in range(POWER_ITERATIONS):
        vector = jacobian @ (vector / norm(vector))
        size = norm(vector)
        if not estimate * 1.001 < size < math.inf:
            break
        estimate = size
        if transpose is not None:
            vector = transpose @ (vector / size)
    return estimate
