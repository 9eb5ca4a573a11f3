"""The default tolerance: about eight digits, in whatever units the model is written.

A residual entry is small enough if changing the point in its eighth digit could cause it.
"""

import numpy as np

from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    probe,
    times,
)
from vimodel_backends.memo import Memo

from ..driver.stage import Stage
from ..iterate import Iterate

# Each entry of the residual may be this share of the terms that make it up.
DIGITS = 1e-8
# An operator that returns single precision is held to this many of its roundings instead.
COARSE_ROUNDINGS = 16.0
# Zero counts as the first share of the largest of its kind, or the second of their median.
NEGLIGIBLE, MINOR = 1e-5, 1e-2
# This share of that is left where zero must excuse no more than rounding does.
ROUNDING_LEVEL = 1e-3
# If all unknowns vanish, they count as this share of the largest size seen, or of 1.
VANISHING = 1e-4
# Large terms may cancel, so the residual must also be small beside the constant term of F, or
# a point running off to infinity would pass. Rounding excuses this many roundings of the terms,
# but of terms that have outgrown the start only up to this many times the usual share.
ROUNDINGS, EXCUSE = 200.0, 100.0
# The two checks on constraint violations are this much looser, so that they seldom bind.
LEEWAY = 10.0
# The terms of a nonlinear operator are measured by a change of this many times the share.
PROBE_STEP = 100.0
# Only a residual below this many times the share, of a rough estimate of the terms, is examined.
PROMISING = 100.0
# Nor is an interior point with this gap, in units where the first has about 1 for each bound.
WIDE_GAP = 1e-5


