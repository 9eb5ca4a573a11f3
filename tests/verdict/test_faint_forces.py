"""Forces that are tiny, beside those at the start or beside others that cancel, still count."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import vimodel as vi

RETURNS = np.array([[1.3, 1.02], [0.85, 1.02], [1.1, 1.02]])
EXCESS = RETURNS[:, 0] - RETURNS[:, 1]


def quietly(solve, *args, **options):
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        return solve(*args, **options)


@pytest.mark.parametrize("aversion", [2, 3, 5])
@pytest.mark.parametrize("wealth", [1.0, 1e5, 1e6, 4.59e8])
def test_a_portfolio_has_the_same_shares_at_any_wealth(aversion, wealth):
    share = brentq(lambda a: EXCESS @ (RETURNS @ [a, 1 - a]) ** -aversion, 0, 2, xtol=1e-16)
    x = cp.Variable(2)
    problem = vi.Problem({x: -RETURNS.T @ (RETURNS @ x) ** -aversion}, [cp.sum(x) == wealth])
    result = problem.solve()
    assert result.success
    assert abs(x.value[0] - share * wealth) <= 10 * result.error()[0] + 1e-13 * wealth
    assert result.error().max() <= 1e-8 * wealth


@pytest.mark.parametrize("dollars", [3.5e5, 5e5, 6e5])
def test_an_exponential_investor_holds_the_same_stock_at_any_wealth(dollars):
    stock = brentq(lambda k: EXCESS @ np.exp(-1e-4 * k * EXCESS), 0, 1e6)
    x, wealth = cp.Variable(2, nonneg=True), cp.Parameter(value=dollars)
    game = vi.Game([vi.Player(x, cp.sum(cp.exp(-1e-4 * RETURNS @ x)), [cp.sum(x) == wealth])])
    assert game.solve().success
    assert x.value[0] == pytest.approx(stock, rel=1e-9)
    np.testing.assert_allclose(game.sensitivity(x, wealth), [0, 1], atol=1e-8)


def test_cones_alone_do_not_vouch_for_an_answer_where_the_atoms_are_smooth():
    rng = np.random.default_rng(2)
    incomes = 10 ** rng.uniform(4, 6) * rng.uniform(0.5, 1.5, (2, 4))
    odds = rng.dirichlet(np.full(4, 5))
    price = cp.Variable(4, nonneg=True, value=odds)
    plans = [cp.Variable(4, value=income) for income in incomes]
    players = [
        vi.Player(plan, odds @ cp.power(plan, -3) / 3, [price @ plan <= price @ income])
        for plan, income in zip(plans, incomes, strict=True)
    ]
    supply = incomes.sum(axis=0)
    game = vi.Game(players, [cp.sum(price) == 1], {price: supply - plans[0] - plans[1]})
    result, true = quietly(game.solve, max_iter=150), odds * supply**-4
    if result.success:
        np.testing.assert_allclose(price.value, true / true.sum(), rtol=1e-6)
    else:
        assert "max_iter=150" in result.message


@pytest.mark.parametrize("exact", [True, False])
def test_data_that_a_line_separates_but_for_ties_has_no_logistic_fit(exact):
    margins = np.array([[1.0, -1], [-1, 1], [1, 1], [2, 1], [3, 0]])

    def jac(w):
        return margins.T * (expit(margins @ w) * expit(-margins @ w)) @ margins

    options = {"jac": jac if exact else None, "max_iter": 300}
    assert not quietly(
        vi.solve, lambda w: -margins.T @ expit(-margins @ w), [0, 0], **options
    ).success


def test_a_group_without_counts_has_no_poisson_fit():
    rng, group = np.random.default_rng(0), np.arange(40) % 4
    X = np.column_stack([np.ones(40), np.eye(4)[group, 1:], rng.normal(size=40)])
    counts, b = rng.poisson(50, 40) * (group > 0), cp.Variable(5)
    assert not quietly(vi.Problem({b: X.T @ (cp.exp(X @ b) - counts)}).solve, max_iter=300).success


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("start", [[0, 0], [9, 4]])
def test_a_loss_that_is_truly_flat_has_many_answers(power, start):
    margins = np.array([[1.0, -1], [-1, 1], [1, 1], [2, 1], [3, 0]])
    result = vi.solve(lambda w: -margins.T @ np.maximum(1 - margins @ w, 0) ** power, start)
    assert result.success
    assert result.x[0] == pytest.approx(result.x[1]) and result.x[0] >= 0.5 - 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_answers_may_lie_on_a_curve(seed):
    result = vi.solve(lambda x: (x @ x - 1) * x, 2 + np.random.default_rng(seed).random(3))
    assert result.success and result.x @ result.x == pytest.approx(1)


def test_small_pipe_losses_under_a_large_head_are_right_or_not_solved():
    rng = np.random.default_rng(5)
    resistance, demand = 10 ** rng.uniform(-2, 7, 6), 10 ** rng.uniform(-5, 1)
    over = vi.sets.Polyhedron(A_eq=np.ones((1, 6)), b_eq=[demand])
    result = quietly(
        vi.solve, lambda q: resistance * q * abs(q) ** 0.852 + 1e6, np.zeros(6), over, max_iter=100
    )
    shares = resistance ** (-1 / 1.852)
    assert result.status == "iteration_limit"  # a right answer would be a gain
    assert not result.success or result.x == pytest.approx(demand * shares / shares.sum(), rel=1e-2)


@pytest.mark.parametrize("count", [20, 40])
def test_a_cubic_trend_in_calendar_years_is_not_solved_with_a_worse_fit(count):
    years = np.arange(2021.0 - count, 2021)
    y = 100 + 0.01 * (years - 2000) ** 2 + np.random.default_rng(9).normal(size=count)
    X, b = np.vander(years, 4), cp.Variable(4)
    result = quietly(vi.Game([vi.Player(b, cp.sum_squares(X @ b - y))]).solve, max_iter=100)
    best = np.polynomial.Polynomial.fit(years, y, 3)(years)
    assert result.status in ("stalled", "iteration_limit")  # a right answer would be a gain
    assert not result.success or X @ result.x == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_dummy_for_every_group_beside_a_trend_is_still_solved(seed):
    rng = np.random.default_rng(seed)
    years, dummies = rng.uniform(1980, 2021, 200), np.eye(4)[rng.integers(4, size=200)]
    y = 0.01 * (years - 2000) ** 2 + dummies @ rng.normal(size=4) + rng.normal(size=200)
    X, centred = (np.column_stack([np.vander(t, 3), dummies]) for t in (years, years - 2000))
    result = vi.solve(vi.Affine(X.T @ X, -X.T @ y), np.zeros(7))
    assert result.success
    assert X @ result.x == pytest.approx(centred @ np.linalg.lstsq(centred, y)[0], abs=1e-3)


@pytest.mark.parametrize("seed", [0, 2, 13, 17])
def test_a_faint_lasso_penalty_beside_columns_of_any_size(seed):
    rng = np.random.default_rng(seed)
    scales, Z = 10 ** rng.uniform(-3, 5, 8), rng.normal(size=(30, 8))
    true = rng.normal(size=8) / scales * 1e4 * (rng.random(8) < 0.6)
    true[0], weight = 1 / scales[0], scales.min() * 10 ** rng.uniform(-1, 4)
    signs = np.where(true, np.sign(true), rng.uniform(-0.9, 0.9, 8))
    y = Z * scales @ true + Z @ np.linalg.solve(Z.T @ Z, weight * signs / scales)
    b = cp.Variable(8)
    game = vi.Game([vi.Player(b, cp.sum_squares(Z * scales @ b - y) / 2 + weight * cp.norm1(b))])
    assert game.solve().success
    np.testing.assert_allclose(b.value * scales, true * scales, atol=1e-6)


@pytest.mark.parametrize("seed", [0, 5])
def test_a_choice_that_a_coupon_always_wins_has_no_fit(seed):
    rng, b = np.random.default_rng(seed), cp.Variable(2)
    price, chosen = rng.uniform(5, 30, (15, 3)).round(), np.eye(3)[rng.integers(0, 3, 15)]
    worth = b[0] * (chosen * (np.arange(15) < 4)[:, None]) + b[1] * price
    loss = cp.sum(cp.log_sum_exp(worth, axis=1)) - cp.sum(cp.multiply(chosen, worth))
    assert not quietly(vi.Game([vi.Player(b, loss)]).solve, max_iter=90).success


def test_a_weibull_fit_whose_one_failure_comes_last_has_no_shape():
    logs, shape = np.log([900.0, 200, 450, 700]), cp.Variable(nonneg=True)
    loss = cp.log_sum_exp(shape * logs) - shape * logs[0] - cp.log(shape)
    assert not quietly(vi.Game([vi.Player(shape, loss)]).solve, max_iter=300).success


def test_there_is_no_best_order_of_a_free_item():
    rng = np.random.default_rng(3)
    mean, price = 10 ** rng.uniform(2, 4, 3), rng.uniform(5, 100, 3)
    order, cost = cp.Variable(3, nonneg=True), cp.Parameter(3)
    unsold = cp.nlp.normcdf((order - mean) / (0.2 * mean))
    problem = vi.Problem({order: cost - price + cp.multiply(price, unsold)})
    for share in (0.5, 1e-3, 0.0):
        cost.value = price * [share, 0.4, 0.6]
        assert quietly(problem.solve, max_iter=200).success == (share > 0)


@pytest.mark.parametrize("ridge", [1e-1, 1e-3, 1e-6])
def test_the_error_shows_the_rounding_of_terms_that_cancel_without_a_slope(ridge):
    b, dollars = cp.Variable(), 1e3
    loss = 20 * (cp.logistic(dollars * b) - dollars * b) + ridge / 2 * b**2
    result = vi.Game([vi.Player(b, loss)]).solve()
    true = brentq(lambda b: ridge * b - 20 * dollars * expit(-dollars * b), 0, 1, xtol=1e-18)
    assert abs(b.value - true) <= 10 * result.error()


@pytest.mark.parametrize(("height", "weight"), [(1, 1), (0.01, 100), (8, 20)])
def test_a_rope_that_can_be_pulled_for_ever_has_no_rest(height, weight):
    y = cp.Variable()
    game = vi.Game([vi.Player(y, weight * cp.norm(cp.hstack([height, y])) - weight * y)])
    assert not quietly(game.solve).success


def test_a_root_of_high_order_has_no_more_digits_than_it_is_said_to():
    x = cp.Variable(2)
    total, difference = x[0] + x[1] - 4, (x[0] - x[1] - 2) ** 7
    problem = vi.Problem({x: cp.hstack([total + difference, total - difference])})
    result = quietly(problem.solve, max_iter=300)
    assert np.abs(result.x - [3, 1]).max() <= (3 * result.error().max() if result.success else 0.02)


def test_an_unbeaten_player_has_no_rating():
    wins, x = np.array([[0, 2, 2, 2], [0, 0, 1, 2], [0, 1, 0, 1], [0, 1, 1, 0]]), cp.Variable(4)
    odds = cp.exp(np.log(10) / 400 * (x[None, :] - x[:, None]))
    surplus = cp.sum((wins + wins.T) / (1 + odds), axis=1) - wins.sum(axis=1)
    assert not quietly(vi.Problem({x: surplus}, [cp.sum(x) == 6000]).solve, max_iter=150).success


def test_no_dose_gives_the_whole_response():
    x = cp.Variable(2, nonneg=True)
    problem = vi.Problem({x: x**4 / (1 + x**4) - np.array([1, 0.5])})
    assert not quietly(problem.solve, max_iter=100).success


def test_a_jacobian_from_the_tails_does_not_vouch_for_an_item_that_has_become_free():
    rng = np.random.default_rng(50)
    mean = 10 ** rng.uniform(1, 7, 4)
    spread, price = mean * 10 ** rng.uniform(-2, -0.7, 4), 10 ** rng.uniform(0, 3, 4)
    x, cost = cp.Variable(4, nonneg=True), cp.Parameter(4, value=price * [0.5, 0.1, 1e-5, 0.5])
    problem = vi.Problem({x: cost - cp.multiply(price, 1 - cp.nlp.normcdf((x - mean) / spread))})
    assert problem.solve().success
    cost.value = cost.value * [0, 1, 1, 1]
    assert not quietly(problem.solve, max_iter=150).success
