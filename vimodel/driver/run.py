"""The state of one run on one lifted problem, which the steps of the plan read and change."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from vimodel_backends.contract import Backend
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.work import Work

from ..diagnosis.causes import Auxiliary, Diagnosis
from ..diagnosis.messages import Verdict
from ..methods.base import Context, Pass
from ..methods.shortcuts import CLEAR_GAIN
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.factors import Scaling
from .answers import Answers
from .budget import LIMITS, End
from .context import BackendContext
from .log import View
from .loop import Search
from .request import Request
from .start import Memory, Start

Passes = Callable[[Context], Iterator[Pass]]


class Run:
    """``search`` is that of the user's method, and ``end`` says why it last stopped.

    ``auxiliary`` solves problems of vimodel's own, and is None in such a problem. ``failure`` is a
    proof that there is no answer. ``earlier`` has the best point of each search that was left,
    and ``ends`` the residuals at which it was rescaled since it last began at a start. A generator
    of points has no search. It leaves a ``last_point``, and the backend that it was ``served_by``.
    """

    search: Search
    first: BackendContext
    backend: Backend

    def __init__(
        self,
        evaluator: Evaluator,
        request: Request,
        work: Work,
        view: View,
        memory: Memory,
        auxiliary: Auxiliary | None,
    ) -> None:
        self.evaluator, self.request, self.work, self.view = evaluator, request, work, view
        self.memory, self.auxiliary = memory, auxiliary
        self.options, self.budget, self.log = request.options, request.budget, request.log
        self.start: Start = memory.start_of(evaluator.lifted)
        self.answers = Answers(self.options.tol)
        self.diagnosis = Diagnosis(auxiliary, evaluator.lifted.model)
        self.end: End | None = None
        self.failure: Verdict | None = None
        self.earlier: list[Iterate] = []
        self.passes: Passes = self.options.method.passes
        self.ends: list[float] = []
        self.has_globalised = self.has_returned = self.is_plain = False
        self.last_point: Iterate | None = None
        self.served_by = ""
        self._reach: Vector | float = 0.0

    @property
    def has_begun(self) -> bool:
        """Whether the user's method has a search."""
        return hasattr(self, "search")

    @property
    def is_over(self) -> bool:
        """Whether it has its final answer, a proof that there is none, or has met a limit."""
        return self.answers.is_final or self.failure is not None or self.end in LIMITS

    def begin(self, scaling: Scaling, start: Iterate, warm: bool = False) -> None:
        """Give the user's method a new search, in place of the present one."""
        if self.has_begun:
            self.earlier.append(self.best_point())
        self._reach = np.maximum(self._reach, scaling.units)
        self.search, self.end = self._search(self.passes, scaling, start, warm), None

    def try_aside(
        self, passes: Passes, scaling: Scaling, start: Iterate, warm: bool = False
    ) -> Vector:
        """Follow other passes to their end, and return the point that they reach."""
        search, end, fault = (
            self._search(passes, scaling, start, warm),
            End.SLOW,
            self.answers.fault,
        )
        while end is End.SLOW and not self.answers.best:
            end = search.advance()
        if end in LIMITS:
            self.end = end
        self.answers.fault = fault
        self.answers.settle()
        return search.recent[-1].point * scaling.units

    def best_point(self, may_evaluate: bool = True) -> Iterate:
        """The complementary point of the present search with the least residual, unscaled."""
        if self.last_point:
            return self.last_point
        if not self.has_begun:
            point = self.evaluator.lifted.start()
            return Iterate(point, np.full(point.size, math.inf), np.zeros(point.size))
        context = self.search.context
        snapped = context.best_snapped(context.best) if may_evaluate else None
        return snapped or context.unscaled(context.without_gap(context.best))

    def resumed_point(self) -> Iterate:
        """Where the search is now, unless its best point is clearly better.

        Where F levels off, a slightly smaller residual is no sign of being nearer.
        """
        context, current = self.search.context, self.search.current
        if context.affine or context.best.merit <= CLEAR_GAIN * current.merit:
            return self.best_point()
        return context.best_snapped(current) or self.best_point()

    def _search(self, passes: Passes, scaling: Scaling, start: Iterate, warm: bool) -> Search:
        context = BackendContext(
            self.evaluator, scaling, start, self.backend, self.work, self.budget, warm
        )
        reach = np.maximum(self._reach, scaling.units) / scaling.units
        return Search(context, passes(context), self.request, self.view, self.answers, reach)
