"""One solve of a leader: a scan of its choices, local searches, and the followers' own verdict."""

import warnings

import numpy as np

from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.region import Region

from ...diagnosis.messages import Verdict, contradiction
from ...driver.session import Session
from ...errors import ConvergenceWarning
from ...options import Options
from ...polish.terms import DIGITS
from ...reduction.lifting import Lifted
from ...result import Result, Status
from ...studies.leading.program import Standard
from ...studies.leading.search import Candidate, Search
from ...studies.leading.statement import Statement, with_bounds, without_kinks
from ...studies.study import Study
from ..compiling.compiled import compile_declaration
from ..problem import Problem
from ..solving import snapshots
from ..solving.aside import restore, values_of
from ..solving.attempts import Attempt, best_attempt
from ..solving.derivatives import Derivatives
from .followers import Followers
from .implicit import MOST_MOVED, Implicit
from .stating import Choices, Declared, Stating

# Scanned choices count as different starts if they differ by this share of the scan's extent.
APART = 0.15
# Above so many unknowns of nonlinear followers, a few choices are found by derivatives.
LARGE = 1000


def solve_leader(problem: Problem, declared: Declared, options: Options) -> Result:
    """An error leaves the choices as they were."""
    original = values_of(declared.choices)
    try:
        with np.errstate(all="ignore"):
            return _Solve(problem, declared, Study("leader", options)).result()
    except BaseException:
        restore(original)
        raise


