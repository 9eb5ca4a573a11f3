"""A leader above each kind of followers, against answers worked out by hand."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import vimodel as vi


def merit_order(dollar=1.0, megawatt=1.0):
    """Bidding just under the dearest plant sells 200 at a margin of 90."""
    bid, made = (
        cp.Parameter(value=20 * dollar, name="bid"),
        cp.Variable(4, nonneg=True, name="made"),
    )
    balance = cp.sum(made) >= 700 * megawatt
    limits = made <= megawatt * np.array([300, 300, 200, 400])
    offers = cp.hstack([bid, 10 * dollar, 55 * dollar, 110 * dollar])
    market = vi.Problem({made: offers}, [balance, limits])
    profit = cp.Maximize((vi.dual(balance) - 20 * dollar) * made[0])
    return vi.Leader(bid, profit, market, [bid >= 0, bid <= 200 * dollar]), bid, made


@pytest.mark.parametrize("dollar, megawatt", [(1, 1), (1e-3, 1e6), (1e4, 1e-3)])
def test_a_bid_leaves_its_plateau_in_any_units(dollar, megawatt):
    leader, bid, made = merit_order(dollar, megawatt)
    result = leader.solve()
    assert result.success and "local optimum" in result.message
    assert [bid.value / dollar, made.value[0] / megawatt] == pytest.approx([110, 200], rel=1e-9)
    assert leader.value == pytest.approx(18000 * dollar * megawatt, rel=1e-9)


@pytest.mark.parametrize("price, tonne", [(1, 1), (500, 1e6), (1e-4, 1e-3)])
def test_stackelberg_from_no_start(price, tonne):
    first, others = cp.Parameter(nonneg=True), [cp.Variable(nonneg=True) for _ in range(2)]
    margin = price * (12 - (first + sum(others)) / tonne)
    game = vi.Game([vi.Player(own, cp.Maximize(margin * own)) for own in others])
    assert vi.Leader(first, cp.Maximize(margin * first), game).solve().success
    assert [first.value / tonne, others[0].value / tonne] == pytest.approx([6, 2], rel=1e-8)


def test_the_best_choice_is_at_a_corner_where_complementarity_is_exact():
    x, y = cp.Parameter(value=2.0), cp.Variable(nonneg=True)
    result = vi.Leader(x, 2 * y - x, vi.Problem({y: y - x}), [cp.abs(x) <= 3]).solve()
    assert result.success and "none offers descent" in result.message
    assert x.value == 0 == y.value


def test_a_saddle_follows():
    p, x, y = cp.Parameter(value=0.0), cp.Variable(), cp.Variable()
    saddle = vi.Saddle((x - p) ** 2 + 2 * x * y - y**2, x, y)  # x = y = p / 2
    assert vi.Leader(p, (x - 3) ** 2 + (y - 1) ** 2, saddle).solve().success
    assert p.value == pytest.approx(4)


def test_kinks_above_and_below():
    p, x = cp.Parameter(value=0.0), cp.Variable()
    shrunk = vi.Problem({x: x - p}, penalty=cp.abs(x))  # x = p − 1 for p > 1
    assert vi.Leader(p, cp.abs(x - 2) + 0.1 * cp.abs(p), shrunk).solve().success
    assert [p.value, x.value] == pytest.approx([3, 2])


def test_the_least_tax_that_meets_a_cap_and_none_that_cannot():
    tax, q = cp.Parameter(nonneg=True, value=0.0), cp.Variable(2, nonneg=True)
    duopoly = vi.Problem({q: q + cp.sum(q) - 12 + tax})
    assert vi.Leader(tax, tax, duopoly, [cp.sum(q) <= 4]).solve().success
    assert tax.value == pytest.approx(6)
    with pytest.warns(vi.ConvergenceWarning):
        assert (
            vi.Leader(tax, tax, duopoly, [cp.sum(q) <= 4, tax <= 1]).solve().status == "infeasible"
        )


def test_among_several_equilibria_the_leader_gets_the_one_that_suits_it():
    p, share = cp.Parameter(value=0.0), cp.Variable(bounds=[0, 1])
    leader = vi.Leader(p, p**2 + (share - 0.3) ** 2, vi.Problem({share: p}))
    assert leader.solve().success and [p.value, share.value] == pytest.approx([0, 0.3], abs=1e-9)


def test_a_cost_with_no_floor_is_not_solved():
    p, x = cp.Parameter(value=1.0), cp.Variable(nonneg=True)
    with pytest.warns(vi.ConvergenceWarning, match="without end"):
        assert not vi.Leader(p, -x, vi.Problem({x: x - p})).solve().success


def test_followers_in_a_cone():
    """They project (p, 1) on the unit disc, and the leader wants them at 30 degrees."""
    p, x = cp.Parameter(value=0.5), cp.Variable(2)
    nearest = vi.Problem({x: x - cp.hstack([p, 1])}, [cp.SOC(cp.Constant(1.0), x)])
    result = vi.Leader(p, cp.sum_squares(x - np.array([3**0.5, 1])), nearest, [p <= 9]).solve()
    assert result.success and "unique" in result.message
    assert p.value == pytest.approx(3**0.5, rel=1e-4)


def test_followers_with_a_python_function_and_a_limit_on_what_follows():
    p, x = cp.Parameter(nonneg=True, value=1.0), cp.Variable(nonneg=True)
    below = vi.Problem({x: vi.apply(np.sinh, x) - p})
    assert vi.Leader(p, cp.Maximize(5 * x - p), below).solve().success
    best = minimize_scalar(lambda own: own - 5 * np.arcsinh(own), bounds=(0, 20)).x
    assert p.value == pytest.approx(best, rel=1e-4)
    assert vi.Leader(p, cp.Maximize(5 * x - p), below, [x <= 1]).solve().success
    assert p.value == pytest.approx(np.sinh(1), rel=1e-7)


def test_large_nonlinear_followers_are_led_by_their_derivatives():
    p, x = cp.Parameter(nonneg=True, value=1.0), cp.Variable(1200, nonneg=True)
    leader = vi.Leader(p, cp.sum_squares(x - 2), vi.Problem({x: x + x**3 - p}))
    assert leader.solve().success and p.value == pytest.approx(10, rel=1e-5)


def test_calibration_recovers_the_costs_of_firms_that_produce():
    true = np.array([1.0, 4, 6, 9.5])
    cost, q = cp.Parameter(4, value=true), cp.Variable(4, nonneg=True)
    market = vi.Problem({q: cost - 10 + 0.5 * cp.sum(q) + q + 0.1 * q**3})
    seen = market.solve()[q]
    cost.value = np.full(4, 5.0)
    assert vi.Leader(cost, cp.sum_squares(q - seen), market).solve().success
    assert seen[3] == 0 and cost.value[:3] == pytest.approx(true[:3], abs=1e-6)


def test_a_limit_leaves_a_feasible_point():
    leader, bid, made = merit_order()
    with pytest.warns(vi.ConvergenceWarning):
        assert leader.solve(max_iter=15).status == "iteration_limit"
    assert 0 <= bid.value <= 200 and made.value.sum() == pytest.approx(700)
    assert leader.value >= 10500


def test_it_prints_pickles_and_repeats_itself():
    leader, bid, _ = merit_order()
    assert "Leader chooses bid" in str(leader) and "given the equilibrium of" in str(leader)
    twin, own = pickle.loads(pickle.dumps((leader, bid)))
    assert twin.solve().success and bid.value == 20
    assert leader.solve().success and own.value == bid.value
    assert pickle.loads(pickle.dumps(leader)).value == leader.value


def test_bad_input_is_named():
    p, x, stranger = cp.Parameter(value=1.0), cp.Variable(), cp.Variable(name="stranger")
    below = vi.Problem({x: x - p})
    for arguments, words in [
        ((x, x, below), "cp.Parameter"),
        ((p, below, x), "The order is"),
        ((p, stranger, below), "stranger"),
        ((cp.Parameter(name="idle"), x, below), "idle"),
        ((p, vi.dual(x >= 0), below), "constraint of the followers"),
    ]:
        with pytest.raises(vi.ModelError, match=words):
            vi.Leader(*arguments)


def test_a_toll_in_a_city_with_many_empty_roads():
    """At no flow a road's delay has no slope, which says nothing of the flows' size."""
    rng, side = np.random.default_rng(1), 5
    along = np.diff(np.eye(side), axis=0).T
    ends = np.hstack([np.kron(along, np.eye(side)), np.kron(np.eye(side), along)])
    ends, trips = np.hstack([ends, -ends]), 4000 * (np.eye(side**2)[0] - np.eye(side**2)[-1])
    free, capacity = rng.uniform(2, 8, ends.shape[1]), rng.uniform(800, 2500, ends.shape[1])
    toll, flow = cp.Parameter(nonneg=True, value=0.0), cp.Variable(free.size, nonneg=True)
    times = cp.multiply(free, 1 + 0.15 * (flow / capacity) ** 4)
    untolled = vi.Problem({flow: times}, [ends @ flow == trips]).solve()[flow]
    tolled = np.arange(free.size) == np.argmax(untolled / capacity)
    city = vi.Problem({flow: times + toll * tolled}, [ends @ flow == trips])
    scan = [result[flow @ times] for result in city.sweep({toll: np.linspace(0, 10, 21)})]
    leader = vi.Leader(toll, flow @ times, city, [toll <= 10])
    assert leader.solve().success and leader.value <= min(scan) < scan[0]


def test_an_exact_fit_in_a_norm_which_has_no_slope_there():
    tax, q = cp.Parameter(nonneg=True, value=1.0), cp.Variable(2, nonneg=True)
    market = vi.Problem({q: np.array([15, 20]) + tax - 120 + 0.1 * cp.sum(q) + 0.1 * q})
    assert vi.Leader(tax, cp.norm(q - np.array([300, 250])), market).solve().success
    assert tax.value == pytest.approx(20)
