"""Points near the central path, and Mehrotra's predictor-corrector step between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..cones import Barrier, Bounds, Scaling
from ..cones.base import SymmetricCone
from ..cones.nonsymmetric import SmoothBarrier
from ..contract import Subproblem
from ..errors import SubproblemError
from ..linalg.curvature import Curvature
from ..linalg.matrices import Vector, norm
from ..linalg.system import NewtonSystem
from ..region import Region

# How far towards the boundary a step may go. Cones need more room than bounds to stay centred,
# and the more so the shorter the step is.
BOUNDS_FRACTION = 0.995
CONES_FRACTIONS = 0.85, 0.98
# A step in cones that is shorter than this gives way to one that mainly centres.
JAMMED = 0.2
# Newton systems are solved to the first share of what the step has to remove, and at worst to
# the second.
ENOUGH, TOLERABLE = 1e-4, 0.1
# Gondzio's correctors aim at complementarity products within this factor of the target.
SPREAD = 5.0
# There are at most so many, each tried with these weights (Colombo and Gondzio, 2008). They stop
# at this step length, or when one lengthens the step by less than this factor.
CORRECTORS, WEIGHTS, LONG_ENOUGH, USEFUL_GAIN = 6, (1.0, 0.6, 0.3), 0.9, 1.02


@dataclass(frozen=True)
class PathPoint:
    """A point with the slack and the dual of each barrier, or a step between two such.

    Slacks are carried, not recomputed: near a bound they are below the point's own rounding.
    """

    point: Vector
    slacks: list[Vector]
    duals: list[Vector]

    def moved(self, step: "PathPoint", length: float) -> "PathPoint":
        """This point plus ``length`` times the step."""
        return PathPoint(
            self.point + length * step.point,
            [old + length * new for old, new in zip(self.slacks, step.slacks, strict=True)],
            [old + length * new for old, new in zip(self.duals, step.duals, strict=True)],
        )

    def gap(self) -> float:
        """The total complementarity ⟨slack, dual⟩."""
        return sum(float((s * d).sum()) for s, d in zip(self.slacks, self.duals, strict=True))


class CentralPath:
    """The barriers of a region; the first is that of its bounds."""

    def __init__(self, region: Region, system: NewtonSystem) -> None:
        self.region, self.system = region, system
        self.bounds = Bounds(region.lower, region.upper)
        self.cones = [
            cone if isinstance(cone, SymmetricCone) else SmoothBarrier(cone)
            for cone in region.cones
        ]
        self.barriers: list[Barrier] = [self.bounds, *self.cones]
        self.degree = sum(float(np.square(barrier.identity()).sum()) for barrier in self.barriers)
        self.fixed = region.lower == region.upper

    def normal(self, at: PathPoint, value: Vector) -> Vector:
        """The ε-normal of a path point. A fixed unknown's normal cancels ``value``."""
        return -np.where(self.fixed, value, self._scatter(at.duals))

    def flat_curvature(self) -> Curvature:
        """The curvature that only freezes the fixed unknowns."""
        return Curvature(np.where(self.fixed, np.inf, 0.0))

    def advance(
        self, subproblem: Subproblem, at: PathPoint, value: Vector, least_target: float
    ) -> tuple[PathPoint, float]:
        """One predictor-corrector step from ``at``, where the operator is ``value``.

        Returns the direction and its length. Complementarity aims no lower than ``least_target``.
        """
        try:
            triples = zip(self.barriers, at.slacks, at.duals, strict=True)
            scalings = [barrier.scaling(slack, dual) for barrier, slack, dual in triples]
            curvature = self.flat_curvature()
            for scaling in scalings:
                scaling.add_to(curvature)
            self.system.factor(subproblem.jacobian, 1 / subproblem.step_size, curvature)
            return self._predict_and_correct(at, value, scalings, least_target)
        except np.linalg.LinAlgError as error:
            raise SubproblemError("the barrier point reached a cone's boundary") from error

    def _predict_and_correct(
        self, at: PathPoint, value: Vector, scalings: list[Scaling], least_target: float
    ) -> tuple[PathPoint, float]:
        residual = value + self.normal(at, value)
        gap = at.gap()
        if not gap > 0:
            raise SubproblemError("the barrier point reached the boundary")
        size = max(norm(residual), gap / (1 + norm(at.point)))

        def direction(pulls: list[Vector]) -> PathPoint:
            step = self.system.solve(
                self._scatter(pulls) - residual, ENOUGH * size, TOLERABLE * size
            )
            slacks = [barrier.gather(step) for barrier in self.barriers]
            parts = zip(pulls, scalings, slacks, strict=True)
            return PathPoint(step, slacks, [pull - d.apply(slack) for pull, d, slack in parts])

        predictor = direction([-dual for dual in at.duals])
        reach = min(self._longest_step(at, predictor), 1.0)
        centring = (max(at.moved(predictor, reach).gap(), 0.0) / gap) ** 3
        target = min(max(centring * gap / self.degree, least_target), gap / self.degree)
        # After a short predictor its second-order term is mostly noise, and would mislead.
        trust = min(1.0, 10 * reach) ** 2
        parts = zip(scalings, predictor.slacks, predictor.duals, strict=True)
        pulls = [scaling.pull(target, trust * slack, dual) for scaling, slack, dual in parts]
        step, length = self._recentred(at, direction(pulls), scalings, target, direction)
        if self.cones and length < JAMMED:  # too far off centre for the corrector to be of use
            level = max(target, gap / self.degree / 2)
            parts = zip(scalings, predictor.slacks, predictor.duals, strict=True)
            centred = direction(
                [scaling.pull(level, 0 * slack, 0 * dual) for scaling, slack, dual in parts]
            )
            if (longer := self._longest_step(at, centred)) > length:
                step, length = centred, longer
        low, high = CONES_FRACTIONS
        fraction = low + (high - low) * min(length, 1.0) if self.cones else BOUNDS_FRACTION
        length = min(length * fraction, 1.0)
        if not (length > 0 and np.isfinite(step.gap())):
            raise SubproblemError("the barrier point can move no further")
        return step, length

    def _recentred(
        self,
        at: PathPoint,
        step: PathPoint,
        scalings: list[Scaling],
        target: float,
        direction: Callable[[list[Vector]], PathPoint],
    ) -> tuple[PathPoint, float]:
        """Lengthen a step by pulling in the bounds whose products would stray on a longer one."""
        length = self._longest_step(at, step)
        for _ in range(CORRECTORS if at.slacks[0].size and not self.system.iterates else 0):
            if length >= LONG_ENOUGH:
                break
            ahead = at.moved(step, min(1.5 * length + 0.1, 1.0))
            products = ahead.slacks[0] * ahead.duals[0]
            wanted = np.clip(products, target / SPREAD, target * SPREAD) - products
            parts = zip(scalings, step.slacks, step.duals, strict=True)
            pulls = [dual + scaling.apply(slack) for scaling, slack, dual in parts]
            pulls[0] += np.maximum(wanted, -target * SPREAD) / at.slacks[0]
            change = direction(pulls).moved(step, -1.0)
            best, needed = step, USEFUL_GAIN * length
            for trial in (step.moved(change, weight) for weight in WEIGHTS):
                if (longer := self._longest_step(at, trial, needed)) > needed:
                    best, length, needed = trial, longer, longer
            if best is step:
                break
            step = best
        return step, length

    def _scatter(self, parts: list[Vector]) -> Vector:
        total = np.zeros(self.region.size)
        for barrier, part in zip(self.barriers, parts, strict=True):
            barrier.scatter(part, total)
        return total

    def _longest_step(self, at: PathPoint, step: PathPoint, needed: float = 0.0) -> float:
        """The search ends as soon as the step is known to be shorter than ``needed``."""
        length, sides = math.inf, ((False, at.slacks, step.slacks), (True, at.duals, step.duals))
        for k, barrier in enumerate(self.barriers):
            for dual, values, changes in sides:
                length = min(barrier.longest_step(values[k], changes[k], dual, length), length)
                if length < needed:
                    return length
        return length