class _Solve:
    def __init__(self, problem: Problem, declared: Declared, study: Study) -> None:
        self._problem, self._study, self._choices = problem, study, Choices(declared.choices)
        self._choices.write(self._choices.flat.region.clip(self._choices.read()))
        self._compiled = compile_declaration(problem._declaration, study.options.dense_limit)
        self._check = problem._check(self._compiled)
        self._stating = stating = Stating(self._compiled, self._choices, declared)
        own = with_bounds(stating.own)
        self._box = Region(own.lower[stating.chosen], own.upper[stating.chosen])
        self._start = self._box.clip(self._choices.read())
        self._followers = Followers(self._compiled, self._choices, study)
        self._steps, self._is_large = 0, stating.chosen.start > LARGE

    def result(self) -> Result:
        crossed = np.flatnonzero(self._box.lower > self._box.upper)
        self._choices.write(self._start)
        if crossed.size:
            names = [f"the bounds of {self._choices.flat.name(int(crossed[0]))}"]
            verdict, values, attempt = contradiction(names), self._start, None
        elif not self._are_derivatives_cheaper() and (whole := self._stating.whole()):
            verdict, values, attempt = self._with_all_conditions(whole)
        else:
            verdict, values, attempt = self._by_derivatives()
        self._choices.write(values)
        return self._recorded(attempt or self._any_attempt(), verdict)

    def _are_derivatives_cheaper(self) -> bool:
        """Affine followers are left out, since their answers are seldom unique."""
        return self._is_large and self._start.size <= MOST_MOVED and not self._compiled.field.affine

    def _by_derivatives(self) -> tuple[Verdict, Vector, Attempt | None]:
        implicit = Implicit(self._stating, self._box, self._followers, self._choices, self._study)
        with self._study.limited():
            implicit.search(self._start, starts=1 if self._is_large else 3)
        verdict, best = implicit.verdict(self._study.end), implicit.best
        return (verdict, best.values, best.attempt) if best else (verdict, self._start, None)

    def _with_all_conditions(self, whole: Statement) -> tuple[Verdict, Vector, Attempt | None]:
        smooth, self._kinks = without_kinks(whole)
        start = np.zeros(whole.lower.size)
        start[: self._compiled.variables.size] = self._compiled.start()
        start[self._stating.chosen] = self._start
        with self._study.limited():
            start = self._point_at(self._followers.answer(self._start), self._start, start)
        start = self._completed(start)
        self._program = program = Standard(smooth, start)
        search, first = Search(program, self._study), program.point(start)
        with self._study.limited():
            search.offer_on_its_branch(first)
            if not self._study.end:
                self._search(search, first)
        self._steps = search.steps
        for candidate, attempt in self._certified(search):
            found = search.verdict(candidate), self._values(candidate.point), attempt
            is_final = search.is_global or search.has_diverged or self._study.end
            return found if is_final else self._amended(*found)
        verdict, closest = search.verdict(None), search.closest
        return verdict, self._values(closest[1]) if closest else self._start, None

    def _amended(
        self, verdict: Verdict, values: Vector, attempt: Attempt
    ) -> tuple[Verdict, Vector, Attempt | None]:
        """The followers' own solves check a minimum, and finish a search that has stalled."""
        if values.size > MOST_MOVED:
            return verdict, values, attempt
        implicit = Implicit(self._stating, self._box, self._followers, self._choices, self._study)
        with self._study.limited():
            if not implicit.amends(values, attempt, verdict.status is Status.SOLVED):
                return verdict, values, attempt
        later, best = implicit.verdict(self._study.end), implicit.best
        if not best or (best.attempt is attempt and later.status is not Status.SOLVED):
            return verdict, values, attempt
        return later, best.values, best.attempt

    def _search(self, search: Search, first: Vector) -> None:
        """From the start, and from the best scanned choices that lie apart."""
        program, sizes = self._program, self._program.units[self._stating.chosen]
        for values, attempt in self._followers.scanned(self._box, self._start, sizes):
            point = program.point(self._completed(self._point_at(attempt, values, None)))
            search.offer_on_its_branch(point)
        scan, starts = [item.point for item in search.found], list[Vector]()
        extent = np.ptp([self._values(point) for point in [first, *scan]], axis=0)
        for point in scan:
            gaps = [np.abs(self._values(point) - self._values(other)) for other in starts]
            if all((gap > APART * extent).any() for gap in gaps):
                starts.append(point)
            if len(starts) >= search.affordable_starts // 2:
                break
        search.start_at(first)
        for point in starts[: search.affordable_starts // 2]:
            search.start_at(point, stays=True)
        search.start_around(first, search.affordable_starts // 2 - len(starts))
        search.conclude(first)

    def _point_at(
        self, attempt: Attempt | None, values: Vector, otherwise: Vector | None
    ) -> Vector:
        if attempt and attempt.compiled is self._compiled:
            return self._stating.point(attempt.outcome, values)
        return (
            np.append(np.zeros(self._stating.chosen.start), values)
            if otherwise is None
            else otherwise
        )

    def _completed(self, point: Vector) -> Vector:
        kinks = self._kinks
        return kinks.completed(np.append(point, np.zeros(kinks.count))) if kinks else point

    def _values(self, point: Vector) -> Vector:
        return self._box.clip(self._program.unscaled(point)[self._stating.chosen])

    def _certified(self, search: Search) -> list[tuple[Candidate, Attempt]]:
        """The best candidate that passes the followers' check, if possible with no caveat."""
        study, doubtful = Study("", self._study.options_without_limits()), []
        for candidate in search.found:
            self._choices.write(values := self._values(candidate.point))
            lifted, own = Lifted(self._compiled.model()), self._program.unscaled(candidate.point)
            point = self._stating.lifted_point(lifted, own)
            outcome = study.certified(study.evaluator(lifted), point, self._compiled.shaped)
            if outcome is None or not self._is_as_good(
                candidate, self._stating.point(outcome, values)
            ):
                continue
            self._compiled.flat = outcome.pair.point[: lifted.primal]
            found = candidate, Attempt(self._compiled, outcome)
            if not (self._check and self._check.caveat(found[1])):
                return [found]
            doubtful.append(found)
        return doubtful[:1]

    def _is_as_good(self, candidate: Candidate, polished: Vector) -> bool:
        """Whether polishing has left the leader's cost and constraints as they were."""
        program = self._program
        point = program.point(self._completed(polished))
        rise = program.values(point)[0] - candidate.cost
        return rise <= DIGITS * (1 + abs(candidate.cost)) and program.violation(point) <= DIGITS

    def _any_attempt(self) -> Attempt:
        """The followers at the present choices, with whatever time is left."""
        options = self._study.options_of_a_last_solve()
        return best_attempt(
            compile_declaration(self._problem._declaration, options.dense_limit), Session(), options
        )

    def _recorded(self, attempt: Attempt, verdict: Verdict) -> Result:
        attempt.compiled.model()  # which loads these choices
        result = self._problem._record(attempt)
        snapshots.keep(result, snapshots.Snapshots().take(self._choices.parameters))
        below = f"The followers' status is {result.status}: {result.message}"
        result.subproblem_solves = self._followers.solves + self._steps
        result.stats.total_seconds = self._study.seconds
        caveat = (
            self._check.caveat(attempt)
            if self._check and result.success and attempt.compiled is self._compiled
            else ""
        )
        self._problem._derivatives = (
            Derivatives(attempt) if verdict.status is Status.SOLVED else None
        )
        result.status, result.message = (
            verdict.status,
            " ".join(filter(None, [verdict.message, below, caveat])),
        )
        if caveat and result.success:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=5)
        return result
