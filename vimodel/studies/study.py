"""What the studies of many solves share: one time limit, a progress bar, and the verdict."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from vimodel_backends.contract import Structure
from vimodel_backends.errors import OutOfTime, SubproblemError
from vimodel_backends.face import SHIFTS
from vimodel_backends.linalg.matrices import Vector, is_matrix_free
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.work import Work

from ..display.progress import Bar
from ..driver import dispatch
from ..driver.outcome import Outcome, outcome_at
from ..driver.request import Request
from ..options import Options
from ..polish.algebra import LinearAlgebra
from ..polish.lifted_steps import OverBox, ScaledFace, Steps, is_small
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.scaling.factors import Scaling
from ..result import Stats, Status
from ..verdict.accept import accept


class OutOfSteps(Exception):
    """A study has taken ``max_iter`` steps."""


class Study:
    """If it has been cut short, ``limit`` is the sentence on why, and ``end`` the status."""

    def __init__(self, title: str, options: Options, started: float | None = None) -> None:
        self.options, self.bar, self.limit = options, Bar(title), ""
        self.end: Status | None = None
        self._started = started or time.perf_counter()
        deadline = self._started + options.time_limit
        self.work = Work(deadline=deadline, dense_limit=options.dense_limit)

    @property
    def seconds(self) -> float:
        """The time since it began."""
        return time.perf_counter() - self._started

    @contextmanager
    def limited(self) -> Iterator[None]:
        """A limit or Ctrl-C ends what runs inside, and keeps what it has found."""
        try:
            with np.errstate(all="ignore"):
                yield
        except OutOfTime:
            self.end = Status.TIME_LIMIT
            self.limit = f"It reached time_limit={self.options.time_limit:g} s."
        except KeyboardInterrupt:
            self.end, self.limit = Status.INTERRUPTED, "It was interrupted."
        except OutOfSteps:
            self.end = Status.ITERATION_LIMIT
            self.limit = f"It reached max_iter={self.options.max_iter} steps."
        finally:
            self.bar.close()

    def say(self, words: str) -> None:
        """Tell a watching user."""
        if self.options.verbose:
            print(words, flush=True)

    def options_of_a_solve(self, most: float = np.inf) -> Options:
        """Those of a solve that takes at most so many subproblems, and gives error estimates."""
        max_iter, seconds = int(min(self.options.max_iter, most)), self.work.seconds_left()
        return replace(self.options, max_iter=max_iter, time_limit=seconds, verbose=False, tol=None)

    def options_without_limits(self) -> Options:
        """For the brief work of reporting what it has found."""
        return replace(self.options, time_limit=np.inf, verbose=False, callback=None, tol=None)

    def options_of_a_last_solve(self) -> Options:
        """That solve only returns its start if time is up, or after Ctrl-C."""
        has_time = self.end not in (Status.TIME_LIMIT, Status.INTERRUPTED)
        seconds = max(self.options.time_limit - self.seconds, 0.0) if has_time else 0.0
        return replace(self.options_without_limits(), time_limit=seconds)

    def checked(self, outcome: Outcome) -> Outcome:
        """The outcome of such a solve, unless that has met a limit of the whole study."""
        if outcome.result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if outcome.result.status is Status.TIME_LIMIT:
            raise OutOfTime
        return outcome

    def evaluator(self, lifted: Lifted) -> Evaluator:
        """One that keeps to the time limit."""
        self.work.seconds_left()
        return Evaluator(lifted, Stats(), self.work)

    def certified(
        self,
        evaluator: Evaluator,
        point: Vector,
        shaped: Callable[[Vector], Vector],
        scaling: Scaling | None = None,
    ) -> Outcome | None:
        """The answer that polishing finds near a lifted point without cones, if that passes.

        A ``scaling`` that suits the point spares a large problem the search for one.
        """
        request = Request(replace(self.options, verbose=False))
        pair = evaluator.pair(point, point)
        if pair is None or (jacobian := evaluator.jacobian(pair.point)) is None:
            return None
        algebra, steps = LinearAlgebra(self.work, not is_matrix_free(jacobian)), None
        if scaling and not is_small(evaluator):
            system = NewtonSystem(self.work, scaling.units, factorise=True)
            stack = OverBox(evaluator, is_dense=False)
            with suppress(SubproblemError):
                steps = Steps.none(stack, ScaledFace(system, scaling, SHIFTS[1]), stack.guess(pair))
        found = accept(evaluator, pair, algebra, steps=steps)
        if not found.passes:
            return None
        backend = dispatch.choose(Structure(evaluator.lifted.region), self.options.backend)
        outcome = outcome_at(evaluator, found, shaped, backend.name)
        request.budget.stats = replace(evaluator.stats)
        request.log.record_start(found.pair)
        request.conclude(outcome.result)
        return outcome
