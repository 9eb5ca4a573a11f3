"""Games among a few players."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.special import expit

import vimodel as vi

from ..checks import is_small, near, root
from ..model import Model, by_problem


def cournot_with_cap(rng: Generator) -> Model:
    """Cournot's cement makers with capacities and a shared emissions cap, in tonnes and dollars."""
    firms = 7
    choke_price, slope = rng.uniform(180, 260), rng.uniform(1e-5, 3e-5)
    unit_cost = rng.uniform(40, 110, firms)
    steepness = rng.uniform(2e-6, 2e-5, firms)
    capacity = rng.uniform(4e5, 2e6, firms)
    intensity = rng.uniform(0.5, 1.0, firms)

    def outputs(permit_price: float) -> np.ndarray:
        def replies(total: float) -> np.ndarray:
            margin = choke_price - slope * total - unit_cost - permit_price * intensity
            return np.clip(margin / (slope + steepness), 0, capacity)

        return replies(root(lambda total: replies(total).sum() - total, 0, 2 * capacity.sum()))

    cap = rng.uniform(0.5, 0.9) * intensity @ outputs(0)
    permit_price = root(lambda price: intensity @ outputs(price) - cap, 0, 1000)

    made = [cp.Variable(nonneg=True) for _ in range(firms)]
    price = choke_price - slope * sum(made)
    players = []
    for i, own in enumerate(made):
        profit = (price - unit_cost[i]) * own - steepness[i] / 2 * own**2
        players.append(vi.Player(own, cp.Maximize(profit), [own <= capacity[i]]))
    emissions = intensity @ cp.hstack(made) <= cap
    game = vi.Game(players, shared=[emissions])
    check = near(np.append(outputs(permit_price), permit_price), np.append(capacity, choke_price))
    return Model(by_problem(game, *made, emissions), check, monotone=True)


def logit_pricing(rng: Generator) -> Model:
    """Bertrand's car makers under logit demand, in dollars, who start from their unit costs."""
    firms, buyers = 6, 2e6
    cost = rng.uniform(15_000, 40_000, firms)
    sensitivity = rng.uniform(1e-4, 3e-4)
    appeal_at_cost = rng.normal(0, 1, firms)
    quality = appeal_at_cost + sensitivity * cost

    prices = [cp.Variable(nonneg=True, value=own) for own in cost]
    odds = [cp.exp(quality[i] - sensitivity * prices[i]) for i in range(firms)]
    players = [
        vi.Player(own, cp.Maximize(buyers * (own - cost[i]) * odds[i] / (1 + sum(odds))))
        for i, own in enumerate(prices)
    ]

    # A best reply's markup, times the sensitivity, is 1 + the odds of the firm against all else.
    def best_reply(i: int, markups: np.ndarray) -> float:
        rivals = 1 + np.delete(np.exp(appeal_at_cost - markups), i).sum()
        return root(lambda own: own - 1 - np.exp(appeal_at_cost[i] - own) / rivals, 1, 50)

    markups = np.ones(firms)
    for _ in range(40):
        markups = np.array([best_reply(i, markups) for i in range(firms)])
    return Model(by_problem(vi.Game(players), *prices), near(cost + markups / sensitivity))


def tullock_contest(rng: Generator) -> Model:
    """Tullock's lottery contest for a prize in dollars, from bids of 1,000. The weak stay out."""
    prize = np.sort(rng.lognormal(np.log(2e6), 0.4, 6))[::-1]
    bids = [cp.Variable(nonneg=True, value=1000.0) for _ in prize]
    players = [
        vi.Player(bid, cp.Maximize(worth * bid / sum(bids) - bid))
        for bid, worth in zip(bids, prize, strict=True)
    ]
    total = root(lambda total: np.maximum(1 - total / prize, 0).sum() - 1, 0, prize[0])
    truth = total * np.maximum(1 - total / prize, 0)
    return Model(by_problem(vi.Game(players), *bids), near(truth))


def matrix_game(rng: Generator) -> Model:
    """A zero-sum game with payoffs in whole dollars, checked by its duality gap."""
    rows, columns = 25, 35
    payoff = np.round(rng.normal(2000, 5000, (rows, columns)))
    x, y = cp.Variable(rows, nonneg=True), cp.Variable(columns, nonneg=True)
    saddle = vi.Saddle(x @ payoff @ y, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])

    def is_answer(point: np.ndarray) -> bool:
        mine, yours = np.split(point, [rows])
        are_mixed = is_small([mine.sum() - 1, yours.sum() - 1, min(point.min(), 0)], 1.0)
        return are_mixed and is_small((mine @ payoff).max() - (payoff @ yours).min(), payoff.std())

    return Model(by_problem(saddle, x, y), is_answer, monotone=True)


def entry_game(rng: Generator) -> Model:
    """The quantal response equilibrium of market entry: probabilities, and profits in dollars."""
    firms = 10
    alone = rng.normal(2e5, 3e5, firms)
    harm = rng.uniform(1e4, 6e4, (firms, firms)) * (1 - np.eye(firms))
    noise = 1.5e5  # more than a quarter of any row's harm, so that best replies contract
    enters = cp.Variable(firms, bounds=[0, 1])
    log_odds = cp.log(enters) - cp.log(1 - enters)
    problem = vi.Problem({enters: noise * log_odds - alone + harm @ enters})
    truth = np.zeros(firms)
    for _ in range(500):
        truth = expit((alone - harm @ truth) / noise)
    return Model(by_problem(problem, enters), near(truth))


FAMILIES = (cournot_with_cap, logit_pricing, tullock_contest, matrix_game, entry_game)
