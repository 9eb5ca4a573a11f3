"""The order in which the causes of a failed run are looked for."""

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from ..options import DEFAULT_MAX_ITER, Options
from ..result import Status
from ..verdict import diagnosis, operator_faults
from ..verdict.diagnosis import Verdict
from ..verdict.membership import FALSE_PROJECTION, projections_hold
from .answers import Answers
from .monitor import Monitor
from .ray_search import RaySearch, Solve
from .stage import Stage


class Inquest:
    """Without ``solve`` it looks for no cause that needs solves of its own."""

    def __init__(self, options: Options, monitor: Monitor, solve: Solve | None) -> None:
        self._options, self._monitor = options, monitor
        self._search = RaySearch(solve) if solve else None
        self._searched = False

    def existence(self, stage: Stage) -> Verdict | None:
        """A proof that there is no answer: diverging multipliers, or else one search for a ray."""
        if (search := self._search) is None:
            return None
        ray = None
        for at in list(self._monitor.recent)[-2:]:
            ray = search.from_multipliers(stage, at) if ray is None else ray
        if ray is None and not self._searched:
            self._searched = True
            ray = search.contradiction(stage)
            ray = search.affine_ray(stage) if ray is None and stage.affine else ray
        return None if ray is None else diagnosis.unbounded(stage.lifted, ray, "")

    def decrease(self, stage: Stage) -> tuple[Vector, str] | None:
        """Evidence that F is not monotone: what the run has seen, or else what a search finds."""
        monitor, points = self._monitor, [stage.best, stage.start, *self._monitor.recent]
        monitor.decrease = monitor.decrease or operator_faults.decreasing_direction(stage, points)
        return monitor.decrease

    def explain(self, stage: Stage, status: Status) -> Verdict:
        """The most specific verdict that the evidence supports."""
        options = self._options
        if status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return diagnosis.limit(status, options)
        exhausted = status is Status.ITERATION_LIMIT and options.max_iter >= DEFAULT_MAX_ITER
        fault = self._faulty_function(stage)
        unexplained = not fault and (status is Status.STALLED or exhausted)
        if unexplained and (verdict := self.existence(stage) or self._faulty_operator(stage)):
            return verdict
        if status is not Status.STALLED:
            return Verdict(status, f"{fault} {diagnosis.limit(status, options).message}".strip())
        return Verdict(status, fault or self._stall(stage))

    def _faulty_function(self, stage: Stage) -> str:
        suspected = self._monitor.answers.fault == FALSE_PROJECTION
        if suspected or not projections_hold(stage.region, stage.best):
            return FALSE_PROJECTION
        for at in (stage.best, stage.start) if stage.lifted.model.has_user_derivatives else ():
            if (row := operator_faults.wrong_jacobian_row(stage, at)) is not None:
                return (
                    "The Jacobian looks wrong: it disagrees with finite differences, most in the "
                    f"row of {stage.lifted.name(row)}. Correct jac, or leave it out."
                )
        return ""

    def _faulty_operator(self, stage: Stage) -> Verdict | None:
        evidence = self.decrease(stage)
        if evidence and operator_faults.beyond_rounding(stage, evidence[0]):
            return diagnosis.not_monotone(
                stage.lifted, evidence[0] / stage.scaling.units, evidence[1]
            )
        last = self._monitor.recent[-1]
        if not self._search or (ray := self._search.curved_ray(stage, last)) is None:
            return None
        return diagnosis.unbounded(stage.lifted, ray, ", provided that F is monotone")

    def _stall(self, stage: Stage) -> str:
        if (tol := self._options.tol) is not None:
            (answers := Answers(None)).examine(stage, stage.best, last_chance=True)
            if found := answers.held:
                return (
                    f"The residual stopped at {stage.unscaled(stage.best).residual:.1e}, where the "
                    f"point is right to about {diagnosis.digits(found.share)} digits. "
                    f"Raise tol={tol:g}, or leave it out."
                )
        if fault := self._monitor.answers.fault:
            return fault
        if self._search and (ray := self._search.unproved) is not None:
            return diagnosis.suspicion(stage.lifted, ray)
        if trouble := stage.evaluator.trouble:
            return (
                f"Steps kept reaching points where {trouble}. Add bounds that keep the operator "
                "finite, or start elsewhere."
            )
        if stage.failure:
            return f"The backend failed on a subproblem: {stage.failure}. Try another backend."
        misfit = np.abs(stage.best.force)
        return (
            "The residual stopped falling, and is largest for "
            f"{stage.lifted.name(int(np.argmax(misfit)))}. The operator may be noisy or not "
            "smooth, or the solution may lie at infinity. If this residual is good enough, pass it "
            "as tol."
        )
