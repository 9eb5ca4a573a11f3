"""Sets that move with the answer, or are not convex, against closed forms and best responses."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import contacts
import nash
import vimodel as vi


def test_a_price_taker_ignores_its_effect_but_a_derivative_does_not():
    q, size = cp.Variable(nonneg=True), cp.Parameter(value=12.0)
    price = vi.given(size - 2 * q)
    game = vi.Game([vi.Player(q, cp.Maximize(price * q - q**2))])
    assert game.solve().x == pytest.approx(3) and price.value == pytest.approx(6)
    assert game.sensitivity(q, size) == pytest.approx(1 / 4)
    assert [r[q] for r in game.sweep({size: [4, 8]})] == pytest.approx([1, 2])
    for twin in (pickle.loads(pickle.dumps(game)), copy.deepcopy(game)):
        twin.players[0].variables[0].value = 0
        assert twin.solve().x == pytest.approx(3)
    assert b"expressions" not in pickle.dumps(price).replace(b"cvxpy.expressions", b"")


def test_a_given_value_bends_no_cost():
    x = cp.Variable()
    assert vi.Game([vi.Player(x, x**2 - x * vi.given(3 * x - 1))]).solve().x == pytest.approx(1)


# F pushes x up towards 9, and y is 2 − x/4, so each limit is x ≤ y in another form.
LIMITS = {
    "linear": lambda x, y: x <= y,
    "smooth": lambda x, y: cp.exp(x) <= cp.exp(y),
    "kink": lambda x, y: cp.abs(x) <= y,
    "cone": lambda x, y: cp.norm(cp.hstack([3 * x, 4 * x])) <= 5 * y,
    "domain": lambda x, y: cp.log(1 + y - x) >= 0,
    "matrix": lambda x, y: cp.bmat([[y, x], [x, y]]) >> 0,
    "equation": lambda x, y: x == y,
    "product": lambda x, y: x * y <= y**2,
}


@pytest.mark.parametrize("form", LIMITS)
@pytest.mark.parametrize("private", [True, False])
def test_a_limit_that_moves_pushes_only_its_chooser(form, private):
    x, y, level = cp.Variable(value=1.0), cp.Variable(value=2.0), cp.Parameter(value=2.0)
    limit = LIMITS[form](x, y if private else vi.given(y))
    players = [vi.Player(x, (x - 9) ** 2 / 2, [limit]), vi.Player(y, (y - level + x / 4) ** 2 / 2)]
    model = vi.Game(players) if private else vi.Problem({x: x - 9, y: y - level + x / 4}, [limit])
    result = model.solve()
    assert result.x == pytest.approx([1.6, 1.6]) and result.error().max() < 1e-6
    assert model.sensitivity(x, level) == pytest.approx(0.8, rel=1e-5)
    if form == "linear":
        assert limit.dual_value == pytest.approx(7.4)
        assert model.sensitivity(limit, level) == pytest.approx(-0.8)


def test_given_in_a_bound_and_in_a_penalty():
    y = cp.Variable()
    x = cp.Variable(bounds=[0, vi.given(y)])
    assert vi.Problem({x: x - 9, y: y - 2 + x / 4}).solve().x == pytest.approx([1.6, 1.6])
    z = cp.Variable()
    follower = vi.Problem({z: z - 3, y: y - 1}, penalty=5 * cp.abs(z - vi.given(y)))
    assert follower.solve().x == pytest.approx([1, 1])


def test_prices_clear_an_exchange_economy():
    tastes, stocks = np.array([[0.2, 0.8], [0.5, 0.5]]), np.array([[400.0, 0], [0, 90]])
    p, baskets = cp.Variable(2, nonneg=True, value=np.ones(2)), [cp.Variable(2) for _ in range(2)]
    people = [
        vi.Player(x, cp.Maximize(taste @ cp.log(x)), [p @ x <= p @ own])
        for x, taste, own in zip(baskets, tastes, stocks, strict=True)
    ]
    result = vi.Game(people, [p[0] == 1], {p: stocks.sum(axis=0) - sum(baskets)}).solve()
    assert result[p] == pytest.approx([1, 320 / 45])


def test_mistakes_are_named():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    both, first, second = x + y <= 1, vi.Player(x, x**2), vi.Player(y, y**2)
    mistakes = {
        "shared=": lambda: vi.Game([vi.Player(x, x**2, [both]), vi.Player(y, y**2, [both])]),
        "also shared": lambda: vi.Game([vi.Player(x, x**2, [both]), second], [both]),
        "no variable that this player": lambda: vi.Game([vi.Player(x, x**2, [y <= 1]), second]),
        "x belongs to": lambda: vi.Game([first], conditions={x: x}),
        "No player owns y": lambda: vi.Game([vi.Player(x, x * vi.given(y))]),
        "nlp=True": lambda: vi.Game([first], [x**2 >= 1]),
        "has a kink": lambda: vi.Game([first], [cp.abs(x) >= 1], nlp=True),
        "True or False": lambda: vi.Game([first], nlp="yes"),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(vi.ModelError, match=words):
            mistake()


@pytest.mark.parametrize("radius", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("start", [[-0.8, 0.6], [0.0, 1.0], [3.0, 3.0]])
@pytest.mark.parametrize("equal", [True, False])
def test_the_nearest_point_of_a_circle_is_found_even_from_the_farthest(radius, start, equal):
    x = cp.Variable(2, value=radius * np.array(start))
    ring = cp.sum_squares(x) == radius**2 if equal else cp.sum_squares(x) >= radius**2
    cost = cp.sum_squares(x - radius * np.array([0.4, -0.3]))
    result = vi.Game([vi.Player(x, cost, [ring])], nlp=True).solve()
    assert result.x / radius == pytest.approx([0.8, -0.6]) and abs(
        ring.dual_value
    ) == pytest.approx(0.5)


def test_a_cone_hides_no_bend():
    x = cp.Variable(2, value=[0.1, 0.2])
    inside = vi.Player(x, cp.Maximize(2 * x[0] ** 2 + x[1] ** 2), [cp.norm(x) <= 1])
    result = vi.Game([inside], nlp=True).solve()
    assert (
        abs(abs(result.x) - [1, 0]) <= 10 * result.error()
    ).all() and result.error().max() < 1e-3
    x.value = np.array([0.0, 1.0])
    lowest = vi.Player(x, x[1], [cp.sum_squares(x) == 1, cp.norm(x) <= 100])
    assert vi.Game([lowest], nlp=True).solve().x == pytest.approx([0, -1], abs=1e-6)


def test_a_saddle_that_is_not_left_is_warned_of():
    x = cp.Variable(2, value=[0.0, 1.0])
    game = vi.Game([vi.Player(x, x[1], [cp.sum_squares(x) == 1])], nlp=True)
    with pytest.warns(vi.ConvergenceWarning, match="only stationary"):
        game.solve(method=vi.methods.Hipnex(1.0, adaptive=False))


def test_emptiness_is_claimed_only_of_the_linear_part():
    x = cp.Variable(value=0.0)
    with pytest.warns(vi.ConvergenceWarning):
        unproved = vi.Problem({x: x}, [x**2 == -1], nlp=True).solve(max_iter=300)
        proved = vi.Problem({x: x}, [x**2 >= 1, x >= 3, x <= 2], nlp=True).solve()
    assert unproved.status not in ("solved", "infeasible", "no_solution")
    assert proved.status == "infeasible"


@pytest.mark.parametrize("problem", nash.ALL, ids=lambda problem: problem.name)
def test_published_games(problem):
    result, x = problem.solve(problem.seeded_start(1))
    assert result.success and problem.is_solution(x)
    assert not problem.is_solution(0.9 * x)


def test_friction_obeys_coulombs_law():
    result, breach = contacts.rubbing(100, 0.5)
    assert result.success and breach < 1e-6


def test_cars_reach_a_local_equilibrium_and_go_on_from_it():
    crossing = contacts.Crossing(3, 0)
    assert not crossing.game.solve().message.count("stationary")
    assert crossing.is_local_equilibrium()
    crossing.advance()
    assert crossing.game.solve().success
