"""Local minima from several starts: relax, finish on a branch, and descend over the branches."""

import contextlib
from itertools import islice
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import Vector, largest
from vimodel_backends.region import Region

from ...diagnosis.messages import Verdict, limit
from ...polish.terms import DIGITS
from ...result import Status
from ..deflation import seeded_starts
from ..study import OutOfSteps, Study
from . import branches
from .barrier import FARTHEST, Barrier
from .branches import Descent
from .finish import FEASIBLE, finished
from .newton import KktMatrix
from .program import Standard

# The barrier's first weight and the first penalty: to roam from a start, and to stay near it.
ROAMING, STAYING = (1e-1, 1.0), (1e-3, 10.0)
# Its first weights on one branch. The second is for where the first leads uphill.
ON_A_BRANCH = (1e-4, 1e-7)
# A descent changes its branch at most so often.
ROUNDS = 30
# A search has so many starts, but at least one, and no more than have so many unknowns in all.
MOST_STARTS, UNKNOWNS = 6, 600

NOT_FEASIBLE = Verdict(Status.STALLED, "No point was found that meets all constraints.")
NOT_STATIONARY = Verdict(
    Status.STALLED,
    "This point is feasible, but not shown to be an optimum. Solve again from here, or from "
    "other choices.",
)


class Candidate(NamedTuple):
    """A feasible point, with the search of its branches if that has found no descent."""

    point: Vector
    cost: float
    stationary: Descent | None = None


