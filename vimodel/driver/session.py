"""Solving a flat model, once or again with new data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.errors import OutOfTime
from vimodel_backends.interior import Interior
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.work import Work

from ..diagnosis.messages import Unsolved, Verdict, contradiction
from ..errors import ModelError
from ..options import Options
from ..polish.last_face import LastFace
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.model import Model
from ..reduction.scaling.factors import Scaling
from ..result import Status
from ..verdict.certificate import Certificate
from . import plan
from .context import SMALL
from .dispatch import describe
from .log import View
from .outcome import Outcome, outcome_of
from .presolving import reductions
from .request import Request
from .run import Run
from .start import Memory, Start

# The budget of an auxiliary problem: in interior-point steps, or else in whole subproblems.
BARRIER_STEPS, WHOLE_SUBPROBLEMS = 150, 12


class Session:
    """Between solves it keeps the lifting, the backends' cache, and what ``Memory`` holds.

    A session that does not ``diagnose`` is for a problem that vimodel poses for itself.
    """

    def __init__(self, diagnose: bool = True) -> None:
        self._diagnose = diagnose
        self._work = Work()
        self._lifted: Lifted | None = None
        self._memory = Memory()

    def explain(self, model: Model, options: Options) -> str:
        """The sizes, the lifting, and the choice of backend."""
        lifted = Lifted(model)
        with np.errstate(all="ignore"):
            jacobian = lifted.jacobian(lifted.region.project(lifted.start()), lambda: None)
            small = reductions(lifted, options)
        text = describe(lifted, jacobian, options)
        return f"{text}\nPresolve removes {small}" if small else text

    def solve(self, model: Model, options: Options, shaped: Callable[[Vector], Vector]) -> Outcome:
        """A solve that has a single run. ``shaped`` turns a flat x into ``result.x``."""
        request = Request(options)
        outcome = self.run(model, request, shaped)
        request.conclude(outcome.result)
        return outcome

    def run(self, model: Model, request: Request, shaped: Callable[[Vector], Vector]) -> Outcome:
        """One run from the model's start. The request has yet to conclude its result."""
        options, stats, work = request.options, request.budget.stats, self._work
        work.renew(request.budget.deadline, options.dense_limit, options.verbose)
        model.errors.last = None
        self._lifted = lifted = Lifted(model, self._lifted)
        auxiliary = _Auxiliary(options, work) if self._diagnose else None
        evaluator, view = Evaluator(lifted, stats, work), View(lifted.primal, shaped)
        # Overflow is expected far from the answer, and is handled where it shows.
        with np.errstate(all="ignore"):
            run = Run(evaluator, request, work, view, self._memory, auxiliary)
            if lifted.conflict:
                run.failure = contradiction(lifted.conflict)
            plan.follow(run)
            outcome = outcome_of(run)
        self._remember(run, outcome)
        stats.factorisations += work.factorisations
        stats.inner_iterations += work.inner_iterations
        model.errors.last = None  # its traceback would keep the run alive
        return outcome

    def _remember(self, run: Run, outcome: Outcome) -> None:
        memory, answer = self._memory, run.answers.best
        if outcome.result.status is Status.NO_SOLUTION:
            memory.diverged = outcome.pair.point[: outcome.lifted.primal].copy()
        if not (answer and outcome.result.success) or run.served_by:  # it would have no scaling
            memory.forget_answer()
            return
        earlier = memory.face.scaling if memory.face else None
        scaling = run.search.context.scaling if run.has_begun else earlier
        memory.last = Start(answer.pair, warm=True, scaling=scaling)
        memory.backend = outcome.result.backend
        self._remember_face(run, answer, scaling)

    def _remember_face(self, run: Run, answer: Certificate, scaling: Scaling | None) -> None:
        memory = self._memory
        if not run.options.leaves_choice:
            memory.face = None
        elif scaling and (answer.newton or run.has_begun):
            lent = answer.newton or run.search.context.linear_algebra().lent
            faces, correction = lent or (None, None)
            memory.face = LastFace(run.evaluator, answer.pair, scaling, faces, correction)
        elif memory.face:  # it has served, and does again
            memory.face.answer = answer.pair


class Resolver:
    """Solves models on one set, each from the last answer, within the limits of an outer ``work``.

    ``backend`` is the name of the last that served.
    """

    def __init__(self, options: Options, work: Work | None = None) -> None:
        self._options, self._work, self._session = options, work or Work(), Session()
        self.backend = ""

    def __call__(self, model: Model) -> Iterate:
        """The lifted answer, or else ``Unsolved``."""
        options = replace(self._options, time_limit=self._work.seconds_left())
        session, self._session = self._session, Session()  # an interrupt leaves it half made
        if not np.isfinite(model.operator.value(model.region.project(model.start))).all():
            raise Unsolved(Verdict(Status.STALLED, "Its operator is not finite."))
        outcome = session.solve(model, options, np.copy)
        result = outcome.result
        self._work.factorisations += result.stats.factorisations
        self._work.inner_iterations += result.stats.inner_iterations
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self._session, self.backend = session, result.backend
        if result.status is Status.TIME_LIMIT:
            raise OutOfTime
        if not result.success:
            raise Unsolved(outcome.verdict)
        return outcome.pair


@dataclass(frozen=True)
class _Auxiliary:
    """Implements ``causes.Auxiliary``. It never gives the user's answer."""

    options: Options
    work: Work

    def __call__(self, model: Model, tol: float | None) -> Iterate:
        backend = self.options.backend if model.region.size > SMALL else None
        if backend and backend.refusal(Structure(model.region)):
            backend = None
        takes_barrier_steps = backend is None or isinstance(backend, Interior)
        max_iter = BARRIER_STEPS if takes_barrier_steps else WHOLE_SUBPROBLEMS
        try:
            options = Options(backend, tol=tol, max_iter=max_iter)
            return self._solve(Session(diagnose=False), model, options).pair
        except ModelError:  # it is too large, or not finite at its start, and so proves nothing
            return Iterate.bare(model.start)

    def diagnosed(self, model: Model) -> Verdict:
        return self._solve(Session(), model, Options()).verdict

    def solver(self) -> "Resolver":
        return Resolver(
            Options(self.options.backend, dense_limit=self.options.dense_limit), self.work
        )

    def _solve(self, session: Session, model: Model, options: Options) -> Outcome:
        seconds, dense_limit = self.work.seconds_left(), self.options.dense_limit
        options = replace(options, time_limit=seconds, dense_limit=dense_limit)
        outcome = session.solve(model, options, np.copy)
        if outcome.result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return outcome
