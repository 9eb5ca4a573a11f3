"""A barrier method with a penalty on the pairs' products (Leyffer, López-Calva and Nocedal, 2006).

The equations enter through an augmented Lagrangian (Armand and Omheni, 2017). So they may be
redundant or leave no interior, and a line search needs no restoration phase.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vimodel_backends.cones.bounds import Bounds
from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import EPS, Vector, largest

from .newton import KktMatrix, Solve
from .program import Slopes, Standard

# The barrier's weight ends at the first. An equation gives way by the second share of it.
LEAST_BARRIER, GIVE = 1e-8, 0.1
# A weight gets at most so many steps, and a run so many in all.
STEPS_EACH, STEPS = 30, 300
MOST_PENALTY = 1e7
# The Hessian is always shifted by the first, and by at least the second once it is not convex.
LEAST_SHIFT, FIRST_SHIFT = 1e-9, 1e-4
# Without this share of the barrier, as a slope, it would push unknowns along rays for ever.
DAMPING = 1e-2
# A step is at most so many times the point's size. A point beyond the second has diverged.
LONGEST, FARTHEST = 10.0, 1e10
HALVINGS, ARMIJO = 25, 1e-4


class Near(NamedTuple):
    """A point near a minimum, its equations' multipliers, and the bounds' force on each entry."""

    point: Vector
    multipliers: Vector
    pressure: Vector


class Barrier:
    """One run over a box. With no ``penalty``, that box must settle the pairs."""

    def __init__(
        self,
        program: Standard,
        matrix: KktMatrix,
        box: tuple[Vector, Vector],
        weight: float,
        penalty: float,
        tick: Callable[[], object],
    ) -> None:
        self._program, self._matrix, self._tick = program, matrix, tick
        self._box, self._bounds, self._held = box, Bounds(*box), box[0] == box[1]
        self._weight, self._penalty, self._shift = weight, penalty, 0.0
        self._is_one_sided = np.isinf(box[1] - box[0])[self._bounds.indices]

    def run(self, start: Vector) -> Near:
        """It raises ``SubproblemError`` if the functions are not finite near the start."""
        self._begin(start)
        origin, taken = self._point, 0
        for _ in range(STEPS):
            self._tick()
            slopes = self._program.slopes(self._point)
            is_centred = self._error(slopes) <= 10 * self._weight
            if is_centred or taken >= STEPS_EACH:
                if not self._tighten():
                    break
                taken = 0
            taken = taken + 1 if self._step(slopes) else STEPS_EACH
            if (
                largest(self._point) > FARTHEST**0.4 * (1 + largest(origin))
                and self._misses_pairs()
            ):
                self._penalty *= 100  # with too little, the relaxed problem has no minimum
                self._begin(origin)
            elif largest(self._point) > FARTHEST:
                break
        return Near(self._point, self._multipliers, self._spread(self._duals))

    def _begin(self, start: Vector) -> None:
        lower, upper = self._box
        room = np.minimum(0.3 * self._weight**0.5, (upper - lower) / 4)
        self._point = np.clip(start, lower + room, upper - room)
        self._duals = self._weight / self._bounds.slack(self._point)
        self._multipliers = self._estimates = np.zeros(self._program.count)
        self._cost, self._residuals = self._program.values(self._point)
        if not np.isfinite(self._cost + self._residuals.sum()):
            raise SubproblemError("the functions are not finite at the start")

    def _tighten(self) -> bool:
        """Raise the penalty, or else lower the barrier. Say whether there is more to do."""
        self._estimates = self._multipliers
        if self._misses_pairs():
            self._penalty *= 10
        elif self._weight <= LEAST_BARRIER:
            return False
        else:
            self._weight = max(min(self._weight / 5, self._weight**1.4), LEAST_BARRIER)
        return True

    def _misses_pairs(self) -> bool:
        nearer = self._program.pairs.distances(self._point).min(0)
        return 0 < self._penalty < MOST_PENALTY and largest(nearer) > self._weight**0.4

    def _spread(self, forces: Vector) -> Vector:
        """Forces of the bounds, as one on each entry."""
        bounds = self._bounds
        return np.bincount(bounds.indices, bounds.signs * forces, self._point.size).astype(float)

    def _gradient(self, slopes: Slopes) -> Vector:
        """That of the cost, the penalty and the damping."""
        pairs, size = self._program.pairs, self._point.size
        pulls = self._penalty * pairs.signs * pairs.distances(self._point)[::-1]
        damping = self._spread(DAMPING * self._weight * self._is_one_sided)
        return slopes.gradient + np.bincount(pairs.entries.ravel(), pulls.ravel(), size) + damping

    def _error(self, slopes: Slopes) -> float:
        """That of the conditions for the present weight and penalty."""
        jacobian, multipliers = slopes.jacobian, self._multipliers
        weights = jacobian.data * multipliers.repeat(np.diff(jacobian.indptr))
        force = self._gradient(slopes) + np.bincount(jacobian.indices, weights, self._point.size)
        force = (force - self._spread(self._duals))[~self._held]
        give = self._residuals + GIVE * self._weight * (self._estimates - multipliers)
        centring = self._bounds.slack(self._point) * self._duals - self._weight
        scale = max(1.0, largest(multipliers) / 100)
        return max(largest(force) / scale, largest(give), largest(centring))

    def _merit(self, point: Vector, cost: float, residuals: Vector) -> float:
        slack, weight = self._bounds.slack(point), self._weight
        products = self._penalty * self._program.pairs.distances(point).prod(0).sum()
        barrier = weight * (DAMPING * slack @ self._is_one_sided - np.log(slack).sum())
        return (
            cost
            + products
            + barrier
            + residuals @ (self._estimates + residuals / (2 * GIVE * weight))
        )

    def _factorised(self, slopes: Slopes, slack: Vector) -> Solve:
        program, size = self._program, self._point.size
        stiffness = np.bincount(self._bounds.indices, self._duals / slack, size)
        diagonal = np.append(stiffness, np.full(program.count, -GIVE * self._weight))
        curvatures = program.curvatures(self._point, self._multipliers)
        products = self._penalty * program.pairs.signs.prod(0)
        self._matrix.load(curvatures, products, slopes.jacobian, diagonal, self._held)
        shift = self._shift / 4 if self._shift > LEAST_SHIFT * 100 else 0.0
        if shift and (solve := self._matrix.if_convex(LEAST_SHIFT)):
            return solve
        while (solve := self._matrix.if_convex(max(shift, LEAST_SHIFT))) is None:
            if (shift := 6 * shift or FIRST_SHIFT) > FARTHEST**2:
                raise SubproblemError("the Hessian cannot be made convex")
        self._shift = shift
        return solve

    def _step(self, slopes: Slopes) -> bool:
        """Say whether a step could lower the merit."""
        point, bounds, give = self._point, self._bounds, GIVE * self._weight
        slack = bounds.slack(point)
        solve, gradient = self._factorised(slopes, slack), self._gradient(slopes)
        gradient = np.where(self._held, 0.0, gradient - self._spread(self._weight / slack))
        found = solve(-np.append(gradient, self._residuals + give * self._estimates))
        step, multipliers = found[: point.size], found[point.size :]
        change = slopes.jacobian @ step
        slope = gradient @ step + (self._estimates + self._residuals / give) @ change
        rates = bounds.signs * step[bounds.indices]
        length = min(
            self._longest(slack, rates), LONGEST * (1 + largest(point)) / (largest(step) + EPS)
        )
        if not (length := self._searched(solve, step, change, slope, length)):
            return False
        dual_step = (self._weight - self._duals * (slack + rates)) / slack
        duals = self._duals + self._longest(self._duals, dual_step) * dual_step
        central = self._weight / bounds.slack(self._point)
        self._duals = np.clip(duals, central / FARTHEST, central * FARTHEST)
        self._multipliers = self._multipliers + length * (multipliers - self._multipliers)
        return True

    def _longest(self, positive: Vector, rates: Vector) -> float:
        """The share of a step that keeps some numbers positive."""
        share = max(0.99, 1 - self._weight)
        return float(share / np.max(-rates / positive, initial=share))

    def _searched(
        self, solve: Solve, step: Vector, change: Vector, slope: float, length: float
    ) -> float:
        """Move, and return the length or zero. A refused point gets second-order corrections."""
        start, residuals = self._point, self._residuals
        merit = self._merit(start, self._cost, residuals)
        for _ in range(HALVINGS):
            point = start + length * step
            for corrections_left in range(0 if self._program.is_affine else 2, -1, -1):
                cost, now = self._program.values(point)
                allowed = merit + ARMIJO * length * min(slope, 0.0) + 100 * EPS * abs(merit)
                if self._merit(point, cost, now) <= allowed:
                    self._point, self._cost, self._residuals = point, cost, now
                    return length
                if not (corrections_left and np.isfinite(now).all()):
                    break
                bend = now - residuals - length * change
                point = point + solve(np.append(0 * point, -bend))[: point.size]
            length /= 2
        return 0.0
