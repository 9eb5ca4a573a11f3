"""Conditions with kinks, against closed forms and fixed-point iterations."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi
from planted import marked

quiet = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")
LEVELS = np.array([0.3, 0.6, 0.9])
# Rising functions of each entry, for CVXPY and for NumPy.
RISING = {
    "floor": (lambda x: 4 * cp.pos(x - 1), lambda x: 4 * np.maximum(x - 1, 0)),
    "cap": (lambda x: cp.minimum(x, 0.5) + x / 10, lambda x: np.minimum(x, 0.5) + x / 10),
    "clip": (lambda x: cp.minimum(cp.maximum(x, -1), 1), lambda x: np.clip(x, -1, 1)),
    "capacity": (lambda x: cp.minimum(1, 5 * cp.pos(x - 2)), lambda x: np.clip(5 * x - 10, 0, 1)),
    "band": (lambda x: cp.pos(x - 1) - cp.pos(x - 2), lambda x: np.clip(x - 1, 0, 1)),
    "dead zone": (lambda x: cp.pos(x - 1) - cp.neg(x + 1), lambda x: x - np.clip(x, -1, 1)),
    "abs": (lambda x: 2 * x - cp.abs(x - 1), lambda x: 2 * x - np.abs(x - 1)),
    "lines": (
        lambda x: cp.maximum(9 * x - 8.5, 0, x / 2),
        lambda x: np.max([9 * x - 8.5, 0 * x, x / 2], axis=0),
    ),
    "concave lines": (
        lambda x: cp.min(cp.vstack([x + 0.2, 9 * x, x / 9 + 0.6, x + 5]), axis=0),
        lambda x: np.min([x + 0.2, 9 * x, x / 9 + 0.6], axis=0),
    ),
    "table": (
        lambda x: vi.interp(x, [0, 1, 2, 3, 4], [0, 0.5, 0.5, 0.55, 2]),
        lambda x: np.interp(x, [0, 1, 2, 3, 4], [0, 0.5, 0.5, 0.55, 2]),
    ),
}


@pytest.mark.parametrize("backend", marked(["interior", "clarabel", "osqp", "scs", "tseng"]))
@pytest.mark.parametrize("name", RISING)
def test_every_backend_serves_a_rising_function(name, backend):
    x, (symbolic, numeric) = cp.Variable(3), RISING[name]
    result = vi.Problem({x: symbolic(x) - LEVELS}).solve(backend=backend)
    assert result.backend == backend
    np.testing.assert_allclose(numeric(x.value), LEVELS, rtol=1e-9)


@pytest.mark.parametrize("name", RISING)
def test_a_rising_function_of_sums_has_a_monotone_reduction(name):
    rng, x, gain = np.random.default_rng(0), cp.Variable(4), cp.Parameter(value=1.0)
    sums = rng.normal(size=(3, 4))
    problem = vi.Problem({x: gain * (sums.T @ RISING[name][0](sums @ x))})
    for gain.value in (1.0, 1e4):
        field = problem._compiled.model().operator
        jacobian = field.tape.jacobian(np.zeros(problem._compiled.variables.size))
        assert np.linalg.eigvalsh(jacobian + jacobian.T)[0] > -1e-13 * np.abs(jacobian).max()
    assert problem.check().monotone is True


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_banks_pay_what_they_can(unit):
    rng = np.random.default_rng(0)
    debts = unit * sp.random_array((200, 200), density=0.04, rng=rng, format="csr")
    owed, cash, paid = debts.sum(axis=1) + unit / 3, unit * rng.random(200), cp.Variable(200)
    shares, expected = (sp.diags_array(1 / owed) @ debts).T, owed
    for _ in range(2000):
        expected = np.minimum(owed, cash + shares @ expected)
    result = vi.Problem({paid: paid - cp.minimum(owed, cash + shares @ paid)}).solve()
    np.testing.assert_allclose(paid.value, expected, rtol=1e-12)
    assert result.subproblem_solves <= 20


@pytest.mark.parametrize("cap", [1e13, 1e30, np.inf])
def test_a_cap_that_is_far_off_costs_no_digit(cap):
    x = cp.Variable(2)
    vi.Problem({x: cp.minimum(x, [cap, 1]) + x - [0.2, 4]}).solve()
    np.testing.assert_allclose(x.value, [0.1, 3], rtol=1e-14)


def test_a_cap_may_be_a_parameter_of_either_sign():
    x, cap = cp.Variable(), cp.Parameter()
    results = vi.Problem({x: cp.minimum(cap, 2 * cp.pos(x)) + x - 9}).sweep({cap: [10, 4, 0, -1]})
    np.testing.assert_allclose([result.x for result in results], [3, 5, 9, 10])


@pytest.mark.parametrize("power", [1, 0.852])
def test_friction_in_a_pipe_needs_no_further_unknown(power):
    flow = cp.Variable(2)
    problem = vi.Problem({flow: 3 * cp.multiply(flow, cp.abs(flow) ** power) - [12, -48]})
    problem.solve()
    np.testing.assert_allclose(flow.value, np.array([4, 16]) ** (1 / (1 + power)) * [1, -1])
    assert "Kinks" not in problem.explain()


def test_kinks_inside_smooth_functions():
    x = cp.Variable(3)
    rows = [cp.sqrt(cp.abs(x[0])) + x[0] - 6, cp.log(cp.maximum(x[1], 1)) - 2]
    vi.Problem({x: [*rows, x[2] * cp.minimum(cp.pos(x[2]), 3) - 12]}).solve()
    np.testing.assert_allclose(x.value, [4, np.exp(2), 4])


def test_sorted_weights():
    x, weights = cp.Variable(3), np.array([0.5, -0.2, 0.1])
    vi.Problem({x: 2 * x + cp.dotsort(x, weights) - [1, 5, 3]}).solve()
    np.testing.assert_allclose(2 * x.value + np.sort(x.value) @ np.sort(weights), [1, 5, 3])


def test_bids_as_parameters_with_flats_and_risers():
    sold, price, demand = cp.Variable(bounds=[0, 30]), cp.Variable(), cp.Parameter()
    steps, bids = cp.Parameter(4, value=[0, 10, 10, 30]), cp.Parameter(4, value=[5, 5, 8, 8])
    market = vi.Problem({sold: vi.interp(sold, steps, bids) - price, price: sold - demand + price})
    results = market.sweep({demand: [9, 17, 25]})
    np.testing.assert_allclose([result.x for result in results], [[4, 5], [10, 7], [17, 8]])
    demand.value = 17
    market.solve()
    assert market.check().findings == []
    assert pickle.loads(pickle.dumps(market)).check().findings == []  # which has no last solve
    steps.value = [0, 12, 10, 30]
    with pytest.raises(vi.ModelError, match="from 12 to 10"):
        market.solve()


def test_the_added_unknowns_appear_nowhere():
    price = cp.Variable(2, name="price", nonneg=True)
    problem = vi.Problem({price: 10 * cp.pos(price - 20) + 2 * price - [500, 30]})
    result = problem.solve()
    assert result.x.shape == result.marginal().shape == (2,) and len(result.to_frame()) == 2
    assert "in 2 unknowns" in problem.explain() and "Kinks: 2 more" in problem.explain()
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        np.testing.assert_allclose(twin.solve().x, [700 / 12, 15])
    price.value = [30, 15]
    assert problem.check().findings[0].names == ["price[0]"]


@quiet
def test_a_failure_reports_the_conditions_as_written():
    x = cp.Variable(2, name="x")
    condition = cp.exp(cp.maximum(x, 0)) + x - [50, 2]
    result = vi.Problem({x: condition}).solve(max_iter=2)
    np.testing.assert_allclose(result.marginal(), condition.value)
    assert result.residual == pytest.approx(np.linalg.norm(condition.value))
    assert "maximum" not in result.message and "auxiliary" not in result.message


def test_a_tolerance_bounds_the_conditions_as_written():
    gap = cp.Variable(50)
    force = vi.interp(gap, [0, 1e-6, 3e-6], [0, 10, 100]) - np.linspace(1, 99, 50)
    vi.Problem({gap: force}).solve(tol=1e-3)
    assert np.linalg.norm(force.value) <= 1e-3


def test_derivatives_off_a_kink_and_on_it():
    x, slope, level = cp.Variable(name="x"), cp.Parameter(value=4.0), cp.Parameter(value=5.0)
    problem = vi.Problem({x: x + slope * cp.pos(x - 2) - level})
    problem.solve()
    # x = (level + 2 slope) / (1 + slope)
    found = [problem.sensitivity(x, level), problem.sensitivity(x, slope)]
    np.testing.assert_allclose(found, [1 / 5, -3 / 25])
    np.testing.assert_allclose(problem.sensitivity(vi.interp(x, [0, 4], [0, 8]), level), 2 / 5)
    level.value = 2.0
    problem.solve()
    with pytest.warns(vi.ConvergenceWarning, match=r"kink at maximum\(x - 2, 0\)"):
        problem.sensitivity(x, level)
    for level.delta, expected in ((1.0, 0.2), (-1.0, -1.0)):
        problem.derivative()
        assert x.delta == pytest.approx(expected)


@quiet
@pytest.mark.parametrize(
    "condition",
    [
        lambda x: cp.maximum(cp.maximum(9 * x - 8, 0), x / 20) + 1,
        lambda x: cp.minimum(cp.pos(x), 1) - 2,
        lambda x: cp.pos(cp.pos(cp.pos(x) - 1) - 1) + 1,
    ],
)
def test_a_rising_function_without_a_root_is_never_called_falling(condition):
    x = cp.Variable(name="x")
    result = vi.Problem({x: condition(x)}).solve()
    assert result.status == "no_solution" and "pushing x along" in result.message


def test_a_kink_in_a_cost_may_hold_a_price():
    """Whoever sets the price feels no force from that kink."""
    made, price = cp.Variable(), cp.Variable()
    firm = vi.Player(made, 2 * cp.abs(made - price) + made**2 / 2)
    np.testing.assert_allclose(vi.Game([firm], conditions={price: price - 3}).solve().x, [2, 3])


def test_sales_are_the_lesser_of_stock_and_demand():
    """A newsvendor pays 3, and sells at a price that falls with the stock."""
    stock, price = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    sold = cp.sum(cp.minimum(stock, np.array([10, 20, 30, 40]))) / 4
    vendor = vi.Player(stock, cp.Maximize(price * sold - 3 * stock))
    game = vi.Game([vendor], conditions={price: price - (8.5 - stock / 10)})
    np.testing.assert_allclose(game.solve().x, [25, 6])


def test_kinks_of_what_others_choose():
    a, b = cp.Variable(), cp.Variable()
    follower = vi.Player(a, a**2 / 2 - a * cp.pos(b - 1))
    np.testing.assert_allclose(vi.Game([follower, vi.Player(b, (b - 3) ** 2)]).solve().x, [2, 3])
    for limit in (vi.given(cp.minimum(2 * b, 5)), cp.minimum(2 * b, 5), 2 + cp.abs(b)):
        limited = vi.Player(a, (a - 9) ** 2, [a <= limit])
        np.testing.assert_allclose(vi.Game([limited, vi.Player(b, (b - 3) ** 2)]).solve().x, [5, 3])


def test_refusals_name_the_kink():
    a, b, M = cp.Variable(name="a"), cp.Variable(name="b"), cp.Variable((2, 2), symmetric=True)
    with pytest.raises(vi.ModelError, match=r"abs\(a - b\) in the cost of Ann is not convex"):
        vi.Game([vi.Player(a, a**2 - cp.abs(a - b), name="Ann"), vi.Player(b, b**2)])
    with pytest.raises(vi.ModelError, match="lambda_max.*neither smooth nor piecewise linear"):
        vi.Problem({M: M + cp.lambda_max(M)})
    with pytest.raises(vi.ModelError, match=r"abs\(a\) has a kink"):
        vi.Problem({a: cp.abs(a)}, [cp.abs(a) >= 1], nlp=True)


def test_a_parameter_may_lift_a_cap():
    p, cap = cp.Variable(2), cp.Parameter()
    supply = cp.hstack([cp.minimum(10 * cp.pos(p[0] - 20), cap), cp.minimum(10 * p[1] - 200, cap)])
    problem = vi.Problem({p: supply + 2 * p - 500})
    results = problem.sweep({cap: [300, 1e12, 1e18, 1e30, np.inf, 300]})
    expected = np.outer([100, *[700 / 12] * 4, 100], [1, 1])
    np.testing.assert_allclose([result.x for result in results], expected, rtol=1e-12)


@pytest.mark.parametrize("huge", [1e10, 1e15, 1e20, np.inf])
@pytest.mark.parametrize("order", [1, -1])
def test_a_forbidden_action_costs_no_digit(huge, order):
    value, x = cp.Variable(), cp.Variable()
    best = cp.maximum(*[-huge + 0.9 * value, 1 + 0.9 * value][::order])
    vi.Problem({value: value - best, x: cp.minimum(cp.maximum(x, -huge), huge) - 1.2345}).solve()
    np.testing.assert_allclose([value.value, x.value], [10, 1.2345], rtol=1e-12)


@quiet
@pytest.mark.parametrize("huge", [1e9, 1e13, 1e16, 1e19])
def test_digits_that_cancel_are_never_claimed(huge):
    x, reward = cp.Variable(), cp.Parameter(value=-huge)
    wide = vi.interp(x, [-huge, huge], [-huge, huge]) + 1.2345
    forbidden = x - cp.maximum(reward + 0.9 * x, -0.12345 + 0.9 * x)
    for condition in (wide, forbidden):
        x.value = None
        result = vi.Problem({x: condition}).solve(max_iter=60)
        assert result.success or huge > 1e9
        if result.success:
            assert abs(x.value + 1.2345) <= 10.0 ** (1 - result._digits)
            assert abs(x.value + 1.2345) < 1e-2
    x.value = None
    vi.Problem({x: vi.interp(x, [-huge, 0, huge], [-huge, 0, huge]) + 1.2345}).solve()
    assert x.value == pytest.approx(-1.2345, rel=1e-12)


@quiet
def test_where_two_pieces_meet_the_slope_is_that_of_one():
    x, level = cp.Variable(), cp.Parameter()
    table = vi.interp(x, [0, 10, 20], [0, 100, 400])
    for condition, level.value, sides in (
        (table, 100.0, (1 / 10, 1 / 30)),
        (2 * cp.pos(x) - cp.neg(x), 0.0, (1, 1 / 2)),
    ):
        problem = vi.Problem({x: condition - level})
        problem.solve()
        assert np.isclose(problem.sensitivity(x, level), sides).any()


def test_a_table_on_its_riser_has_no_derivative_of_its_own():
    x, level = cp.Variable(), cp.Parameter(value=3.0)
    table = vi.interp(x, [1, 1], [0, 5])
    problem = vi.Problem({x: table - level})
    assert problem.solve().x == pytest.approx(1)
    with pytest.raises(vi.ModelError, match="on a riser"):
        problem.sensitivity(table, level)
