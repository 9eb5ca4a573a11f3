"""Games and saddle points: problems whose operator is made of the players' own gradients."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ..data.storing import Stored
from ..display.showing import Shown, some
from ..errors import ModelError
from . import declaring, describing
from .compiling.compiled import Compiled
from .expressions.algebra import algebra
from .expressions.naming import Names, current, name_of, named, readable, using
from .expressions.terms import Cost, Splitter
from .expressions.walking import current_value, vet, walk
from .problem import Problem
from .solving.equilibrium import EquilibriumCheck
from .taking import as_seen_by, with_others_given


class Player(Shown, Stored):
    """Chooses ``variables`` to minimise ``cost``, subject to its private ``constraints``.

    ``cost`` is a scalar expression, ``cp.Minimize(cost)`` or ``cp.Maximize(profit)``. In the
    constraints, the variables of others are given.

    >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
    >>> vi.Player(x, cp.Maximize((9 - x - y) * x), [x >= 0], name="Ann")
    Ann chooses x to
      maximise (9 - x - y) * x
      subject to
        x >= 0
    """

    def __init__(
        self, variables: Any, cost: Any, constraints: Iterable[Any] = (), name: str | None = None
    ) -> None:
        if declaring.are_variables(cost) and not declaring.are_variables(variables):
            raise ModelError("The variables come first, as in vi.Player(variables, cost).")
        self.variables = declaring.variable_list(variables, "A player's variables")
        if not self.variables:
            raise ModelError("A player needs at least one variable.")
        self.name = name or "the player of " + ", ".join(item.name() for item in self.variables)
        objective = isinstance(cost, cp.Minimize | cp.Maximize)
        given = cost.args[0] if objective else cost
        self._payoff = declaring.scalar_expression(given, f"The cost of {readable(self.name)}")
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

    def _lines(self) -> list[str]:
        with using(Names()):
            return self._described()

    def _described(self) -> list[str]:
        chosen, name = describing.variables(self.variables), readable(self.name)
        aim = "minimise" if self.cost is self._payoff else "maximise"
        who = "a player" if name.startswith("the player of ") else name
        limits = describing.constraints("subject to", self._constraints)
        return [
            f"{who} chooses {chosen} to",
            *(f"  {line}" for line in [f"{aim} {algebra(self._payoff)}", *limits]),
        ]


class Game(Problem):
    """A Nash equilibrium of the players.

    With ``shared`` constraints it is the variational equilibrium, in which all players face the
    same price for each of them: its ``dual_value``. ``conditions`` pairs variables that no player
    owns with operators, as ``Problem`` does. With ``nlp``, a constraint need only be smooth.

    >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
    >>> players = [vi.Player(x, (x - 3) ** 2), vi.Player(y, (y - 2) ** 2)]
    >>> vi.Game(players, shared=[x + y <= 3]).solve().x.round(6)
    array([2., 1.])
    """

    @named
    def __init__(
        self,
        players: Iterable[Player],
        shared: Iterable[Any] = (),
        conditions: Mapping[Any, Any] | None = None,
        nlp: bool = False,
    ) -> None:
        self.players = list(players) if isinstance(players, Iterable) else []
        if not self.players or not all(isinstance(player, Player) for player in self.players):
            raise ModelError("A game needs a list of players first, as in vi.Game([a, b], shared).")
        current().listed([variable for player in self.players for variable in player.variables])
        if not isinstance(conditions, Mapping | None):
            raise ModelError("conditions must be a dict such as {price: supply - demand}.")
        constraints = declaring.constraint_list(shared, "shared")
        holders: dict[int, Player] = {}
        common = {id(constraint) for constraint, _ in constraints}
        for player in self.players:
            for constraint, where in player._constraints:
                rivals = id(constraint) in common and declaring.strangers(
                    [constraint], player.variables
                )
                first = holders.setdefault(id(constraint), player)
                if rivals or (first is not player and declaring.strangers([constraint], [])):
                    other = "shared" if rivals else f"given to {first.name}"
                    raise ModelError(
                        f"{readable(where)} is also {readable(other)}. Put it in shared= alone for "
                        "one price, or write it once for each player."
                    )
            constraints += player._constraints
        self._declare_game(constraints, conditions or {}, nlp)

    def _declare_game(
        self, constraints: list[tuple[Any, str]], conditions: Mapping[Any, Any], nlp: bool
    ) -> None:
        distinct = {id(constraint): (constraint, where) for constraint, where in constraints}
        unowned = declaring.variable_list(conditions, "The keys of conditions")
        variables = _owned_variables(self.players, unowned)
        pairs, operated = declaring.paired(conditions)
        costs = [(player.cost, f"the cost of {readable(player.name)}") for player in self.players]
        checked = [] if isinstance(self, Saddle) else constraints  # which may hold others
        for place, parts in (
            ("a cost", costs),
            ("a condition", operated),
            ("a constraint", checked),
        ):
            if names := declaring.strangers([part for part, _ in parts], variables):
                raise ModelError(
                    f"No player owns {names}, which {place} uses. If it is a state that several "
                    "players steer, write it as an expression of their variables, or give each "
                    "player its own copy, with the dynamics as private constraints. If one player "
                    "chooses it, give it to that player. If all players take it as given, like a "
                    "market price, pair it with an operator in conditions=. If it is data, make "
                    "it a cp.Parameter."
                )
        vet(costs + operated + constraints)
        self._declare(
            variables=variables,
            operators=pairs,
            constraints=list(distinct.values()),
            penalty=None,
            nlp=nlp,
        )

    def _seen(self) -> dict[int, Any]:
        return {
            id(constraint): as_seen_by(player.variables, constraint, where)
            for player in self.players
            for constraint, where in player._constraints
        }

    def _costs(self) -> list[Cost]:
        splitter = Splitter([player.variables for player in self.players], with_others_given)
        return [
            splitter.split(own.cost, k, readable(own.name)) for k, own in enumerate(self.players)
        ]

    def _roots(self) -> list[Any]:
        return super()._roots() + [player.cost for player in self.players]

    def _is_zero_sum(self) -> bool:
        """Whether one of two players minimises the very expression that the other maximises."""
        if len(self.players) != 2:
            return False
        first, second = self.players
        return (
            first._payoff is second._payoff
            and first.cost is not second.cost
            and (first.cost is first._payoff or second.cost is second._payoff)
        )

    def _shared(self) -> list[tuple[Any, str]]:
        private = {id(item) for player in self.players for item, _ in player._constraints}
        return [pair for pair in self._written["constraints"] if id(pair[0]) not in private]

    def _described(self) -> list[str]:
        lines = ["Game", *some(self.players, Player._described)]
        lines += describing.operators("conditions", self._written["operators"])
        return lines + describing.constraints("shared", self._shared())

    def _check(self, compiled: Compiled) -> EquilibriumCheck:
        private = [[item for item, _ in player._constraints] for player in self.players]
        shared = [item for item, _ in self._shared()]
        names = [readable(player.name) for player in self.players]
        return EquilibriumCheck(compiled, names, private, shared)


class Saddle(Game):
    """The saddle point of ``f``: least over ``minimize`` and greatest over ``maximize``.

    >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
    >>> vi.Saddle((x - 1) * (y - 2), minimize=x, maximize=y).solve().x.round(6)
    array([1., 2.])
    """

    @named
    def __init__(
        self,
        f: Any,
        minimize: Any = (),
        maximize: Any = (),
        constraints: Iterable[Any] = (),
        nlp: bool = False,
    ) -> None:
        if declaring.are_variables(f) and not declaring.are_variables(minimize):
            raise ModelError("The function comes first, as in vi.Saddle(f, minimize, maximize).")
        f = declaring.scalar_expression(f, "f")
        sides = (
            (declaring.variable_list(minimize, "minimize"), f, "the minimiser"),
            (declaring.variable_list(maximize, "maximize"), cp.Maximize(f), "the maximiser"),
        )
        self.players = [Player(own, cost, name=name) for own, cost, name in sides if own]
        current().listed([variable for player in self.players for variable in player.variables])
        if not self.players:
            raise ModelError("A saddle point needs variables in minimize or maximize.")
        self._declare_game(declaring.constraint_list(constraints, "constraints"), {}, nlp)

    @property
    def value(self) -> float | None:
        """``f`` at the variables' current values."""
        return self.players[0].value

    def _described(self) -> list[str]:
        lines = [f"Saddle point of {algebra(self.players[0]._payoff)}"]
        for side in self.players:
            aim = "least" if side.cost is side._payoff else "greatest"
            lines.append(f"  {aim} over {describing.variables(side.variables)}")
        return lines + describing.constraints("subject to", self._written["constraints"])


def _owned_variables(players: list[Player], unowned: list[Any]) -> list[Any]:
    owners: dict[int, Player] = {}
    for player in players:
        for variable in player.variables:
            if id(variable) in owners:
                raise ModelError(
                    f"The variable {name_of(variable)} has two owners: "
                    f"{readable(owners[id(variable)].name)} and {readable(player.name)}."
                )
            owners[id(variable)] = player
    for variable in (variable for variable in unowned if id(variable) in owners):
        owner = readable(owners[id(variable)].name)
        raise ModelError(f"{name_of(variable)} belongs to {owner}, and so can have no condition.")
    return [variable for player in players for variable in player.variables] + unowned
