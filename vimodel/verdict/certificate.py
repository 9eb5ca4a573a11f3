"""Deciding whether a point is an answer, from the operator and the set alone."""

import math
from dataclasses import dataclass

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import largest, norm, probe

from ..driver.stage import Stage
from ..iterate import Iterate
from .tolerance import DefaultTolerance

# A run aims this far below the default tolerance.
AIM = 0.03
# An interior point goes to a bound whose distance is below its dual times one of these. Zero
# leaves it inside, where the answer of an operator such as log x lies.
SNAPS, MORE_SNAPS = (1.0, 0.0), (1e-3, 1e-6, 1e3)


@dataclass(frozen=True)
class Certificate:
    """An exact pair in the user's units. It is an answer if ``excess`` is at most 1.

    ``polished`` says that it is so far within the tolerance that another step is not worthwhile.
    """

    pair: Iterate
    excess: float
    polished: bool


class Judge:
    """Recomputes a candidate's normal from the projection and its value from the operator.

    It trusts neither the backend nor a Jacobian that the user wrote.
    """

    def __init__(self, tol: float | None) -> None:
        self._tol, self._default = tol, DefaultTolerance()
        self.false_projection = False

    def is_promising(self, stage: Stage, at: Iterate) -> bool:
        """A cheap test for whether a point is worth certifying."""
        if self._tol is None:
            return self._default.is_near(stage, at)
        return norm(at.force / stage.scaling.weights) <= self._tol

    def certify(self, stage: Stage, at: Iterate) -> Certificate | None:
        """The certificate of the best exact pair near ``at``. None if F is finite at none."""
        best = None
        for snap in SNAPS + MORE_SNAPS * (stage.affine and not stage.region.cones):
            if pair := stage.nearest(at.point, snap * at.normal):
                certificate = self._measure(stage, pair)
                best = best if best and best.excess <= certificate.excess else certificate
            if best and (not at.gap or best.excess <= 1):
                break
        return best

    def _measure(self, stage: Stage, pair: Iterate) -> Certificate:
        unscaled, excess, polished = stage.unscaled(pair), 0.0, True
        if self._tol is not None:
            excess = unscaled.residual / self._tol
        elif pair.residual:
            excess, looks_small = self._default.measure(stage, pair)
            polished = excess <= AIM and looks_small
        if excess <= 1 and not projections_hold(stage, pair):
            self.false_projection, excess = True, math.inf
        return Certificate(unscaled, excess, polished)


def projections_hold(stage: Stage, at: Iterate) -> bool:
    """Whether users' projections behave as such around a point.

    A projection Π leaves its own results alone, and ⟨v − Π(v), Π(w) − Π(v)⟩ ≤ 0 for all v and w.
    """
    for cone in stage.region.cones:
        if not isinstance(cone, Oracle) or cone.trusted:
            continue
        point, normal = at.point[cone.indices], at.normal[cone.indices]
        size = max(norm(point[0]), norm(normal[0])) or 1.0
        shifts = [probe(point.size, seed) / math.sqrt(point.size) for seed in range(3)]
        reaches = [sign * size * reach for reach in (1e-2, 1.0) for sign in (1, -1)]
        outside = np.vstack([point + normal + r * shift for r in reaches for shift in shifts])
        outside = np.vstack([point + normal, outside])
        images = np.vstack([cone.project(row[None]) for row in outside])
        again = np.vstack([cone.project(row[None]) for row in images[::4]])
        pushes = outside - images
        angles = pushes @ images.T - (pushes * images).sum(axis=1, keepdims=True)
        # The margins admit a projection that is itself computed to about six digits.
        if not (largest(again - images[::4]) <= 1e-5 * size and angles.max() <= 1e-6 * size**2):
            return False
    return True
