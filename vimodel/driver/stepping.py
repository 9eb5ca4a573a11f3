"""Following a generator of points: the history, the limits, and the same verdict as for any point.

Until a point is near an answer, this takes no Jacobian.
"""

import math
from collections.abc import Iterator

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.face import RESTART
from vimodel_backends.linalg.matrices import Vector, is_matrix_free

from ..diagnosis.messages import Unsolved, Verdict
from ..methods.points import OwnMethod, PointMethod
from ..polish.algebra import LinearAlgebra
from ..polish.terms import FEWEST_DIGITS, ROUNDINGS
from ..reduction.lifting import Lifted
from ..result import Status
from ..verdict.accept import accept
from ..verdict.screening import NEAR, Patience
from .budget import End
from .loop import FARTHEST
from .own_problem import BackendSet, CountedField, PublicFace
from .run import Run
from .visits import Visit, Visitor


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
        stepping.note_lack_of_progress()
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
        self._visitor = Visitor(self._field, self._set)
        self._patience, self._steps, self._best_step = Patience(), 0, 0

    def follow(self) -> None:
        start = self._start()
        latest = self._visit(start, "start")
        points = self._points(start)
        while not self._is_over(latest):
            if (point := next(points, None)) is None:
                return self._end(latest, f"{self._method.name} ended after {self._steps} steps")
            self._steps += 1
            self._run.budget.solves += 1
            latest = self._visit(point, "step")
            if not (latest.residual < np.inf and latest.point @ latest.point < FARTHEST**2):
                return self._end(None, self._divergence(latest))
        return None

    def note_lack_of_progress(self) -> None:
        """More steps are poor advice if the second half of a run has gained nothing."""
        if self._run.end is End.ITERATION_LIMIT and 2 * self._best_step < self._steps:
            self._run.failure = Verdict(
                Status.ITERATION_LIMIT,
                f"Reached max_iter={self._steps}, and no point was better than that of step "
                f"{self._best_step}. The step size may be too long, or the method may not suit F.",
            )

    def price_best_point(self) -> None:
        """Give a best point that is no answer the multipliers of a projected step."""
        run, best = self._run, self._visitor.best
        if self._visitor.is_box or best is None or run.answers.best or not best.residual < np.inf:
            return
        if run.end is not End.INTERRUPTED and (pair := self._visitor.pair(best)):
            point = np.append(best.point, pair.point[best.point.size :])
            run.last_point = run.evaluator.pair(point, pair.normal)

    def conclude(self) -> None:
        """Leave the run its best point, and the name of any backend that has served."""
        run = self._run
        served = [self._set.backend, *(solver.backend for solver in self._solvers)]
        run.served_by = next(filter(None, served), "none")
        if not self._method.poses_subproblems:
            run.budget.plain_steps += self._steps
        if self._visitor.best and not run.last_point:
            run.last_point = self._visitor.bare_pair(self._visitor.best)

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
        run = self._run
        is_power_of_two = self._steps & (self._steps - 1) == 0
        needs_scale = run.options.tol is None or not self._visitor.is_box
        visit = self._visitor.visit(point, renews_scale=is_power_of_two and needs_scale)
        if visit is self._visitor.best:
            self._best_step = self._steps
        evaluations = self._field.calls
        if self._method.poses_subproblems:
            evaluations = run.budget.stats.operator_evaluations
        step_size = getattr(self._method, "step_size", None) or math.nan
        run.log.record_point(point, visit.residual, evaluations, step_size, kind, run.view)
        return visit

    def _is_over(self, latest: Visit) -> bool:
        run, tol = self._run, self._run.options.tol
        if tol is not None:
            is_near = latest.nearness <= tol
        else:
            share = max(NEAR, ROUNDINGS * self._lifted.model.operator.rounding)
            is_near = self._patience.is_due(latest.nearness, share * self._visitor.scale)
        if is_near:
            self._judge(latest)
        if not run.answers.is_final:
            run.end = run.budget.exhausted()
        return run.is_over

    def _judge(self, visit: Visit) -> None:
        run, evaluator = self._run, self._run.evaluator
        if (pair := self._visitor.pair(visit)) is None:
            return
        algebra = LinearAlgebra(run.work)
        if run.options.tol is None:
            if (jacobian := evaluator.jacobian(pair.point)) is None:
                return
            oracles = (cone for cone in self._lifted.region.cones if isinstance(cone, Oracle))
            is_wide = any(cone.indices.size > RESTART for cone in oracles)
            algebra = LinearAlgebra(run.work, not (is_wide or is_matrix_free(jacobian)))
        run.answers.keep(accept(evaluator, pair, algebra, run.options.tol))

    def _end(self, latest: Visit | None, cause: str) -> None:
        run, loosest = self._run, FEWEST_DIGITS * self._visitor.scale
        if latest and run.options.tol is None and latest.nearness <= loosest:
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
