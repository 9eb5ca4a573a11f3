"""The second-order generalised optimistic method of Jiang and Mokhtari (arXiv:2202.09674)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import norm

from .base import LARGEST_STEP_SIZE, SMALLEST_STEP_SIZE, Context, Method, Pass, sigma_hat_for

# The values in the comparison of the HIPNEX paper.
ALPHA, BETA, FIRST_STEP_SIZE = 0.5, 0.5, 1.0


@dataclass(frozen=True)
class GO2(Method):
    """Linearises at z and anchors at z − v, where v is the last λ times the last linearisation
    error e. A step d is accepted if λ‖e‖ ≤ α‖d‖/2, and otherwise tried again with βλ. The next
    first trial is λ/β.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], method=vi.methods.GO2()).x.round(6)
    array([1., 1.])
    """

    name = "go2"

    def passes(self, context: Context) -> Iterator[Pass]:
        sigma_hat = sigma_hat_for(None, context.exact)
        current, step_size = context.start, FIRST_STEP_SIZE
        correction = np.zeros_like(current.point)
        while SMALLEST_STEP_SIZE < step_size < LARGEST_STEP_SIZE and current.residual:
            anchor = current.point - correction
            answer = context.solve(current, anchor, step_size, sigma_hat)
            trial = context.visit(answer) if answer and answer.accurate else None
            if trial:
                error = step_size * context.linearisation_error(current, trial)
                if norm(error) <= ALPHA / 2 * norm(trial.point - current.point):
                    current, correction = trial, error
                    yield Pass(current, anchor, step_size, "step")
                    step_size /= BETA
                    continue
            yield Pass(current, anchor, step_size, "search")
            step_size *= BETA