class DefaultTolerance:
    """Measures pairs against the default tolerance, through all stages of one run."""

    def __init__(self) -> None:
        self._seen = np.zeros(2)
        self._start_size, self._start_residual, self._first_units = 0.0, 0.0, np.zeros(0)
        self._magnitudes, self._row_magnitudes = Memo(), Memo()

    def is_near(self, stage: Stage, at: Iterate) -> bool:
        """A cheap test for whether a point is worth measuring."""
        if at.gap > WIDE_GAP:
            return False
        sizes, _ = self._sizes(stage, at.point, forceless=True)
        terms = largest(times(stage.last_jacobian, sizes * probe(sizes.size))) + largest(at.value)
        error = max(largest(at.force), at.gap / (largest(sizes) or 1.0))
        return error <= PROMISING * _share(stage) * terms

    def measure(self, stage: Stage, pair: Iterate) -> tuple[float, bool]:
        """The residual over what is allowed, and whether it looks small in the user's units too."""
        jacobian, share, weights = stage.last_jacobian, _share(stage), stage.scaling.weights
        primal, point = stage.lifted.primal, pair.point
        linear = times(jacobian, point)
        offset = pair.value - linear
        x = point * stage.lifted.in_x
        forces = (np.abs(offset) + np.abs(times(jacobian, x) if primal < x.size else linear))[
            :primal
        ]
        idle = (forces <= ROUNDINGS * EPS * np.abs(linear[:primal])) & (primal < point.size)
        forceless = bool(idle.all())
        sizes, vanishing = self._sizes(stage, point, forceless)
        terms = self._terms(stage, pair, sizes, idle)
        rounding = ROUNDINGS * stage.lifted.model.operator.rounding * terms
        constant = max(largest(offset), largest(terms) * largest(vanishing) / (largest(sizes) or 1))
        allowed = np.minimum(share * terms, self._beside_constant(stage, pair, constant, rounding))
        excess = largest(pair.force / (allowed + 1e-300))
        # Huge multipliers make tiny violations matter, so their bill must be small beside xᵀF(x).
        prices = np.abs(point[primal:])
        if not forceless and (bill := float(prices @ np.abs(pair.force[primal:]))):
            budget = LEEWAY * share * sizes[:primal] @ forces + prices @ rounding[primal:]
            excess = max(excess, float(bill / budget))
        plain = largest((np.abs(linear) + np.abs(pair.value)) / weights)
        small = max(share * min(plain, self._start_residual), ROUNDINGS * EPS * plain)
        return excess, largest(pair.force / weights) <= small

    def _beside_constant(
        self, stage: Stage, pair: Iterate, constant: float, rounding: Vector
    ) -> Vector:
        """The residual that is small beside the constant term, or that rounding excuses."""
        allowed = _share(stage) * constant
        growth = largest(pair.point * stage.scaling.units) / (self._start_size or 1e-300)
        return allowed + np.minimum(
            rounding, np.maximum(EXCUSE * allowed, rounding / max(growth, 1))
        )

    def _sizes(self, stage: Stage, point: Vector, forceless: bool) -> tuple[Vector, Vector]:
        """The size that counts for each unknown, and the part of it that counts if all vanish.

        Multipliers have that part only where F is zero, and so gives them no scale.
        """
        units, primal, region = stage.scaling.units, stage.lifted.primal, stage.region
        if not self._first_units.size:
            start = stage.unscaled(stage.start)
            self._start_size, self._start_residual = largest(start.point), start.residual
            self._first_units = units
        own = np.abs(point)
        floors, vanishing = np.empty((2, own.size))
        for kind, block in enumerate((slice(primal), slice(primal, None))):
            self._seen[kind] = max(self._seen[kind], min(largest(own[block] * units[block]), 1.0))
            known = np.minimum(self._seen[kind], self._first_units[block]) * (forceless or not kind)
            vanishing[block] = VANISHING * known / units[block]
            floors[block] = _floor(own[block], units[block])
        floors += vanishing
        floors[(point == region.lower) | (point == region.upper)] *= ROUNDING_LEVEL
        return region.level(own + floors), vanishing

    def _terms(self, stage: Stage, pair: Iterate, sizes: Vector, idle: Mask) -> Vector:
        """The size of the terms in each entry of the operator. F is zero where ``idle``."""
        jacobian, primal = stage.last_jacobian, stage.lifted.primal
        if stage.affine and not is_matrix_free(jacobian):
            slopes = times(self._magnitudes.get(lambda: magnitudes(jacobian), jacobian), sizes)
        else:
            slopes = _measured_slopes(stage, pair, sizes)
        terms = self._capped(stage, pair, slopes) + np.abs(pair.value)
        if primal < terms.size:  # a variable may feel nothing but multipliers that vanish
            terms[:primal] += _floor(terms[:primal], 1 / stage.scaling.weights[:primal])
        # A cone at its apex and a variable with no operator have no scale of their own.
        loose, weights = np.append(idle, np.zeros(terms.size - primal, bool)), stage.scaling.weights
        for cone in stage.region.cones:
            loose[cone.indices] = True
        for block in (slice(primal), slice(primal, None)) if loose.any() else ():
            own, factors = terms[block], weights[block]
            size = np.minimum(largest(own), largest(own / factors) * factors)
            terms[block] = np.maximum(own, MINOR * size * loose[block])
        return stage.region.level(terms)

    def _capped(self, stage: Stage, pair: Iterate, slopes: Vector) -> Vector:
        """The slopes, less what a huge coefficient on a vanishing unknown would excuse."""
        coupling = stage.lifted.layout.coupling
        if coupling is None:
            return slopes
        rows, size = slice(stage.lifted.primal, coupling.shape[0]), coupling.shape[0]
        entries = self._row_magnitudes.get(lambda: magnitudes(coupling), coupling)
        own = (entries @ np.abs(pair.point * stage.scaling.units)[:size])[rows]
        limit = np.maximum(
            LEEWAY * (own + 1) * stage.scaling.weights[rows], ROUNDING_LEVEL * slopes[rows]
        )
        slopes[rows] = np.minimum(slopes[rows], limit)
        return slopes


def _floor(sizes: Vector, units: Vector) -> Vector:
    """The size that stands in for zero among these.

    It is the smaller of the scaled and the user's view, so that poor units cannot loosen it.
    """
    levels = []
    for view in (sizes, sizes * units):
        ordered = np.sort(view[view > 0]) if view.any() else np.zeros(1)
        levels.append(max(NEGLIGIBLE * ordered[-1], MINOR * ordered[(ordered.size - 1) // 2]))
    return np.minimum(levels[0], levels[1] / units)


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
