"""Following a generator of points: the history, the limits, and the same verdict as for any point.

Until a point is near an answer, this takes no Jacobian.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.face import RESTART
from vimodel_backends.linalg.matrices import Vector, is_matrix_free, norm, probe

from ..diagnosis.messages import Unsolved, Verdict
from ..methods.points import OwnMethod, PointMethod
from ..polish.algebra import LinearAlgebra
from ..polish.terms import FEWEST_DIGITS, ROUNDINGS
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..result import Status
from ..verdict.accept import accept
from ..verdict.screening import NEAR, Patience
from .budget import End
from .loop import FARTHEST
from .own_problem import BackendSet, CountedField, PublicFace
from .run import Run


class Visit(NamedTuple):
    """The nearest point of the set to an iterate, with its value and its residual."""

    point: Vector
    value: Vector
    residual: float


def generates_points(run: Run) -> bool:
    return isinstance(run.options.method, PointMethod)


def follow_points(run: Run) -> None:
    """Take the method's points until one is an answer, or it ends, or a limit is reached."""
    lifted = run.evaluator.lifted
    if lifted.model.projected:
        run.evaluator = run.evaluator.fresh(Lifted(lifted.model.projected()))
    stepping = _Stepping(run)
    try:
        stepping.follow()
        stepping.price_best_point()
    except Unsolved as error:
        is_proof = error.status is Status.INFEASIBLE
        message = str(error) if is_proof else f"A subproblem of the method ended as {error.status}."
        run.failure = Verdict(Status.INFEASIBLE if is_proof else Status.STALLED, message)
    finally:
        stepping.conclude()