class Search:
    """``found`` has the feasible points, best first. ``closest`` is the least infeasible other."""

    def __init__(self, program: Standard, study: Study) -> None:
        self.program, self._study, self._matrix = program, study, KktMatrix(program)
        self.found: list[Candidate] = []
        self.closest: tuple[float, Vector] | None = None
        self.steps = self.starts = 0
        self.is_global = self.is_infeasible = self.has_diverged = False

    @property
    def affordable_starts(self) -> int:
        """How many starts are cheap."""
        return int(np.clip(UNKNOWNS // self.program.size, 1, MOST_STARTS))

    def offer(self, point: Vector) -> Candidate | None:
        """Keep a point that meets its pairs exactly, if it is feasible."""
        violation = self.program.violation(point)
        if violation <= FEASIBLE:
            return self._keep(Candidate(point, self.program.values(point)[0]))
        if self.closest is None or violation < self.closest[0]:
            self.closest = violation, point
        return None

    def offer_on_its_branch(self, point: Vector) -> None:
        """Offer any point, with the nearer bound of each pair met."""
        self.offer(np.clip(point, *branches.nearest_branch(self.program, point)))

    def start_at(self, point: Vector, stays: bool = False) -> None:
        """Seek a local minimum from any point. One that ``stays`` is taken to be near it."""
        self.starts += 1
        self._study.bar.show(self.starts / MOST_STARTS, f"start {self.starts}")
        weight, penalty = STAYING if stays else ROAMING
        with contextlib.suppress(SubproblemError):
            near = Barrier(
                self.program, self._matrix, self.program.box, weight, penalty, self._tick
            ).run(point)
            box = branches.nearest_branch(self.program, near.point)
            exact = finished(self.program, self._matrix, box, near)
            found = self._on_branch(near.point) if exact is None else self.offer(exact)
            if found := found or self._on_a_feasible_branch(near.point):
                self._descend(found)
            else:
                self.offer_on_its_branch(near.point)

    def start_around(self, centre: Vector, count: int) -> None:
        """From seeded points."""
        starts = seeded_starts(Region(*self.program.box), [centre], np.ones(centre.size))
        for _ in range(count):
            self.start_at(self.program.point(self.program.unscaled(next(starts))))

    def start_beside(self, count: int) -> None:
        """On so many branches that differ from the best point's in one pair, the nearest first."""
        for best in self.found[:1]:
            for point in islice(branches.flipped(self.program, best.point), count):
                self.starts += 1
                self._on_branch(point, weights=ROAMING[:1])

    def conclude(self, point: Vector) -> None:
        """Descend from the best point. With affine equations, look at all branches if need be."""
        program = self.program
        for _ in range(ROUNDS):
            if self.found and not self.found[0].stationary:
                self._descend(self.found[0])
            best = self.found[0] if self.found else None
            if not program.is_affine or (best and not program.has_linear_cost):
                return
            point, gain = (
                (best.point, 10 * DIGITS * (1 + abs(best.cost))) if best else (point, None)
            )
            step, is_exhaustive, *_ = branches.anywhere(program, point, gain, self._tick)
            if step is None:
                self.is_global, self.is_infeasible = (
                    is_exhaustive and bool(best),
                    is_exhaustive and not best,
                )
                return
            if not (found := self._on_branch(point + step)) or (best and found.cost >= best.cost):
                return

    def verdict(self, best: Candidate | None) -> Verdict:
        """On the candidate that is returned. A limit is no failure once a minimum is in hand."""
        end = self._study.end
        if end is Status.INTERRUPTED or (end and not (best and best.stationary)):
            return limit(end, self._study.options)
        if self.is_infeasible:
            return Verdict(Status.INFEASIBLE, "No branch has a point that meets all constraints.")
        if self.has_diverged and not self.is_global:
            return Verdict(
                Status.STALLED, "The leader seems to gain without end. Bound the choices."
            )
        if best is None:
            return NOT_FEASIBLE
        if not best.stationary:
            return NOT_STATIONARY
        cut_short = f" The search for a better one ended as {end}." * bool(end)
        return Verdict(Status.SOLVED, _shown(best.stationary, self.starts) + cut_short)

    def _descend(self, best: Candidate) -> None:
        for _ in range(ROUNDS):
            is_known = any(other.stationary and _are_alike(other, best) for other in self.found)
            if is_known or self.has_diverged:
                return
            found = branches.descent(self.program, best.point, self._tick)
            if found.step is None:
                self._keep(best._replace(stationary=found))
                return
            if not (better := self._on_branch(best.point + found.step, best.cost)):
                return
            best = better

    def _on_branch(
        self, point: Vector, ceiling: float = np.inf, weights: tuple[float, ...] = ON_A_BRANCH
    ) -> Candidate | None:
        """The minimum on the branch that is nearest to a point, if it costs less than a ceiling."""
        box = branches.nearest_branch(self.program, point)
        for weight in weights:
            with contextlib.suppress(SubproblemError):
                near = Barrier(self.program, self._matrix, box, weight, 0.0, self._tick).run(point)
                self._note_divergence(near.point)
                exact = finished(self.program, self._matrix, box, near)
                if exact is not None and (found := self.offer(exact)) and found.cost < ceiling:
                    return found
        return None

    def _on_a_feasible_branch(self, point: Vector) -> Candidate | None:
        """Where both bounds of a pair are almost met, the nearer may be the wrong one."""
        reach = 100 * largest(self.program.pairs.distances(point).min(0))
        step = branches.anywhere(self.program, point, None, self._tick, reach).step
        return None if step is None else self._on_branch(point + step)

    def _note_divergence(self, point: Vector) -> None:
        has_fallen = self.program.values(point)[0] < -(FARTHEST**0.5)
        is_far = largest(point) > FARTHEST
        self.has_diverged |= bool(is_far and has_fallen and self.program.violation(point) < DIGITS)

    def _keep(self, new: Candidate) -> Candidate:
        """Among points that cost alike, a stationary one comes first, and then the earliest."""
        tie = FEASIBLE**0.75 * (1 + abs(new.cost))
        is_behind = [
            old.cost > new.cost + tie
            or (old.cost > new.cost - tie and new.stationary and not old.stationary)
            for old in self.found
        ]
        place = next((k for k, behind in enumerate(is_behind) if behind), len(self.found))
        self.found.insert(place, new)
        if not place:
            self._study.say(f"Start {self.starts}: a cost of {self.program.cost(new.point):.10g}")
        return new

    def _tick(self) -> None:
        self._study.work.seconds_left()
        if self.steps >= self._study.options.max_iter:
            raise OutOfSteps
        self.steps += 1


def _are_alike(first: Candidate, second: Candidate) -> bool:
    return largest(first.point - second.point) <= branches.MET


def _shown(found: Descent, starts: int) -> str:
    opening = f"This is a local optimum, the best from {starts} start{'s' * (starts != 1)}."
    if not found.corners:
        return f"{opening} One branch passes through it, and offers no descent."
    meeting = f"{found.corners} pair{'s' * (found.corners > 1)} of conditions"
    if found.is_exhaustive:
        return f"{opening} Branches meet here in {meeting}, and none offers descent."
    return (
        f"{opening} Branches meet here in {meeting}, which are too many to try. A search of "
        f"{found.nodes} linear programs found none that offers descent."
    )
