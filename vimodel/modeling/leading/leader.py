"""Someone who chooses first, knowing the equilibrium that follows."""

from collections.abc import Iterable
from typing import Any, Unpack

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ...data.storing import Stored
from ...display.showing import Shown
from ...errors import ModelError
from ...options import Keywords, Options
from ...result import Result, warn_unless_solved
from .. import declaring, describing
from ..expressions.algebra import algebra
from ..expressions.naming import name_of, using
from ..expressions.walking import Dual, current_value, leaves, quoted, vet, walk
from ..problem import Problem
from ..solving import snapshots
from ..solving.outputs import shown
from .solving import solve_leader
from .stating import PLAIN, Declared


class Leader(Shown, Stored):
    """Sets ``choices``, which are parameters of ``followers``, to minimise ``cost``.

    ``cost`` is as a ``Player``'s. It and the ``constraints`` may use the choices, the followers'
    variables and ``vi.dual``. Among several equilibria, the leader gets the one that suits it.

    >>> first, second = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
    >>> margin = 12 - first - second
    >>> follower = vi.Game([vi.Player(second, cp.Maximize(margin * second))])
    >>> leader = vi.Leader(first, cp.Maximize(margin * first), follower)
    >>> leader.solve().success, round(float(first.value), 6), round(leader.value, 6)
    (True, 6.0, 18.0)
    """

    def __init__(
        self, choices: Any, cost: Any, followers: Problem, constraints: Iterable[Any] = ()
    ) -> None:
        if not isinstance(followers, Problem):
            kind = "CVXPY's " * isinstance(followers, cp.Problem) + type(followers).__name__
            raise ModelError(
                f"followers must be a vi.Problem, Game or Saddle, not {kind}. "
                "The order is vi.Leader(choices, cost, followers)."
            )
        self._followers = followers
        with using(followers._name_leaves()):
            is_objective = isinstance(cost, cp.Minimize | cp.Maximize)
            given = cost.args[0] if is_objective else cost
            self._payoff = declaring.scalar_expression(given, "The leader's cost")
            self._maximises, self._choices = isinstance(cost, cp.Maximize), _choice_list(choices)
            self._constraints = declaring.constraint_list(constraints, "constraints")
            self._vet()

    def solve(self, **options: Unpack[Keywords]) -> Result:
        """Seek a local optimum from the choices' values. Set them, and the followers' values.

        The result is the followers' at the choices found, with the leader's status and message.
        The options are those of ``vi.solve``, and the limits hold for the whole search.
        """
        cost = -self._payoff if self._maximises else self._payoff
        declared = Declared(self._choices, cost, self._constraints)
        with using(self._followers._name_leaves()):
            result = solve_leader(self._followers, declared, Options.parse(options))
        warn_unless_solved(result)
        return result

    @property
    def value(self) -> float | None:
        """The cost, or the profit if one is maximised, at the current values."""
        value = current_value(self._payoff)
        return None if value is None else float(np.ravel(value)[0])

    def __getstate__(self) -> dict[str, Any]:
        return {"_nodes": list(walk(self._roots(), internals.parts))} | super().__getstate__()

    def _roots(self) -> list[Any]:
        return [self._payoff, *(constraint for constraint, _ in self._constraints)]

    def _lines(self) -> list[str]:
        with using(self._followers._name_leaves()):
            aim = "maximise" if self._maximises else "minimise"
            limits = describing.constraints("subject to", self._constraints)
            lines = [f"{aim} {algebra(self._payoff)}", *limits, "given the equilibrium of"]
            lines += [f"  {line}" for line in self._followers._lines()]
            heading = f"Leader chooses {describing.variables(self._choices)} to"
        return [heading, *(f"  {line}" for line in lines)]

    def _vet(self) -> None:
        declaration, roots = self._followers._declaration, self._roots()
        below = declaration.expressions()
        if names := declaring.strangers(roots, leaves(below, cp.Variable)):
            raise ModelError(
                f"The leader uses {names}, which is no variable of the followers. If the leader "
                "chooses it, make it a cp.Parameter and list it among the choices."
            )
        owned = {id(constraint) for constraint, _ in declaration.constraints}
        for dual in (dual for dual in leaves(roots, Dual) if id(dual.constraint) not in owned):
            raise ModelError(f"{quoted(dual)} is not that of a constraint of the followers.")
        for constraint, where in self._constraints:
            if not internals.is_kind(constraint, *PLAIN):
                raise ModelError(f"The leader's {where} must be an equation or an inequality.")
        vet([(self._payoff, "the leader's cost"), *self._constraints])
        read = leaves(below + roots, cp.Parameter)
        is_hidden = declaration.has_functions() or any(
            isinstance(p, cp.CallbackParam) for p in read
        )
        for choice in self._choices:
            if not (is_hidden or any(choice is parameter for parameter in read)):
                raise ModelError(f"Neither the followers nor the leader use {name_of(choice)}.")
        for parameter in self._choices + read:
            snapshots.mark(parameter)


def _choice_list(given: Any) -> list[Any]:
    is_one = isinstance(given, cp.Expression) or not isinstance(given, Iterable)
    choices = list({id(item): item for item in ([given] if is_one else given)}.values())
    if not choices:
        raise ModelError("A leader needs at least one choice.")
    for choice in choices:
        if type(choice) is not cp.Parameter:
            raise ModelError(f"choices must be whole cp.Parameter objects, not {shown(choice)}.")
        for attribute in ("integer", "boolean", "complex", "PSD", "NSD"):
            if choice.attributes.get(attribute):
                raise ModelError(
                    f"The choice {name_of(choice)} is {attribute}, which is not served."
                )
    return choices