class _Stepping:
    def __init__(self, run: Run) -> None:
        assert run.auxiliary is not None and isinstance(run.options.method, PointMethod)
        self._run, self._method, self._lifted = run, run.options.method, run.evaluator.lifted
        self._solvers = solvers = run.auxiliary.solver(), run.auxiliary.solver()
        self._field = CountedField(run.evaluator)
        self._set = BackendSet(run.evaluator, run.options.backend, *solvers)
        region = self._lifted.region
        self._is_box = self._lifted.size == self._lifted.primal and not region.cones
        self._has_bounds = (region.lower > -np.inf).any(), (region.upper < np.inf).any()
        self._patience, self._steps = Patience(), 0
        self._terms = self._most_terms = 0.0
        self._step_size = 1.0
        self._best: Visit | None = None

    def follow(self) -> None:
        run = self._run
        start = self._start()
        latest = self._visit(start, "start")
        points = self._points(start)
        while not self._is_over(latest):
            if (point := next(points, None)) is None:
                return self._end(latest, f"{self._method.name} ended after {self._steps} steps")
            self._steps += 1
            run.budget.solves += 1
            latest = self._visit(point, "step")
            if not (latest.residual < np.inf and latest.point @ latest.point < FARTHEST**2):
                return self._end(None, self._divergence(latest))
        return None

    def price_best_point(self) -> None:
        """Give a best point that is no answer the multipliers of a projected step."""
        run, best = self._run, self._best
        if self._is_box or best is None or run.answers.best or not best.residual < np.inf:
            return
        if run.end is not End.INTERRUPTED and (pair := self._pair(best)):
            point = np.append(best.point, pair.point[best.point.size :])
            run.last_point = run.evaluator.pair(point, pair.normal)

    def conclude(self) -> None:
        """Leave the run its best point, and the name of any backend that has served."""
        run = self._run
        served = [self._set.backend, *(solver.backend for solver in self._solvers)]
        run.served_by = next(filter(None, served), "none")
        if not self._method.poses_subproblems:
            run.budget.plain_steps += self._steps
        if self._best and not run.last_point:
            run.last_point = self._bare_pair(self._best.point, self._best.value)

    def _start(self) -> Vector:
        """The start, projected. Only if F is not finite there is another one sought."""
        start = self._set.project(self._lifted.model.start)
        if np.isfinite(self._field.watched(start)).all():
            return start
        finite = self._run.evaluator.finite_start(self._lifted.start(), ())[0]
        return self._set.project(finite[: start.size])

    def _points(self, start: Vector) -> Iterator[Vector]:
        if not isinstance(self._method, OwnMethod):
            return self._method.points(self._field, self._set, start)
        face, name = PublicFace(self._field, self._set, self._run.view), self._method.name
        points = self._method.points(face.operator, face.set, face.shaped(start))
        return (face.flat(point, f"A point of {name}") for point in points)

    def _visit(self, point: Vector, kind: str) -> Visit:
        run, inside = self._run, point
        if point is not self._set.last and not np.array_equal(point, self._set.last):
            nearest = self._set.projector(point)
            inside = point if np.array_equal(nearest, point) else nearest
        is_finite = inside is self._set.last or np.isfinite(inside).all()
        value = self._field.watched(inside) if is_finite else inside * np.nan
        is_power_of_two = self._steps & (self._steps - 1) == 0
        if is_power_of_two and not (self._is_box and run.options.tol is not None):
            self._measure(inside, value)
        visit = Visit(inside, value, self._residual(inside, value))
        if self._best is None or visit.residual <= self._best.residual:
            self._best = visit
        evaluations = self._field.calls
        if self._method.poses_subproblems:
            evaluations = run.budget.stats.operator_evaluations
        step_size = getattr(self._method, "step_size", None) or math.nan
        run.log.record_point(point, visit.residual, evaluations, step_size, kind, run.view)
        return visit

    def _measure(self, point: Vector, value: Vector) -> None:
        """The size of F's terms, from one more value nearby. A point at zero has the size 1."""
        size = norm(point) or 1.0
        way = (np.abs(point) if point.any() else 1.0) * probe(point.size)
        padded = np.append(point + NEAR * way, np.zeros(self._lifted.size - point.size))
        beside = self._lifted.region.project(padded)
        distance = norm(beside[: point.size] - point)
        change = norm(self._field.evaluated(beside[: point.size]) - value) if distance else 0.0
        terms = norm(value) + change * size / (distance or 1.0)
        if 0 < terms < np.inf:
            self._terms, self._most_terms = terms, max(terms, self._most_terms)
            self._step_size = size / terms

    def _residual(self, point: Vector, value: Vector) -> float:
        """On a box the least ‖F + ν‖. On any other set, a projected step over its step size."""
        if not self._is_box:
            return (
                norm(point - self._set.projector(point - self._step_size * value)) / self._step_size
            )
        region, (has_lower, has_upper) = self._lifted.region, self._has_bounds
        is_free = (point > region.lower) | (value < 0) if has_lower else True
        if has_upper:
            is_free = is_free & ((point < region.upper) | (value > 0))
        force = value * is_free
        return math.sqrt(force @ force)

    def _is_over(self, latest: Visit) -> bool:
        run, tol = self._run, self._run.options.tol
        if tol is not None:
            is_near = latest.residual <= tol
        else:
            share = max(NEAR, ROUNDINGS * self._lifted.model.operator.rounding)
            is_near = self._patience.is_due(latest.residual, share * self._scale)
        if is_near:
            self._judge(latest)
        if not run.answers.is_final:
            run.end = run.budget.exhausted()
        return run.is_over

    @property
    def _scale(self) -> float:
        """No residual is small beside zero, so terms that vanish are measured by earlier ones."""
        return max(self._terms, NEAR * self._most_terms)

    def _judge(self, visit: Visit) -> None:
        run, evaluator = self._run, self._run.evaluator
        if (pair := self._pair(visit)) is None:
            return
        algebra = LinearAlgebra(run.work)
        if run.options.tol is None:
            if (jacobian := evaluator.jacobian(pair.point)) is None:
                return
            oracles = (cone for cone in self._lifted.region.cones if isinstance(cone, Oracle))
            is_wide = any(cone.indices.size > RESTART for cone in oracles)
            algebra = LinearAlgebra(run.work, not (is_wide or is_matrix_free(jacobian)))
        run.answers.keep(accept(evaluator, pair, algebra, run.options.tol))

    def _pair(self, visit: Visit) -> Iterate | None:
        """Beyond a box, the multipliers and the normal are those of a projected step."""
        if self._is_box:
            return self._bare_pair(visit.point, visit.value)
        step_size, in_x = self._step_size, self._lifted.in_x
        found = self._set.projector.pair(visit.point - step_size * visit.value)
        point = np.where(in_x, found.point, found.point / step_size)
        return self._run.evaluator.pair(
            point, np.where(in_x, found.normal / step_size, found.normal)
        )

    def _bare_pair(self, point: Vector, value: Vector) -> Iterate:
        """A point with no multipliers."""
        lifted = self._lifted
        point = np.append(point, np.zeros(lifted.size - lifted.primal))
        value = np.append(value, lifted.constraint_value(point)[lifted.primal :])
        return Iterate(point, value, lifted.region.best_normal(point, value, np.zeros_like(point)))

    def _end(self, latest: Visit | None, cause: str) -> None:
        run = self._run
        if latest and run.options.tol is None and latest.residual <= FEWEST_DIGITS * self._scale:
            self._judge(latest)
        run.answers.settle()
        run.end = End.STALLED
        if not run.answers.best:
            message = f"The method {cause}, without an answer. {run.answers.fault}".strip()
            run.failure = Verdict(Status.STALLED, message)

    def _divergence(self, latest: Visit) -> str:
        is_finite = np.isfinite(latest.point).all() and np.abs(latest.point).max() < FARTHEST**0.5
        what = "reached a point where F is not finite" if is_finite else "diverged"
        return f"{self._method.name} {what} at step {self._steps}"
