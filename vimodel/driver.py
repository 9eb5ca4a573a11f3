"""One solve, from a flat model to a result: lift, scale, dispatch, run, certify."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vimodel_backends.contract import Backend, Structure
from vimodel_backends.errors import OutOfTime
from vimodel_backends.linalg.matrices import Vector, is_matrix_free
from vimodel_backends.work import Work

from . import dispatch
from .diagnosis import Diagnosis, Verdict, contradiction, limit, solved
from .evaluation import Evaluator
from .lifting import Lifted
from .methods.base import Iterate
from .model import Model
from .monitor import Monitor
from .options import Options
from .report import describe, print_summary
from .result import Result, Stats, Status
from .scaling import Scaling
from .stage import Stage
from .units import units_at

# A run may change its units this often. Being finite, the changes do not affect convergence.
RESCALINGS = 30
# A run whose residual has fallen this far is not suspected of having no solution until it stalls.
HEALTHY = 1e-10
# The budget of a diagnosis, in whole subproblems or in early answers.
AUXILIARY_SOLVES = {False: 12, True: 150}


class Session:
    """Solves one model, or one model again with new data.

    Between solves it keeps the lifting, the units, the backends' orderings and the last answer.
    """

    def __init__(self, diagnose: bool = True) -> None:
        self._diagnose = diagnose
        self._cache: dict[str, object] = {}
        self._lifted: Lifted | None = None
        self._last: tuple[Iterate, Scaling] | None = None

    def explain(self, model: Model, options: Options) -> str:
        """The sizes, the lifting, and the choice of backend."""
        lifted = Lifted(model)
        with np.errstate(all="ignore"):
            jacobian = lifted.jacobian(lifted.region.project(lifted.start()))
        return describe(lifted, jacobian, options)

    def solve(
        self, model: Model, options: Options, shaped: Callable[[Vector], Vector]
    ) -> tuple[Result, Iterate, Vector]:
        """The result, its lifted pair, and the multipliers of the model's constraints."""
        started = time.perf_counter()
        work = Work(0, 0, started + options.time_limit, options.dense_limit, self._cache)
        lifted = Lifted(model, self._lifted)
        last, self._last, self._lifted = self._last, None, lifted
        run = _Run(lifted, options, work, Monitor(options, started, shaped), self._diagnose)
        # Overflow is expected far from the answer, and is handled where it shows.
        with np.errstate(all="ignore"):
            verdict, pair = run.execute(
                last if last and last[0].point.size == lifted.size else None
            )
        if verdict.status is Status.SOLVED:
            self._last = pair, run.stage.scaling
        stats, monitor = run.evaluator.stats, run.monitor
        stats.factorisations, stats.inner_iterations = work.factorisations, work.inner_iterations
        stats.total_seconds = time.perf_counter() - started
        lifted = run.evaluator.lifted
        result = Result(
            shaped(pair.point[: lifted.primal]),
            verdict.status,
            verdict.message,
            pair.residual,
            run.backend.name,
            monitor.solves,
            stats,
            monitor.history,
            ergodic=monitor.ergodic,
            _path=monitor.path,
        )
        if options.verbose:
            print_summary(result)
        return result, pair, lifted.multipliers(pair.point, pair.normal)


