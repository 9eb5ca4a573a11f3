"""The search for all answers: by a proof that there is one, by enumeration, or from many starts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, is_matrix_free, largest, norm

from ..diagnosis.remarks import ONE_OF_MANY
from ..driver.outcome import Outcome
from ..errors import ModelError
from ..polish.terms import DIGITS
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.equilibration import scaling_at
from ..result import Status
from .deflation import DEFLATIONS, deflated_newton, seeded_starts, units_among
from .enumeration import Enumeration, Piece
from .study import Study

# The search ends after so many starts in a row have found nothing new, or at so many answers.
FRUITLESS, MOST_ANSWERS = 40, 100
# The method runs from every so many starts, for at most so many subproblem solves.
SOLVE_EVERY, BRIEF = 5, 60
# So many nodes may be spent on showing that an answer of a monotone problem is alone.
LOCAL_NODES = 2000
# Two answers are joined if the way between them has no gap of this share of their sizes.
GAP = 0.1


@dataclass(eq=False)
class Found:
    """An answer. It stands for all ``points`` and ``pieces`` that are joined to it."""

    outcome: Outcome
    is_continuum: bool
    points: list[Vector]
    pieces: list[Piece] = field(default_factory=list)

    def nearest_to(self, point: Vector) -> Vector:
        """That among its points."""
        return min(self.points, key=lambda own: norm(own - point) if own.size == point.size else 0)


class Search:
    """``solve`` runs the method from an x, or from the model's own, for at most so many solves.

    ``counts`` says whether an answer is one that the user seeks. ``proof`` says why there are no
    others, once that is known.
    """

    def __init__(
        self,
        study: Study,
        lifted: Lifted,
        solve: Callable[[Vector | None, float], Outcome],
        shaped: Callable[[Vector], Vector],
        counts: Callable[[Outcome], bool],
        limit: float,
    ) -> None:
        self._study, self._lifted, self._shaped, self._limit = study, lifted, shaped, limit
        self._solve, self._counts = solve, counts
        self._declared = int(lifted.is_declared.sum())
        self.found: list[Found] = []
        self.proof = self.remark = ""

    @property
    def answers(self) -> list[Found]:
        """Those that count."""
        return [item for item in self.found if self._counts(item.outcome)]

    def of_a_monotone_problem(self, is_strict: bool) -> None:
        """Its answers are a convex set, so one that is alone nearby is the only one."""
        outcome = self._solve(None, np.inf)
        if not outcome.result.success:
            self._take_failure(outcome)
        elif self._take(outcome) and is_strict:
            self.proof = "the operator is strictly monotone"
        elif self._is_isolated(self.found[0]):
            self.proof = "the operator is monotone, and this answer is isolated"

    def of_any_problem(self) -> None:
        """By enumeration if it is affine over a polyhedron."""
        lifted, is_affine = self._lifted, self._lifted.has_constant_jacobian
        first = self._solve(None, BRIEF if is_affine else np.inf)
        if first.result.status is Status.INFEASIBLE:
            return self._take_failure(first)
        origin = lifted.region.clip(np.zeros(lifted.size))
        tree = self._enumeration(origin) if is_affine else None
        self._take(first)
        return self._enumerate(tree) if tree else self._from_many_starts()

    def _take_failure(self, outcome: Outcome) -> None:
        status, lifted = outcome.result.status, self._lifted
        is_proved = status is Status.INFEASIBLE or (status is Status.NO_SOLUTION and lifted.affine)
        if is_proved and not lifted.model.nonconvex:
            self.proof = f"the status of a solve is {status}"
        self.remark = (
            outcome.result.message if self.proof else f"{status}: {outcome.result.message}"
        )

    def _is_isolated(self, answer: Found) -> bool:
        """It is, if it is alone in the linearised problem."""
        outcome = answer.outcome
        is_own_form = outcome.lifted.size == self._lifted.size
        if not (is_own_form and (tree := self._enumeration(outcome.pair.point))):
            return False
        has_piece = False
        for piece in islice(tree.pieces(tree.around(outcome.pair.point)), LOCAL_NODES):
            if piece and piece.is_continuum:
                answer.is_continuum |= self._lifted.has_constant_jacobian
                return False
            has_piece |= piece is not None
        is_exhausted = tree.share > 1 - DIGITS and not tree.relaxation.in_doubt
        return has_piece and is_exhausted and not answer.is_continuum

    def _enumeration(self, point: Vector) -> Enumeration | None:
        lifted, evaluator = self._lifted, self._study.evaluator(self._lifted)
        pair = None if lifted.region.cones else evaluator.pair(point, point)
        if pair is None or (jacobian := evaluator.jacobian(pair.point)) is None:
            return None
        if is_matrix_free(jacobian):
            return None
        where = pair.point, pair.value, lifted.region, scaling_at(evaluator, pair)
        return Enumeration(jacobian, *where, lifted.is_declared, self._study.work)

    def _enumerate(self, tree: Enumeration) -> None:
        is_sure = True
        for piece in tree.pieces():
            if piece and not self._is_full():
                is_sure &= self._take_piece(tree, piece)
            elif piece and not self._groups_of(tree, piece):
                self._study.limit = f"It reached limit={self._limit:g}."
                return
            self._study.bar.show(tree.share, f"{len(self.found)} found")
        if is_sure and not tree.relaxation.in_doubt:
            self.proof = "every active set was tried or ruled out"
        else:
            self.remark = "Rounding has left some active sets undecided."

    def _groups_of(self, tree: Enumeration, piece: Piece) -> list[Found]:
        """The answers that a piece is joined to."""

        def meets(item: Found) -> bool:
            if not item.pieces:  # the method found it
                return tree.holds(piece, item.outcome.pair.point)
            if self._is_near(item.outcome, piece.point, DIGITS * np.abs(piece.point)):
                return True
            others = item.pieces[::-1] if piece.is_continuum or item.is_continuum else ()
            return any(tree.relaxation.meet(piece.choices, other.choices) for other in others)

        return list(filter(meets, self.found))

    def _take_piece(self, tree: Enumeration, piece: Piece) -> bool:
        """Say whether it could be certified. An answer found elsewhere does not stand for it."""
        is_settled = True
        if not (joined := self._groups_of(tree, piece)):
            outcome = self._certified(piece.point) or self._solve(piece.point, BRIEF)
            if not outcome.result.success:
                return False
            is_settled = tree.holds(piece, outcome.pair.point)
            joined = [item for item in self.found if self._is_same(item.outcome, outcome)]
            joined = joined or [self._add(outcome)]
        (first := self._merged(joined)).pieces.append(piece)
        first.is_continuum = any(own.is_continuum for own in first.pieces)
        return is_settled

    def _from_many_starts(self) -> None:
        lifted, evaluator = self._lifted, self._study.evaluator(self._lifted)
        point, value = evaluator.finite_start(lifted.start(), [])
        units = scaling_at(evaluator, Iterate(point, value, 0 * point), local=False).units
        answers = [item.outcome.pair.point[: self._declared] for item in self.found]
        units = units_among(units, answers)
        centres, fruitless = [point], 0
        starts = seeded_starts(lifted.region, centres, units)
        while fruitless < FRUITLESS and not self._is_full():
            self._study.bar.show(fruitless / FRUITLESS, f"{len(self.found)} found")
            answers = [item.outcome.pair.point for item in self.found]
            centres[1:] = [answer for answer in answers if answer.size == lifted.size]
            if self._finds_more(point, fruitless):
                fruitless = 0  # and the same start is tried again, with that answer deflated
            else:
                point, fruitless = next(starts) * lifted.in_x, fruitless + 1
        if self._is_full():
            self._study.limit = f"It reached limit={min(self._limit, len(self.answers)):g}."
        self.remark = "The search used deflation and seeded starts."

    def _finds_more(self, start: Vector, fruitless: int) -> bool:
        """After a success every deflation is tried, and otherwise one after the other."""
        deflations = [DEFLATIONS[fruitless % len(DEFLATIONS)]] if fruitless else DEFLATIONS
        runs_method = fruitless % SOLVE_EVERY == SOLVE_EVERY - 1
        known = [item.outcome.pair.point[: self._declared] for item in self.found]
        has_cones = bool(self._lifted.region.cones)
        for deflation in () if has_cones else deflations:
            near = deflated_newton(self._evaluator(), start, known, deflation)
            if near is not None and self._take(self._certified(near) or self._solve(near, BRIEF)):
                return True
        try:
            return (runs_method or has_cones) and self._take(self._solve(start, BRIEF))
        except ModelError:  # F is not finite near this start
            return False

    def _is_full(self) -> bool:
        is_endless = self._limit == np.inf and not self._lifted.has_constant_jacobian
        return len(self.answers) >= (MOST_ANSWERS if is_endless else self._limit)

    def _take(self, outcome: Outcome) -> bool:
        """Keep an answer if it is new, and say so."""
        if not outcome.result.success:
            return False
        if any(self._is_same(item.outcome, outcome) for item in self.found):
            return False
        point, is_continuum = outcome.pair.point, ONE_OF_MANY in outcome.result.message
        candidates = [item for item in self.found if is_continuum or item.is_continuum]
        joined = [item for item in candidates if self._are_joined(item.nearest_to(point), point)]
        if joined:
            self._merged(joined).points.append(point)
            joined[0].is_continuum = True
        else:
            self._add(outcome)
        return not joined

    def _merged(self, joined: list[Found]) -> Found:
        """The first now stands for all."""
        first, *others = joined
        for other in others:
            first.pieces += other.pieces
            first.points += other.points
        self.found = [item for item in self.found if item not in others]
        return first

    def _add(self, outcome: Outcome) -> Found:
        is_continuum = ONE_OF_MANY in outcome.result.message
        self.found.append(Found(outcome, is_continuum, [outcome.pair.point]))
        self._study.say(f"Answer {len(self.found)}: {np.ravel(outcome.result.x)}")
        return self.found[-1]

    def _is_same(self, first: Outcome, second: Outcome) -> bool:
        return self._is_near(first, second.pair.point, second.error)

    def _is_near(self, answer: Outcome, point: Vector, error: Vector) -> bool:
        """Whether the errors of the two could account for all differences in the user's entries."""
        own = slice(self._declared)
        known = answer.pair.point[own]
        allowed = 10 * np.nan_to_num(answer.error[own] + error[own], posinf=np.inf)
        return bool((np.abs(known - point[own]) <= allowed + EPS**0.75 * np.abs(known)).all())

    def _are_joined(self, first: Vector, second: Vector) -> bool:
        """Whether answers lie all along the way between two."""
        if self._lifted.region.cones or first.size != second.size:
            return True  # nothing can tell, so one answer stands for all
        sizes = (np.abs(first) + np.abs(second))[: self._declared]

        def distance(one: Vector, other: Vector) -> float:
            return largest(np.nan_to_num((one - other)[: self._declared] / sizes))

        pending = [(first, second)]
        while pending:
            ends = pending.pop()
            if distance(*ends) <= GAP:
                continue
            middle = deflated_newton(self._evaluator(), (ends[0] + ends[1]) / 2, [])
            if middle is None or max(distance(end, middle) for end in ends) > 0.9 * distance(*ends):
                return False
            pending += [(end, middle) for end in ends]
        return True

    def _evaluator(self) -> Evaluator:
        return self._study.evaluator(self._lifted)

    def _certified(self, point: Vector) -> Outcome | None:
        return self._study.certified(self._evaluator(), point, self._shaped)
