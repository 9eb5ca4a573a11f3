"""What a method sees of a problem, and what it reports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from vimodel_backends.contract import Answer
from vimodel_backends.linalg.matrices import Vector, norm

from ..errors import ModelError
from ..inputs import positive_number
from ..iterate import Iterate
from ..storing import Stored

# The paper's σ̂ for iterative solves.
INEXACT_SIGMA_HAT = 0.15
# Step sizes outside this range have lost all meaning in double precision.
SMALLEST_STEP_SIZE, LARGEST_STEP_SIZE = 1e-100, 1e100


@dataclass(frozen=True)
class Pass:
    """One pass: its iterate, the anchor and step size that it used, and what it did.

    ``setback`` marks a pass after which progress is likely to be slow.
    """

    iterate: Iterate
    anchor: Vector
    step_size: float
    kind: str
    setback: bool = False


class Oracle(Protocol):
    """A problem and its backend. ``exact`` and ``early`` are the backend's own attributes.

    ``goal`` estimates the residual that would end the run, so that no solve need aim lower.
    """

    start: Iterate
    best: Iterate
    goal: float
    affine: bool
    exact: bool
    early: bool

    def solve(
        self,
        at: Iterate,
        anchor: Vector,
        step_size: float,
        sigma_hat: float,
        accuracy: float = 0.0,
        early: bool = False,
    ) -> Answer | None:
        """The backend's answer to the subproblem linearised at ``at``, or None if it has none."""

    def visit(self, answer: Answer, pull: Vector | None = None) -> Iterate | None:
        """The answer with its value of F, or None if that is not finite.

        Given the proximal term's ``pull``, bounds bear what they can of the linearisation's error.
        """

    def nearest(self, point: Vector, normal: Vector) -> Iterate | None:
        """The exact pair nearest to a point and a normal, or None if F is not finite there."""

    def natural_residual(self, at: Iterate) -> float:
        """‖y − Π(y − F(y))‖, which unlike ‖F + ν‖ is continuous."""

    def linearisation_error(self, at: Iterate, other: Iterate) -> Vector:
        """F(z) − F(y) − F′(y)(z − y). For a method that adapts, zero where a bound bears it."""

    def lipschitz(self, given: float) -> float:
        """A Lipschitz constant in the user's units, converted to the method's."""


class Method(Stored):
    """An outer method with its settings."""

    name: str

    @property
    def adapts(self) -> bool:
        """Whether it is equilibrated and watched for stalls. If not, it runs as published."""
        return False

    def passes(self, oracle: Oracle) -> Iterator[Pass]:
        """Run, reporting each pass and each subproblem solve. Ends only if it can go no further."""
        raise NotImplementedError


def check_settings(lipschitz: float | None, sigma_hat: float | None) -> None:
    """Check the two settings that several methods share."""
    if lipschitz is not None and positive_number(lipschitz, "lipschitz") == math.inf:
        raise ModelError("lipschitz must be finite.")
    if sigma_hat is not None and positive_number(sigma_hat, "sigma_hat", zero=True) >= 0.5:
        raise ModelError(f"sigma_hat must lie in [0, 1/2), not {sigma_hat!r}.")


def sigma_hat_for(given: float | None, exact: bool) -> float:
    """The given σ̂, or by default 0 for a backend that solves exactly."""
    return given if given is not None else 0.0 if exact else INEXACT_SIGMA_HAT


def local_lipschitz(oracle: Oracle, at: Iterate, other: Iterate) -> float:
    """The least L that one step allows: 2‖F(z) − F(y) − F′(y)(z − y)‖ / ‖z − y‖²."""
    distance = norm(other.point - at.point)
    if oracle.affine or not distance:
        return 0.0
    return 2 * norm(oracle.linearisation_error(at, other)) / distance / distance
