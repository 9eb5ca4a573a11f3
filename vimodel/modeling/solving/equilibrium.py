"""Whether a solved game is only stationary: whom to examine, and what to tell the user."""

import math
from functools import cache, cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Mask, Matrix, Vector
from vimodel_backends.linalg.stacks import Flags
from vimodel_backends.memo import Memo

from ...reduction.model import Choosers
from ..compiling.compiled import Compiled
from ..compiling.variables import Block
from ..expressions.walking import Fold, chosen_in, walk
from ..expressions.written import UNCHECKED
from .attempts import Attempt, way_down
from .convexity import OwnHessians, is_proved_convex
from .deviations import Deviation, best_deviation
from .moves import Moves, evenly
from .own_problem import OwnProblem
from .sampling import ROUNDING, Reader

# So many players are searched, which keeps the check a small part of a large game's solve.
MOST_PLAYERS = 20
# A message names so many entries of a move, with at least so many digits.
NAMED, DIGITS = 3, 4
ONLY_STATIONARY = "But this point is only stationary"


class EquilibriumCheck:
    """Looks for a player who can do better. It keeps what holds for every solve of a model."""

    def __init__(
        self, compiled: Compiled, names: list[str], private: list[list[Any]], shared: list[Any]
    ) -> None:
        self._compiled, self._names = compiled, names
        self._private, self._shared = private, shared + compiled.variables.implied
        self._costs, self._nlp = compiled.declaration.costs, compiled.declaration.nlp
        self._entries = [compiled.variables.indices(cost.variables) for cost in self._costs]
        self._is_quadratic = [not compiled.field.tape.curved[own].any() for own in self._entries]
        self._is_convex = cache(lambda player: is_proved_convex(self._costs[player], self._nlp))
        self._problem = cache(self._own_problem)
        self._needs_a_solve = Fold(_needs_a_solve)
        self._curvatures, self._has_looked = Memo(), False

    @cached_property
    def unproved(self) -> list[int]:
        """The players whose costs may fail to be convex, for some values of the parameters."""
        suspects = list(range(len(self._costs)))
        if self._compiled.field.tape.has_fixed_slopes and not self._nlp:
            suspects = self._examine(self._compiled.own_slopes(self._compiled.flat), True)[1]
        if len(suspects) > MOST_PLAYERS**2:
            return suspects
        return [player for player in suspects if not self._is_convex(player)]

    def convex_members(self, jacobians: Vector) -> Flags:
        """Among a stack of lifted Jacobians, those that show the unproved players to be convex."""
        compiled = self._compiled
        is_convex: Flags = np.isfinite(jacobians).all((-2, -1))
        shows_hessians = not (compiled.curved or compiled.has_given)
        for player in self.unproved:
            if not (shows_hessians and self._is_quadratic[player]):
                return np.False_
            own = self._entries[player]
            hessians = np.where(is_convex[..., None, None], jacobians[..., own[:, None], own], 0.0)
            is_convex &= np.linalg.eigvalsh(hessians)[..., 0] >= 0
        return is_convex

    def caveat(self, attempt: Attempt) -> str:
        """A sentence on a player who gains by a move, or nothing."""
        compiled, lifted = self._compiled, attempt.outcome.lifted
        has_convex_sets = not self._nlp or lifted.model.nonconvex is None
        # Proofs cost more than one look at the curvature, and pay when a model is solved again.
        if self._has_looked and has_convex_sets and not self.unproved:
            return ""
        self._has_looked = True
        with np.errstate(all="ignore"):
            jacobian = compiled.own_slopes(compiled.flat)
            examine = partial(self._examine, jacobian, has_convex_sets)
            hessians, concave, others = self._curvatures.get(examine, jacobian, has_convex_sets)
            if not (concave or others):
                return ""
            is_free = self._free_entries(attempt)
            # Negative curvature matters most where no bound holds the player.
            concave = sorted(concave, key=lambda player: not is_free[self._entries[player]].any())
            rest = evenly(np.array(others, int), max(MOST_PLAYERS - len(concave), 0))
            suspects = concave[:MOST_PLAYERS] + rest.tolist()
            if has_convex_sets:
                suspects = [player for player in suspects if not self._is_convex(player)]
            for player in suspects:
                hints = []
                if player in concave:
                    hints = self._hints(attempt, player, hessians, is_free)
                deviation = self._deviation(attempt, player, hints)
                if deviation:
                    return self._describe_gain(player, deviation)
            return self._at_a_saddle(attempt) if self._nlp and suspects else ""

    def _examine(
        self, jacobian: Matrix, has_convex_sets: bool
    ) -> tuple[OwnHessians, list[int], list[int]]:
        """The players with negative curvature, and the others who may not be convex."""
        hessians, concave, others = OwnHessians(jacobian), [], []
        for player, cost in enumerate(self._costs):
            has_only_convex_terms = not (cost.smooth or self._nlp)
            if has_only_convex_terms:
                continue
            if hessians.concave_direction(self._entries[player]) is not None:
                concave.append(player)
            elif not (has_convex_sets and self._is_quadratic[player]):
                others.append(player)
        return hessians, concave, others

    def _free_entries(self, attempt: Attempt) -> Mask:
        flat, region = self._compiled.flat, attempt.outcome.lifted.region
        return (region.lower[: flat.size] < flat) & (flat < region.upper[: flat.size])

    def _hints(
        self, attempt: Attempt, player: int, hessians: OwnHessians, is_free: Mask
    ) -> list[Vector]:
        """Directions of negative curvature: in all entries, off the bounds, and on the face."""
        compiled, entries = self._compiled, self._entries[player]
        if entries.size == 1:
            return []
        whole = hessians.concave_direction(entries)
        hints = [] if whole is None else [whole]
        inner = hessians.concave_direction(entries[is_free[entries]])
        if inner is None:
            return hints
        hints.append(np.zeros(entries.size))
        hints[-1][is_free[entries]] = inner
        lifted = attempt.outcome.lifted
        has_multipliers = lifted.size > lifted.primal
        if has_multipliers:
            added = np.arange(compiled.declared, lifted.primal)
            found = way_down(attempt, Choosers([np.append(entries, added)], compiled.own_slopes))
            if found:
                hints.append(found[1][entries] - compiled.flat[entries])
        return hints

    def _deviation(self, attempt: Attempt, player: int, hints: list[Vector]) -> Deviation | None:
        problem, flat = self._problem(player), self._compiled.flat
        if problem is None:
            return None
        problem.load()
        error = np.abs(attempt.outcome.error[: flat.size])
        error = np.where(np.isfinite(error), error, attempt.result.residual)
        return best_deviation(Moves(problem, flat, error, attempt.outcome.lifted.region), hints)

    def _own_problem(self, player: int) -> OwnProblem | None:
        """None if the player's cost or constraints cannot simply be evaluated."""
        cost = self._costs[player]
        own = set(map(id, cost.variables))
        shared = [item for item, chosen in self._shared_choices if not own.isdisjoint(chosen)]
        constraints = self._private[player] + shared
        roots = cost.smooth + cost.convex + constraints
        if any(map(self._needs_a_solve, roots)):
            return None
        with internals.LOCK:
            return OwnProblem(self._reader, cost, constraints, self._nlp)

    @cached_property
    def _shared_choices(self) -> list[tuple[Any, set[int]]]:
        """Each shared constraint, with the ids of the variables that are chosen in it."""
        return [
            (item, {id(node) for node in walk([item], chosen_in) if isinstance(node, cp.Variable)})
            for item in self._shared
        ]

    @cached_property
    def _reader(self) -> Reader:
        return Reader(self._compiled)

    def _at_a_saddle(self, attempt: Attempt) -> str:
        """A sentence on negative curvature along constraints that need not be convex, if any."""
        found = way_down(attempt, hold_touched=True)
        if not found:
            return ""
        player, point = found
        choice = point[self._entries[player]]
        deviation = self._deviation(attempt, player, [choice - self._choice_of(player)])
        if deviation:
            return self._describe_gain(player, deviation)
        return (
            f"{ONLY_STATIONARY}: the cost of {self._names[player]} has negative curvature along "
            f"its constraints, in the direction that moves {self._describe_move(player, choice)}."
        )

    def _choice_of(self, player: int) -> Vector:
        return self._compiled.flat[self._entries[player]]

    def _describe_gain(self, player: int, deviation: Deviation) -> str:
        return (
            f"{ONLY_STATIONARY}: {self._names[player]} gains {deviation.gain:.{DIGITS}g} by "
            f"moving {self._describe_move(player, deviation.choice)}."
        )

    def _describe_move(self, player: int, choice: Vector) -> str:
        """The entries that change most, as the user's variables hold them."""
        variables, entries = self._compiled.variables, self._entries[player]
        start = self._choice_of(player)
        changes = np.abs(choice - start)
        moved = np.flatnonzero(changes > ROUNDING * np.abs(start))
        named = np.sort(moved[np.argsort(-changes[moved], kind="stable")[:NAMED]])
        factors = np.concatenate(
            [_factors(variables[own]) for own in self._costs[player].variables]
        )
        old, new = factors * start, factors * choice
        parts = [f"{variables.name(entries[k])} {_from_to(old[k], new[k])}" for k in named]
        if moved.size > NAMED:
            parts.append(f"{moved.size - NAMED} more of its entries")
        *first, last = parts
        return f"{', '.join(first)} and {last}" if first else last


def _needs_a_solve(node: Any, below: list[bool]) -> bool:
    """Whether an expression's value takes a solve, or hides constraints as an indicator does."""
    return any(below) or internals.is_kind(node, *UNCHECKED) or bool(internals.inner_problem(node))


def _factors(block: Block) -> Vector:
    """From each coordinate of a variable to the entry that it stands for."""
    if block.basis is None:
        return np.ones(block.size)
    basis = block.basis.tocsc()
    return basis.data[basis.indptr[:-1]]


def _from_to(old: float, new: float) -> str:
    """With enough digits to tell the two apart. What is rounding beside the other shows as 0."""
    size = max(abs(old), abs(new))
    digits = max(DIGITS, 2 + math.ceil(math.log10(size / abs(new - old))))
    old, new = (value if abs(value) > ROUNDING * size else 0.0 for value in (old, new))
    return f"from {old:.{digits}g} to {new:.{digits}g}"
