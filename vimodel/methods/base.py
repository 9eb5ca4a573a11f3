"""What a method sees of a problem, and what it reports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vimodel_backends.contract import Answer, Subproblem
from vimodel_backends.linalg.matrices import Matrix, Vector, norm
from vimodel_backends.region import Region

from ..data.inputs import positive_number
from ..data.storing import Stored
from ..errors import ModelError
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.factors import Scaling

# The paper's σ̂ for iterative solves.
INEXACT_SIGMA_HAT = 0.15
# Step sizes outside this range have lost all meaning in double precision.
SMALLEST_STEP_SIZE, LARGEST_STEP_SIZE = 1e-100, 1e100
# In an equilibrated problem this λ makes the step Newton's, yet keeps dependent rows harmless.
NEWTON_STEP_SIZE = 1e9


@dataclass(frozen=True)
class Pass:
    """One pass: its iterate, the anchor and step size that it used, and what it did.

    ``setback`` marks a pass after which progress is likely to be slow. A ``tentative`` iterate
    counts only if it proves to be an answer.
    """

    iterate: Iterate
    anchor: Vector
    step_size: float
    kind: str
    setback: bool = False
    tentative: bool = False


class Context(Protocol):
    """A scaled problem and its backend. ``exact`` and ``early`` are the backend's own attributes.

    ``goal`` estimates the residual that would end the run, so that no solve need aim lower.
    """

    lifted: Lifted
    evaluator: Evaluator
    scaling: Scaling
    region: Region
    last_jacobian: Matrix
    start: Iterate
    best: Iterate
    goal: float
    affine: bool
    exact: bool
    early: bool
    may_factorise: bool

    def solve(
        self,
        at: Iterate,
        anchor: Vector,
        step_size: float,
        sigma_hat: float,
        accuracy: float = 0.0,
        early: bool = False,
        stiffness: Matrix | None = None,
    ) -> Answer | None:
        """The backend's answer to the subproblem linearised at ``at``, or None if it has none.

        ``stiffness`` is a further proximal term around ``at``.
        """

    def solve_over(self, region: Region, subproblem: Subproblem) -> Answer | None:
        """The backend's answer to a subproblem in other unknowns."""

    def value(self, point: Vector) -> Vector | None:
        """F at a point, or None where it is not finite."""

    def jacobian(self, point: Vector) -> Matrix:
        """F′ at a point, or None where it is not finite."""

    def scaled(self, at: Iterate) -> Iterate:
        """An iterate of the user's in this scaling."""

    def unscaled(self, at: Iterate) -> Iterate:
        """An iterate in the user's units."""

    def visit(self, answer: Answer, pull: Vector | None = None) -> Iterate | None:
        """The answer with its value of F, or None if that is not finite.

        Given the proximal term's ``pull``, active bounds absorb what they can of the model's error.
        """

    def nearest(self, point: Vector, normal: Vector) -> Iterate | None:
        """The complementary point nearest to a point and a normal, if F is finite there."""

    def natural_residual(self, at: Iterate) -> float:
        """‖y − Π(y − F(y))‖, which unlike ‖F + ν‖ is continuous."""

    def linearisation_error(self, at: Iterate, other: Iterate) -> Vector:
        """F(z) − F(y) − F′(y)(z − y)."""

    def lipschitz(self, given: float) -> float:
        """A Lipschitz constant in the user's units, converted to the method's."""


class Method(Stored):
    """An outer method with its settings."""

    name: str

    @property
    def adapts(self) -> bool:
        """Whether it is equilibrated and watched for stalls. If not, it runs as published."""
        return False

    def passes(self, context: Context) -> Iterator[Pass]:
        """Run, reporting each pass and each subproblem solve. Ends only if it can go no further."""
        raise NotImplementedError

    @property
    def has_shortcuts(self) -> bool:
        """Whether ``plain_passes`` differs from ``passes``."""
        return False

    def plain_passes(self, context: Context) -> Iterator[Pass]:
        """Run with no step that the method's theory does not vouch for."""
        return self.passes(context)


def check_settings(lipschitz: float | None, sigma_hat: float | None) -> None:
    """Check the two settings that several methods share."""
    if lipschitz is not None and positive_number(lipschitz, "lipschitz") == math.inf:
        raise ModelError("lipschitz must be finite.")
    if sigma_hat is not None and positive_number(sigma_hat, "sigma_hat", zero=True) >= 0.5:
        raise ModelError(f"sigma_hat must lie in [0, 1/2), not {sigma_hat!r}.")


def sigma_hat_for(given: float | None, exact: bool) -> float:
    """The given σ̂, or by default 0 for a backend that solves exactly."""
    return given if given is not None else 0.0 if exact else INEXACT_SIGMA_HAT


def free_error(context: Context, at: Iterate, other: Iterate) -> Vector:
    """The linearisation error, but for the rows of unknowns that a bound holds at ``other``."""
    error = context.linearisation_error(at, other)
    if other.gap:
        return error
    return np.where((other.normal != 0) & ~context.region.in_cones, 0.0, error)


def local_lipschitz(context: Context, at: Iterate, other: Iterate) -> float:
    """The least L that one step allows: 2‖F(z) − F(y) − F′(y)(z − y)‖ / ‖z − y‖²."""
    distance = norm(other.point - at.point)
    if context.affine or not distance:
        return 0.0
    return 2 * norm(free_error(context, at, other)) / distance / distance
