"""Solving and differentiating the members of a batch together, by active-set steps.

Each member gets its own verdict. One that does not pass is left for a solve of its own. Arrays
are flat, and have the members' axis first unless there is only one member.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Mask, Matrix, Vector, to_dense
from vimodel_backends.linalg.stacks import DenseFace, DenseFaces, Flags, all_of, each_times
from vimodel_backends.work import Work

from ..modeling.compiling.conditions import Conditions, Members
from ..polish.active_sets import NO_BOX, FaceSolver, Guess, Reached, follow
from ..polish.terms import ROUNDINGS
from ..verdict.regular import Verdicts, accept_each

# A batch is taken in parts whose largest array has about so many numbers, and so fits a cache.
PART = 2**17
# But a part has at least so many members, for as long as that array is within the factor.
FEWEST = 32


class Solved(NamedTuple):
    """For each member: whether it ``passes``, its outputs, and its lifted point with its error."""

    passes: Flags
    outputs: Vector
    point: Vector
    error: Vector


class Together:
    """``outputs`` maps x and the multipliers of all rows to a layer's outputs.

    ``start`` gives the model's own x where that picks among several answers, and otherwise None.
    ``is_equilibrium`` judges Jacobians, where a stationary point need not be an equilibrium.
    """

    def __init__(
        self,
        conditions: Conditions,
        outputs: Matrix,
        tol: float | None,
        start: Callable[[], Vector | None],
        is_equilibrium: Callable[[Vector], Flags] | None,
    ) -> None:
        self._conditions, self._tol, self._start = conditions, tol, start
        self._is_equilibrium, self.size = is_equilibrium, conditions.size
        self.part = max(PART // conditions.width, min(FEWEST * PART // conditions.width, FEWEST), 1)
        outputs = to_dense(outputs[:, conditions.places])
        self._of_point, self._of_duals = outputs[:, : self.size].copy(), outputs[:, self.size :]
        self._has_duals = bool(self._of_duals.any())
        self._face = DenseFace(Work())
        zeros = np.zeros(self.size)
        self._last = Guess(zeros, zeros != 0, zeros, NO_BOX, NO_BOX)
        self._batches: dict[int, Guess] = {}

    def remember(self, answer: Vector, marginals: Vector) -> None:
        """Start at this x with the multipliers of all rows, which another solve has found."""
        point = answer[self._conditions.places[: self.size]]
        force = np.append(marginals, point[marginals.size :] == 0)
        self._last = Guess(point, force != 0, np.sign(force), NO_BOX, NO_BOX)

    def solve(self, values: Vector, place: int = 0) -> Solved:
        """For flat values of the parameters, which have this place among the parts of a batch."""
        members, solver = self._conditions.members(values), self._solver(values)
        reached, verdicts = self._judged(members, solver, values.shape[:-1], place)
        passes, point, value, error = verdicts
        passes, held = passes & members.are_defined(point), reached.guess.held
        if self._tol is not None:
            passes &= np.linalg.norm(np.where(held, 0.0, value), axis=-1) <= self._tol
        if self._is_equilibrium:
            passes &= self._is_equilibrium(reached.jacobian)
        self._keep(Guess(point, *reached.guess[1:]), passes, place)
        outputs = each_times(self._of_point, point)
        if self._has_duals:
            outputs += each_times(self._of_duals, self._conditions.bounds.duals(value, held))
        return Solved(passes, outputs, point, error)

    def pull(self, values: Vector, point: Vector, error: Vector, weights: Vector) -> Vector:
        """The gradients by the parameters, from those by the outputs. NaN at a kink."""
        at, bounds = _Linearised(self._conditions, values, point, error), self._conditions.bounds
        mirrored, solver = at.jacobian.swapaxes(-1, -2), self._solver(values)
        on_duals = each_times(self._of_duals.T, weights) * at.is_pressed / -bounds.coefficients
        on_value = each_times(at.placing, on_duals)
        on_point = each_times(self._of_point.T, weights) + each_times(mirrored, on_value)
        adjoint = _solution(solver, mirrored, at.held, on_point)
        on_limits = (on_point - each_times(mirrored, adjoint))[..., bounds.columns] * at.is_pressed
        by_data, by_parameters = self._conditions.by_data
        on_data = by_data.pull(at.inputs, np.concatenate([on_value - adjoint, on_limits], -1))
        return np.where(at.is_smooth[..., None], by_parameters.pull(values, on_data), np.nan)

    def push(self, values: Vector, point: Vector, error: Vector, changes: Vector) -> Vector:
        """The transpose of ``pull``."""
        at, bounds = _Linearised(self._conditions, values, point, error), self._conditions.bounds
        by_data, by_parameters = self._conditions.by_data
        direct = by_data.push(at.inputs, by_parameters.push(values, changes))
        carried = each_times(at.placing, direct[..., self.size :] * at.is_pressed)
        force = direct[..., : self.size] + each_times(at.jacobian, carried)
        step = _solution(self._solver(values), at.jacobian, at.held, -force)
        force = (force + each_times(at.jacobian, step))[..., bounds.columns]
        outputs = each_times(self._of_point, carried + step)
        outputs += each_times(self._of_duals, force * at.is_pressed / -bounds.coefficients)
        return np.where(at.is_smooth[..., None], outputs, np.nan)

    def _solver(self, values: Vector) -> FaceSolver:
        return self._face if values.ndim == 1 else DenseFaces((len(values), self.size))

    def _judged(
        self, members: Members, solver: FaceSolver, lead: tuple[int, ...], place: int
    ) -> tuple[Reached, Verdicts]:
        """A member may get a second try: on a path if it is affine, or from the last answer."""
        start = None if members.affine else self._start()
        if start is None:
            guess = self._at_the_last(members, lead, place)
        else:
            guess = self._at_the_start(members, lead, start)
        reached = follow(members, solver, guess, is_near=members.affine)
        if members.affine and not all_of(reached.has_settled):
            guess = reached.guess.where(reached.has_settled, guess)
            reached = follow(members, solver, guess, on_path=True)
        verdicts = accept_each(members, solver, reached)
        # A start at zero says least, unless F falls there and so may have several answers.
        if start is None or start.any() or all_of(verdicts.passes | reached.has_strayed):
            return reached, verdicts
        guess = reached.guess.where(verdicts.passes, self._at_the_last(members, lead, place))
        again = follow(members, solver, guess, is_near=False)
        again = again._replace(has_settled=again.has_settled & ~reached.has_strayed)
        return again, accept_each(members, solver, again)

    def _at_the_last(self, members: Members, lead: tuple[int, ...], place: int) -> Guess:
        lower, upper, last = members.lower, members.upper, self._last
        if lead and place in self._batches and len(self._batches[place].point) == lead[0]:
            last = self._batches[place]
        if last.lower is lower and last.point.shape[:-1] == lead:
            return last
        point, side = (
            np.broadcast_to(part, (*lead, self.size)) for part in (last.point, last.side)
        )
        return Guess.pressed(point, side, lower, upper)

    def _at_the_start(self, members: Members, lead: tuple[int, ...], x: Vector) -> Guess:
        lower, upper, start = members.lower, members.upper, np.zeros((*lead, self.size))
        start[..., : x.size] = x
        start = np.minimum(np.maximum(start, lower), upper)
        value = members.value(start)
        force = np.where(value > 0, start <= lower, start >= upper) * value
        return Guess.pressed(start, force, lower, upper)

    def _keep(self, found: Guess, passes: Flags, place: int) -> None:
        """Each member of the next batch starts at its own answer, or else at another's."""
        if found.point.ndim == 1:
            self._last = found if passes else self._last
        elif passes.any():
            source = np.where(passes, np.arange(passes.size), first := passes.argmax())
            self._batches[place] = found.of_members(source)
            self._last = found.of_members(first)


class _Linearised:
    """Regular answers, with their faces. One is smooth unless a free entry is at a bound."""

    def __init__(
        self, conditions: Conditions, values: Vector, point: Vector, error: Vector
    ) -> None:
        members, bounds = conditions.members(values), conditions.bounds
        value, self.jacobian = members.value(point), members.jacobian(point)
        self.inputs = members.inputs(point)
        room = np.minimum(point - members.lower, members.upper - point)
        sizes = np.abs(point)
        noise = ROUNDINGS * EPS * each_times(members.magnitudes(self.jacobian), sizes)
        self.held = (room == 0) & (np.abs(value) > noise)
        self.is_smooth = (self.held | (room > 10 * error + ROUNDINGS * EPS * sizes)).all(-1)
        self.is_pressed = bounds.duals(value, self.held) > 0
        self.placing = 1.0 * (np.arange(conditions.size)[:, None] == bounds.columns)


def _solution(solver: FaceSolver, matrix: Vector, held: Mask, rhs: Vector) -> Vector:
    """With one step of refinement, which makes up for rows in very different units."""
    solver.factor(matrix, held)
    first = solver.solve(rhs)
    return first + solver.solve(rhs - each_times(matrix, first))
