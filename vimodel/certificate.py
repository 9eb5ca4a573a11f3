"""Deciding whether a point is an answer, from the operator and the set alone."""

import math
from dataclasses import dataclass

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import (
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    norm,
    probe,
)

from .methods.base import Iterate
from .model import Memo
from .stage import Stage

# By default each entry of the residual may be this share of the terms that make it up.
DIGITS = 1e-8
# A run aims this far below that.
AIM = 0.03
# An operator that returns single precision is held to this many of its roundings instead.
COARSE_ROUNDINGS = 16.0
# An entry that is zero counts as this share of the largest entry of its kind.
NEGLIGIBLE = 1e-5
# If all entries vanish, they count as this share of the largest size seen, or of 1.
VANISHING = 1e-4
# Large terms may cancel, so the residual must also be small beside the constant term of F, or
# a point running off to infinity would pass. Rounding excuses this many roundings of the terms,
# but of terms that have outgrown the start only up to this many times the usual share.
ROUNDINGS, EXCUSE = 200.0, 100.0
# The terms of a nonlinear operator are measured by a change of this many times the share.
PROBE_STEP = 100.0
# Only a residual below this many times the share, of a rough estimate of the terms, is examined.
PROMISING = 100.0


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
        self._tol = tol
        self._seen = np.zeros(2)
        self._start_size, self._first_units = 0.0, np.zeros(0)
        self._magnitudes = Memo()
        self.false_projection = False

    def is_promising(self, stage: Stage, at: Iterate) -> bool:
        """A cheap test that every answer passes."""
        if self._tol is not None:
            return norm(at.force / stage.scaling.weights) <= self._tol
        sizes, _ = self._sizes(stage, at.point)
        terms = largest(stage.last_jacobian @ (sizes * probe(sizes.size))) + largest(at.value)
        error = max(largest(at.force), at.gap / (largest(sizes) or 1.0))
        return error <= PROMISING * _share(stage) * terms

    def certify(self, stage: Stage, at: Iterate) -> Certificate | None:
        """The certificate of the exact pair nearest to ``at``. None if F is finite at none."""
        pair = stage.nearest(at.point, at.normal)
        if at.gap or pair is None:  # an answer may also lie just inside, as with log x
            inside = stage.nearest(at.point, np.zeros_like(at.point))
            if inside and (pair is None or inside.residual < pair.residual):
                pair = inside
        if pair is None:
            return None
        unscaled = stage.unscaled(pair)
        excess, polished = 0.0, True
        if self._tol is not None:
            excess = unscaled.residual / self._tol
        elif pair.residual:
            linear = stage.last_jacobian @ pair.point
            excess = self._excess(stage, pair, pair.value - linear)
            plain = largest((np.abs(linear) + np.abs(pair.value)) / stage.scaling.weights)
            polished = excess <= AIM and largest(unscaled.force) <= _share(stage) * plain
        if excess <= 1 and not projections_hold(stage, pair):
            self.false_projection, excess = True, math.inf
        return Certificate(unscaled, excess, polished)

    def _sizes(self, stage: Stage, point: Vector) -> tuple[Vector, Vector]:
        """The size that counts for each entry, and the part of it that stands in for zero."""
        units, primal = stage.scaling.units, stage.lifted.primal
        if not self._first_units.size:
            self._start_size, self._first_units = largest(stage.start.point * units), units
        own = np.abs(point)
        floors, vanishing = np.empty((2, own.size))
        for kind, block in enumerate((slice(primal), slice(primal, None))):
            scaled, unscaled = largest(own[block]), largest(own[block] * units[block])
            self._seen[kind] = max(self._seen[kind], min(unscaled, 1.0))
            # The smaller of the two views, so that poor units on either side cannot loosen it.
            floor = NEGLIGIBLE * np.minimum(scaled, unscaled / units[block])
            known = np.minimum(self._seen[kind], self._first_units[block])
            vanishing[block] = VANISHING * known / units[block]
            floors[block] = floor + vanishing[block]
        # An entry that sits on its bound is known exactly, and excuses next to nothing.
        floors[(point == stage.region.lower) | (point == stage.region.upper)] *= 1e-3
        return stage.region.level(own + floors), vanishing

    def _excess(self, stage: Stage, pair: Iterate, offset: Vector) -> float:
        """The residual over what the default tolerance allows. ``offset`` is F(u) − F′u."""
        jacobian, share, primal = stage.last_jacobian, _share(stage), stage.lifted.primal
        sizes, vanishing = self._sizes(stage, pair.point)
        if stage.affine and not is_matrix_free(jacobian):
            slopes = self._magnitudes.get(lambda: magnitudes(jacobian), jacobian) @ sizes
        else:
            slopes = _measured_slopes(stage, pair, sizes)
        terms = stage.region.level(slopes + np.abs(pair.value))
        rounding = ROUNDINGS * stage.lifted.model.operator.rounding * terms
        vanished = largest(slopes) * largest(vanishing) / (largest(sizes) or 1.0)
        constant = share * max(largest(offset), vanished)
        growth = largest(pair.point * stage.scaling.units) / (self._start_size or 1e-300)
        excused = np.minimum(rounding, np.maximum(EXCUSE * constant, rounding / max(growth, 1.0)))
        excess = largest(pair.force / (np.minimum(share * terms, constant + excused) + 1e-300))
        # Huge multipliers make tiny violations matter, so their bill must be small beside xᵀF(x).
        prices = np.maximum(np.abs(pair.point[primal:]) - vanishing[primal:], 0.0)
        if excess <= 1 and (bill := float(prices @ np.abs(pair.force[primal:]))):
            x = np.append(pair.point[:primal], 0 * prices)
            turnover = sizes[:primal] @ (np.abs(offset) + np.abs(jacobian @ x))[:primal]
            excess = max(excess, bill / (10 * share * turnover + prices @ rounding[primal:]))
        return excess


def _share(stage: Stage) -> float:
    return max(DIGITS, COARSE_ROUNDINGS * stage.lifted.model.operator.rounding)


def _measured_slopes(stage: Stage, pair: Iterate, sizes: Vector) -> Vector:
    """How much each entry of F moves per relative change of the point, inside the set."""
    slopes, length = np.zeros_like(sizes), PROBE_STEP * _share(stage)
    region, point = stage.region, pair.point
    halfway = (point + region.lower) / 2, (point + region.upper) / 2  # F may have a pole at a bound
    for seed, sign in ((0, 1), (0, -1), (1, 1), (2, -1)):
        step = sign * length * sizes * probe(sizes.size, seed)
        value = stage.value(region.project(np.clip(point + step, *halfway)))
        if value is not None:
            slopes = np.maximum(slopes, np.abs(value - pair.value) / length)
    return slopes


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
