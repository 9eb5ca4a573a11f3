"""One run on a lifted problem: start, dispatch, scale, iterate, and certify or diagnose."""

import math

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.errors import OutOfTime
from vimodel_backends.linalg.matrices import Vector, is_matrix_free
from vimodel_backends.work import Work

from ..iterate import Iterate
from ..options import Options
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.scaling import Scaling
from ..reduction.units import face_units, units_at
from ..result import Status
from ..verdict.certificate import AMPLE
from ..verdict.diagnosis import Verdict, contradiction, limit, solved
from ..verdict.membership import FALSE_PROJECTION
from . import dispatch, opening
from .dispatch import describe
from .inquest import Inquest
from .inside import starts_inside
from .monitor import Monitor
from .ray_search import Solve
from .rescue import Rescue
from .stage import Stage

# A run keeps its units once so many stages have not halved the residual in the user's units. So
# either the changes end, and the method's guarantees hold, or that residual goes to zero.
FRUITLESS_STAGES = 3


class Run:
    """A run has a stage for each set of units. ``auxiliary`` solves the diagnosis's problems."""

    stage: Stage

    def __init__(
        self,
        evaluator: Evaluator,
        options: Options,
        work: Work,
        monitor: Monitor,
        auxiliary: Solve | None,
    ) -> None:
        self.evaluator = evaluator
        self.backend = dispatch.choose(Structure(evaluator.lifted.region), options.backend)
        self._options, self._work, self._monitor = options, work, monitor
        self._auxiliary = auxiliary
        convex = not evaluator.lifted.model.irregular  # or else a ray proves nothing
        self._inquest = Inquest(options, monitor, auxiliary if convex else None)
        self._stage_ends: list[Iterate] = []
        self._reach: Vector | float = 0.0

    def execute(
        self, warm: Iterate | None = None, scaling: Scaling | None = None
    ) -> tuple[Verdict, Iterate]:
        """The verdict, and the answer or the best point. A ``warm`` pair solved a near problem."""
        if conflict := self.evaluator.lifted.conflict:
            return contradiction(conflict), self._best_known()
        verdict, last, answers = None, None, self._monitor.answers
        try:
            try:
                self._prepare(warm, scaling)
                verdict = self._iterate()
            except OutOfTime:
                verdict = limit(Status.TIME_LIMIT, self._options)
            if not answers.held and hasattr(self, "stage"):
                last = self.stage.best_pair()
        except KeyboardInterrupt:
            return limit(Status.INTERRUPTED, self._options), self._best_known()
        if answers.held:
            return solved(answers.held), answers.held.pair
        assert verdict is not None
        pairs = [last or self._best_known(), *self._stage_ends]
        return verdict, min(pairs, key=lambda pair: pair.residual)

    def _prepare(self, warm: Iterate | None, scaling: Scaling | None) -> None:
        """Find a start, settle the backend and the units, and set up the first stage."""
        lifted = self.evaluator.lifted
        if lifted.model.projected and "projection" in self.backend.kinds:
            lifted = Lifted(lifted.model.projected())
            self.evaluator = self.evaluator.fresh(lifted)
        if warm and warm.point.size != lifted.size:  # it has the multipliers of another lifting
            warm = scaling = None
        point = warm.point if warm else lifted.start()
        inside = starts_inside(lifted, point, self._auxiliary) if self._auxiliary else ()
        point, value = self.evaluator.finite_start(point, inside)
        jacobian = self.evaluator.jacobian(point)
        if is_matrix_free(jacobian):
            structure = Structure(lifted.region, matrix_free=True)
            self.backend = dispatch.choose(structure, self._options.backend)
            if lifted.model.projected and "projection" in self.backend.kinds:
                return self._prepare(warm, scaling)
        if self._options.verbose and not self._monitor.history:
            print(describe(lifted, jacobian, self._options))
        normal = lifted.region.pair(point, warm.normal)[1] if warm else np.zeros_like(point)
        start = Iterate(point, value, normal)
        if not self._options.method.adapts:
            scaling = Scaling.identity(lifted.size)
        scaling = scaling or units_at(self.evaluator, start, local=False)
        return self._enter(scaling, start, warm is not None)

    def _enter(self, scaling: Scaling, start: Iterate, warm: bool = False) -> None:
        self._reach = np.maximum(self._reach, scaling.units)
        self.stage = self._stage_at(scaling, start, warm)

    def _stage_at(self, scaling: Scaling, start: Iterate, warm: bool = False) -> Stage:
        reach = np.maximum(self._reach, scaling.units) / scaling.units
        adapts = self._options.method.adapts
        return Stage(self.evaluator, scaling, self.backend, self._work, start, warm, reach, adapts)

    def _iterate(self) -> Verdict | None:
        """Run the method, stage after stage. None means that the monitor holds an answer."""
        monitor = self._monitor
        first = self.stage if self._options.method.adapts and self._auxiliary else None
        passes = self._options.method.passes(self.stage)
        status = monitor.begin(self.stage)
        unsettled = not (status or monitor.answers.held)
        if first and unsettled and (first.lifted.model.choosers or opening.applies(first)):
            status = Rescue(self.evaluator, monitor, self._stage_at).open(first)
            status = status or (Status.SOLVED if monitor.answers.held else None)
        while status is None:
            stage = self.stage
            status = monitor.follow(stage, passes)
            if status in (Status.STALLED, Status.SOLVED) and not monitor.answers.is_final:
                monitor.answers.examine(stage, stage.best, last_chance=True)
                status = status if monitor.answers.held else Status.STALLED
            if status not in (None, Status.STALLED) or monitor.answers.held:
                break
            slow = stage.best.merit > AMPLE * stage.start.merit
            if (status or slow) and (verdict := self._inquest.existence(stage)):
                return verdict
            if first and (monitor.decrease or (status and self._inquest.decrease(stage))):
                reached, first = self._rescue(first), None
                if reached or monitor.answers.held:
                    status = reached
                    break
            if self._rescale(local=bool(status or stage.failure)):
                passes = self._options.method.passes(self.stage)
                status = monitor.begin(self.stage)
        if monitor.answers.held or status is None:
            return None
        return self._inquest.explain(self.stage, status)

    def _rescue(self, first: Stage) -> Status | None:
        """Try what does not need F to be monotone, and return any limit that was reached."""
        self._work.log(
            "F is not monotone: trying damped Newton, proximal perturbation and restarts"
        )
        return Rescue(self.evaluator, self._monitor, self._stage_at).run(first, self.stage)

    def _rescale(self, local: bool) -> bool:
        """Start a new stage at the best point, if the right units there are quite different."""
        stage = self.stage
        if not self._options.method.adapts or self._monitor.answers.fault == FALSE_PROJECTION:
            return False
        if (best := stage.best_pair()) is None or self.evaluator.jacobian(best.point) is None:
            return False
        ends = np.array([pair.residual for pair in (*self._stage_ends, best)])
        fruitless = np.count_nonzero(ends[1:] > np.minimum.accumulate(ends)[:-1] / 2)
        if fruitless >= FRUITLESS_STAGES:
            return False
        scaling = (
            face_units(self.evaluator, best) if local else units_at(self.evaluator, best, False)
        )
        if differs := scaling.differs_from(stage.scaling):
            self._stage_ends.append(best)
            self._enter(scaling, best)
        return differs

    def _best_known(self) -> Iterate:
        """The best point with a true normal, without another call of the user's functions."""
        if not hasattr(self, "stage"):
            start = self.evaluator.lifted.start()
            return Iterate(start, np.full(start.size, math.inf), np.zeros(start.size))
        best = self.stage.best
        if best.gap:
            normal = self.stage.region.best_normal(best.point, best.value, 0 * best.normal)
            best = Iterate(best.point, best.value, normal)
        return self.stage.unscaled(best)
