"""When the interior-point backend takes barrier steps, and when it finishes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..contract import Answer, Backend, Solver, Structure, Subproblem
from ..errors import SubproblemError
from ..finish import finish
from ..linalg.matrices import SMALL_ORDER, Mask, Matrix, Vector, largest
from ..linalg.planning import plan
from ..linalg.system import NewtonSystem
from ..work import Work
from .path import CentralPath, PathPoint
from .start import least_squares_start, own_face, pushed_inside

# A finish is first tried when the gap has fallen by this factor, and again after each further
# fall by the second.
FIRST_FINISH, NEXT_FINISH = 1e-8, 1e-2
# Beyond this many bounds the first finish waits longer, because one wrong guess spoils it.
MANY_BOUNDS = 1e4
# A dense finish factorises only the unknowns off their bounds. Where that costs at most the second
# share of a barrier step, it is worth a gamble already after the first fall.
EARLY_FINISH, CHEAP_FINISH = 1e-3, 0.3
FINISH_STEPS = 5
# A start is poor if a step on its own active set moves it by this share.
NEARBY = 0.2
# The barrier is kept above this share of the change from one subproblem's operator to the next,
# so that it cannot collapse on a wrong face while the subproblems are still moving.
ERROR_SHARE = 0.3
# One strict solve gives up after this many barrier steps, or this many finishes.
BARRIER_STEPS, FINISHES = 100, 6


@dataclass(frozen=True)
class Interior(Backend):
    """A predictor-corrector method (Mehrotra, 1992) on the nonsymmetric matrix F′ + I/λ + D.

    Symmetric cones use Nesterov-Todd scaling, and the others that of Dahl and Andersen.
    Where the method allows it, it answers after one step from the barrier point that it kept.
    Every other answer is a complementary point from an active-set crossover.

    >>> F = vi.Affine([[2, 1], [-1, 2]], [-3, -1])
    >>> vi.solve(F, [0, 0], backend=vi.backends.Interior()).x.round(6)
    array([1., 1.])
    """

    name = "interior"
    priority = 30.0
    kinds = frozenset({"box", "second-order", "PSD", "exponential", "power"})

    def _linear_algebra(self, structure: Structure, jacobian: Matrix) -> str:
        return "LU, since the set has cones" if structure.region.cones else plan(jacobian).reason

    def start(self, structure: Structure, work: Work) -> Solver:
        return _InteriorSolver(structure, work)


class _InteriorSolver(Solver):
    exact = True
    _newton_system: NewtonSystem

    def __init__(self, structure: Structure, work: Work) -> None:
        self._region, self._affine, self._work = structure.region, structure.affine, work
        cones = bool(structure.region.cones)
        multipliers = structure.multipliers if structure.affine and not cones else None
        self._newton_system = NewtonSystem(work, structure.units, cones, multipliers)
        self._path = CentralPath(structure.region, self._newton_system)
        self.early = self._path.degree > 0
        self._at: PathPoint | None = None
        self._finished: Vector | None = None
        self._primal, self._untried = structure.region.size - structure.multipliers, True

    def solve(self, subproblem: Subproblem) -> Answer:
        if not subproblem.early:
            return self._solve_strictly(subproblem)
        on_a_face = subproblem.warm or subproblem.point is self._finished
        first, self._untried = self._untried, False
        if first and not on_a_face and (answer := self._from_the_start(subproblem)):
            self._finished = answer.point
            return answer
        if on_a_face or self._finish_is_due(subproblem):
            guess = subproblem.point + subproblem.normal if on_a_face else self._guess()
            answer = self._finish(subproblem, guess)
            if answer.accurate:
                self._finished = answer.point
                return answer
        if self._at and (on_a_face or subproblem.point is self._point):
            return self._step(subproblem)
        return self._begin(subproblem, self._affine)

    def _from_the_start(self, subproblem: Subproblem) -> Answer | None:
        """The answer on the start's own active set. A poor start costs one factorisation."""
        x, origin = subproblem.point[: self._primal], self._region.clip(0 * subproblem.point)
        has_no_start = np.array_equal(x, origin[: self._primal])
        is_quick = has_no_start and self._pivots_quickly(subproblem.jacobian)
        if has_no_start and not is_quick:
            return None

        def is_near(point: Vector) -> bool:
            return is_quick or largest(point[: self._primal] - x) <= NEARBY * max(largest(x), 1.0)

        guess = own_face(self._region, subproblem, self._primal)
        answer = finish(
            subproblem, self._region, self._newton_system, guess, FINISH_STEPS, is_quick, is_near
        )
        return answer if answer.accurate else None

    def _pivots_quickly(self, jacobian: Matrix) -> bool:
        """Whether a few faces may do: the problem is small, affine, and no linear program."""
        is_small = isinstance(jacobian, np.ndarray) and len(jacobian) <= SMALL_ORDER
        if not (is_small and self._affine) or self._region.cones:
            return False
        return bool((jacobian.diagonal()[: self._primal] > 0).all())

    def _solve_strictly(self, subproblem: Subproblem) -> Answer:
        answers = [self._finish(subproblem, subproblem.point + subproblem.normal)]
        if answers[0].accurate or not self.early:
            return answers[0]
        try:
            self._begin(subproblem, linear=True)
            for _ in range(BARRIER_STEPS):
                early = self._step(subproblem)
                point, normal = self._region.pair(early.point, early.normal)
                if subproblem.accepts(point, subproblem.error(point, normal)):
                    return Answer(point, normal)
                if self._finish_is_due(subproblem):
                    answers.append(self._finish(subproblem, self._guess()))
                    if answers[-1].accurate or len(answers) > FINISHES:
                        break
        except SubproblemError:
            pass  # the best finish so far is reported, as inaccurate
        return min(answers, key=lambda answer: subproblem.error(answer.point, answer.normal))

    def _begin(self, subproblem: Subproblem, linear: bool) -> Answer:
        """Place the barrier point. Only for a linear operator is a long first step safe."""
        if not linear:
            return self._near(subproblem, 1.0)
        return self._place(subproblem, least_squares_start(self._path, subproblem))

    def _near(self, subproblem: Subproblem, margin: float) -> Answer:
        point, value = subproblem.point, subproblem.value
        return self._place(subproblem, pushed_inside(self._path, point, value, margin, 1.0))

    def _place(self, subproblem: Subproblem, at: PathPoint) -> Answer:
        first = FIRST_FINISH / max(1.0, self._path.degree / MANY_BOUNDS)
        self._before = at
        self._finish_gap, self._gamble_gap = first * at.gap(), EARLY_FINISH * at.gap()
        return self._settle(subproblem, at, partial(self._near, subproblem))

    def _step(self, subproblem: Subproblem) -> Answer:
        self._work.tick()
        at = self._at
        assert at is not None
        value = subproblem.operator(self._point)
        surprise = np.abs(value - self._expected) @ np.abs(at.point - self._before.point)
        least_target = ERROR_SHARE * float(surprise) / self._path.degree
        step, length = self._path.advance(subproblem, at, value, least_target)
        self._before = at
        return self._part(subproblem, step, length, 1.0)

    def _part(
        self, subproblem: Subproblem, step: PathPoint, length: float, fraction: float
    ) -> Answer:
        at = self._before.moved(step, fraction * length)
        return self._settle(subproblem, at, partial(self._part, subproblem, step, length))

    def _settle(
        self, subproblem: Subproblem, at: PathPoint, shorten: Callable[[float], Answer]
    ) -> Answer:
        """Keep ``at`` as the barrier point, and give it as an answer with a gap."""
        self._at, self._point = at, self._region.clip(at.point)
        self._expected = value = subproblem.operator(self._point)
        return Answer(self._point, self._path.normal(at, value), gap=at.gap(), shorten=shorten)

    def _finish_is_due(self, subproblem: Subproblem) -> bool:
        if self._at is None:
            return False
        gap, size = self._at.gap(), self._region.size
        dense = isinstance(subproblem.jacobian, np.ndarray) and size > SMALL_ORDER
        if dense and gap <= self._gamble_gap and not self._path.cones:
            return gap <= self._finish_gap or (1 - self._active().sum() / size) ** 3 <= CHEAP_FINISH
        # In cones, rounding can jam the barrier before it gets there. Half of that fall must do.
        jammed = bool(self._path.cones) and gap > self._before.gap() / 2
        return gap <= self._finish_gap / (NEXT_FINISH**0.5 if jammed else 1.0)

    def _active(self) -> Mask:
        """The bounds whose slack fell faster than their dual in the last step.

        Unlike a comparison of the two, this (Tapia's indicator) does not depend on their units.
        """
        at, before = self._at, self._before
        assert at is not None
        return at.slacks[0] * before.duals[0] < at.duals[0] * before.slacks[0]

    def _guess(self) -> Vector:
        """A point whose projection is the guessed answer. Puts off the next guess."""
        at, bounds, active = self._at, self._path.bounds, self._active()
        assert at is not None
        self._gamble_gap = NEXT_FINISH * at.gap()
        self._finish_gap = min(self._finish_gap, self._gamble_gap)
        outside = self._point.copy()
        beyond = bounds.values - bounds.signs * (at.duals[0] + 1e-12 * np.abs(bounds.values))
        outside[bounds.indices[active]] = beyond[active]
        for cone, dual in zip(self._path.cones, at.duals[1:], strict=True):
            outside[cone.indices] -= dual
        return outside

    def _finish(self, subproblem: Subproblem, guess: Vector) -> Answer:
        return finish(subproblem, self._region, self._newton_system, guess, FINISH_STEPS)
