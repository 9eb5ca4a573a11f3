"""Games and saddle points: problems whose operator is made of the players' own gradients."""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.memo import Memo

from ..errors import ConvergenceWarning, ModelError
from ..reduction.model import Model
from ..result import Result
from ..storing import Stored
from . import declaring
from .compiling.compiled import Compiled
from .expressions.terms import Cost, Splitter
from .expressions.walking import current_value, vet, walk
from .problem import Problem
from .solving import convexity


class Player(Stored):
    """Chooses ``variables`` to minimise ``cost``, subject to its private ``constraints``.

    ``cost`` is a scalar expression, ``cp.Minimize(cost)`` or ``cp.Maximize(profit)``.
    """

    def __init__(
        self, variables: Any, cost: Any, constraints: Iterable[Any] = (), name: str | None = None
    ) -> None:
        self.variables = declaring.variable_list(variables, "A player's variables")
        if not self.variables:
            raise ModelError("A player needs at least one variable.")
        self.name = name or "the player of " + ", ".join(item.name() for item in self.variables)
        objective = isinstance(cost, cp.Minimize | cp.Maximize)
        given = cost.args[0] if objective else cost
        self._payoff = declaring.scalar_expression(given, f"The cost of {self.name}")
        self.cost = -self._payoff if isinstance(cost, cp.Maximize) else self._payoff
        self._constraints = declaring.constraint_list(constraints, f"{self.name}: constraints")

    def __getstate__(self) -> dict[str, Any]:
        roots = [self.cost, *(constraint for constraint, _ in self._constraints)]
        return {"_nodes": list(walk(roots, internals.parts))} | super().__getstate__()

    @property
    def value(self) -> float | None:
        """The cost, or the profit if one is maximised, at the variables' current values."""
        value = current_value(self._payoff)
        return None if value is None else float(np.ravel(value)[0])


class Game(Problem):
    """A Nash equilibrium of the players.

    With ``shared`` constraints it is the variational equilibrium, in which all players face the
    same price for each of them: its ``dual_value``.
    """

    def __init__(self, players: Iterable[Player], shared: Iterable[Any] = ()) -> None:
        self.players = list(players) if isinstance(players, Iterable) else []
        if not self.players or not all(isinstance(player, Player) for player in self.players):
            raise ModelError("A game needs a list of vi.Player objects.")
        constraints = declaring.constraint_list(shared, "shared")
        variables = _owned_variables(self.players)
        for player in self.players:
            private = [constraint for constraint, _ in player._constraints]
            if names := declaring.strangers(private, player.variables):
                raise ModelError(
                    f"A private constraint of {player.name} uses {names}, which that player does "
                    "not own. Make it a shared constraint, or give the variable to the player."
                )
            constraints += player._constraints
        if names := declaring.strangers([constraint for constraint, _ in constraints], variables):
            raise ModelError(f"No player owns {names}, which a shared constraint uses.")
        self._declare_game(self.players, constraints)

    def _declare_game(self, players: list[Player], constraints: list[tuple[Any, str]]) -> None:
        distinct = {id(constraint): (constraint, where) for constraint, where in constraints}
        variables = _owned_variables(players)
        if names := declaring.strangers([player.cost for player in players], variables):
            raise ModelError(
                f"No player owns {names}, which a cost uses. Give it to a player, or make it a "
                "cp.Parameter."
            )
        vet([(player.cost, f"the cost of {player.name}") for player in players] + constraints)
        self._declare(
            variables=variables, operators=[], constraints=list(distinct.values()), penalty=None
        )

    def _reset(self) -> None:
        super()._reset()
        self._verdicts = Memo()

    def _costs(self) -> list[Cost]:
        splitter = Splitter([player.variables for player in self.players])
        return [splitter.split(own.cost, k, own.name) for k, own in enumerate(self.players)]

    def _roots(self) -> list[Any]:
        return super()._roots() + [player.cost for player in self.players]

    def _review(self, result: Result, compiled: Compiled, model: Model) -> None:
        if who := convexity.concave_cost(self._declaration.costs, compiled, model, self._verdicts):
            result.message += (
                f" But {who} is not convex in that player's own variables, so this point is "
                "only stationary: the player may gain by a larger move."
            )
            warnings.warn(result.message, ConvergenceWarning, stacklevel=4)


class Saddle(Game):
    """The saddle point of ``f``: least over ``minimize`` and greatest over ``maximize``."""

    def __init__(
        self, f: Any, minimize: Any = (), maximize: Any = (), constraints: Iterable[Any] = ()
    ) -> None:
        f = declaring.scalar_expression(f, "f")
        sides = (
            (declaring.variable_list(minimize, "minimize"), f, "the minimiser"),
            (declaring.variable_list(maximize, "maximize"), cp.Maximize(f), "the maximiser"),
        )
        self.players = [Player(own, cost, name=name) for own, cost, name in sides if own]
        if not self.players:
            raise ModelError("A saddle point needs variables in minimize or maximize.")
        self._declare_game(self.players, declaring.constraint_list(constraints, "constraints"))

    @property
    def value(self) -> float | None:
        """``f`` at the variables' current values."""
        return self.players[0].value


def _owned_variables(players: list[Player]) -> list[Any]:
    owners: dict[int, Player] = {}
    for player in players:
        for variable in player.variables:
            if id(variable) in owners:
                raise ModelError(
                    f"The variable {variable.name()} has two owners: "
                    f"{owners[id(variable)].name} and {player.name}."
                )
            owners[id(variable)] = player
    return [variable for player in players for variable in player.variables]