class _Run:
    def __init__(
        self, lifted: Lifted, options: Options, work: Work, monitor: Monitor, diagnose: bool
    ) -> None:
        self.evaluator, self.monitor = Evaluator(lifted, Stats()), monitor
        self._options, self._work, self._diagnose = options, work, diagnose
        self.backend = dispatch.choose(Structure(lifted.region), options.backend)

    def execute(self, last: tuple[Iterate, Scaling] | None) -> tuple[Verdict, Iterate]:
        """Run to the end, from the last answer if the start is still that answer."""
        lifted = self.evaluator.lifted
        start = lifted.start()
        unknown = Iterate(start, np.full(start.size, math.inf), np.zeros(start.size))
        if lifted.conflict:
            return contradiction(lifted.conflict), unknown
        if last and not np.allclose(last[0].point[: lifted.primal], lifted.model.start, 1e-12, 0):
            last = None
        try:
            self._prepare(last)
        except KeyboardInterrupt:
            return limit(Status.INTERRUPTED, self._options), unknown
        diagnosis = Diagnosis(
            self._options, self.monitor, self._auxiliary if self._diagnose else None
        )
        try:
            verdict = self._iterate(diagnosis)
        except OutOfTime:
            verdict = diagnosis.explain(self.stage, Status.TIME_LIMIT)
        except KeyboardInterrupt:
            stage = self.stage
            return limit(Status.INTERRUPTED, self._options), stage.unscaled(
                stage.best if not stage.best.gap else _as_pair(stage, stage.best)
            )
        certificate = self.monitor.answer or self.monitor.judge.certify(self.stage, self.stage.best)
        if certificate and certificate.excess <= 1:
            return solved(certificate.pair.residual), certificate.pair
        return verdict, certificate.pair if certificate else self.stage.unscaled(self.stage.best)

    def _prepare(self, last: tuple[Iterate, Scaling] | None) -> None:
        """Find a start, settle the backend and the units, and set up the first stage."""
        lifted = self.evaluator.lifted
        if lifted.model.projected and "projection" in self.backend.kinds:
            lifted = Lifted(lifted.model.projected())
            self.evaluator = Evaluator(lifted, self.evaluator.stats)
        point, value = self.evaluator.finite_start(last[0].point if last else lifted.start())
        jacobian = self.evaluator.jacobian(point)
        if is_matrix_free(jacobian):
            structure = Structure(lifted.region, matrix_free=True)
            self.backend = dispatch.choose(structure, self._options.backend)
            if lifted.model.projected and "projection" in self.backend.kinds:
                return self._prepare(last)
        if self._options.verbose:
            print(describe(lifted, jacobian, self._options))
        normal = np.zeros_like(point)
        if last and lifted.region.cones:
            normal = lifted.region.pair(point, last[0].normal)[1]
        start = Iterate(point, value, normal)
        if not self._options.method.scales:
            scaling = Scaling.identity(lifted.size)
        else:
            scaling = last[1] if last else units_at(self.evaluator, start, local=False)
        return self._enter(scaling, start, warm=last is not None)

    def _enter(self, scaling: Scaling, start: Iterate, warm: bool = False) -> None:
        self.stage = Stage(self.evaluator, scaling, self.backend, self._work, start, warm)

    def _iterate(self, diagnosis: Diagnosis) -> Verdict:
        for rescalings_left in range(RESCALINGS, -1, -1):
            stage = self.stage
            passes = self._options.method.passes(stage)
            status = self.monitor.begin(stage)
            while status is None:
                status = self.monitor.follow(stage, passes)
                if status not in (None, Status.STALLED) or self.monitor.answer:
                    break
                slow = stage.best.merit > HEALTHY * stage.start.merit
                if (status or slow) and (verdict := diagnosis.existence(stage)):
                    return verdict
                if rescalings_left and self._rescale(local=bool(status or stage.failure)):
                    break
            if self.stage is stage:
                break
        if self.monitor.answer:
            return solved(self.monitor.answer.pair.residual)
        return diagnosis.explain(self.stage, status or Status.STALLED)

    def _rescale(self, local: bool) -> bool:
        """Start a new stage at the best point, if the right units there are quite different."""
        stage = self.stage
        if not self._options.method.scales or self.monitor.judge.false_projection:
            return False
        certificate = self.monitor.judge.certify(stage, stage.best)
        if certificate is None:
            return False
        best = certificate.pair
        if self.evaluator.jacobian(best.point) is None:
            return False
        scaling = units_at(self.evaluator, best, local)
        if not scaling.differs_from(stage.scaling):
            return False
        self._enter(scaling, best)
        return True

    def _auxiliary(self, model: Model) -> Iterate:
        """Solve a problem that the diagnosis poses, with the backend that the user named."""
        backend: Backend | None = self._options.backend
        if backend and backend.refusal(Structure(model.region)):
            backend = None
        options = replace(
            Options(
                backend,
                max_iter=AUXILIARY_SOLVES[self.stage.early],
                dense_limit=self._options.dense_limit,
            ),
            time_limit=self._work.seconds_left(),
        )
        result, pair, _ = Session(diagnose=False).solve(model, options, np.copy)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return pair


def _as_pair(stage: Stage, at: Iterate) -> Iterate:
    """An interior point with a true normal, without another call of the user's function."""
    normal = stage.region.best_normal(at.point, at.value, np.zeros_like(at.point))
    return Iterate(at.point, at.value, normal)
