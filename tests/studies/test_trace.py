"""problem.trace() and a sweep's warning, against closed forms."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import vimodel as vi


def s_curve(size=1.0, scale=1.0, origin=0.0):
    """u³ − 3u = push, which folds at 2 and −2."""
    x, push = cp.Variable(value=origin - 2 * size, name="x"), cp.Parameter(value=-3 * scale)
    u = (x - origin) / size
    return vi.Problem({x: 1e5 * (u**3 - 3 * u - push / scale)}), x, push


@pytest.mark.parametrize(
    ("size", "scale", "origin", "stop"),
    [(1, 1, 0, 3), (1e-6, 1e9, 0, 3), (1e7, 1e-5, 0, 3), (1, 1, 300, 3), (1, 1, 0, 1e5)],
)
def test_folds_are_right_in_any_units(size, scale, origin, stop):
    problem, x, push = s_curve(size, scale, origin)
    path = problem.trace(push, stop * scale)
    np.testing.assert_allclose(path.folds / scale, [2, -2], rtol=1e-9)
    u = (np.array([result[x] for result in path]) - origin) / size
    np.testing.assert_allclose(u**3 - 3 * u, path.values / scale, rtol=1e-10, atol=1e-9)
    assert (np.diff(u) > 0).all() and path.values[-1] == stop * scale
    assert push.value == -3 * scale and x.value == origin - 2 * size
    assert [result[push] for result in path] == path.values.tolist()


@pytest.mark.parametrize("heat", [8, 14])
def test_a_fold_close_beside_another_branch(heat):
    """A stirred tank ignites and goes out where heat · x (1 − x) = 1."""
    x, rate = cp.Variable(), cp.Parameter(value=0.0)
    path = vi.Problem({x: x - rate * (1 - x) * cp.exp(heat * x)}).trace(rate, 0.1)
    turns = (1 + np.array([-1, 1]) * (1 - 4 / heat) ** 0.5) / 2
    np.testing.assert_allclose(path.folds, turns / (1 - turns) * np.exp(-heat * turns), rtol=1e-7)


@pytest.mark.parametrize("size", [40, 2000])
def test_bratus_problem_folds_and_then_meets_its_ceiling(size):
    u, heat = cp.Variable(size), cp.Parameter(value=0.0)
    problem = vi.Problem(
        {u: -cp.diff(cp.hstack([0, u, 0]), 2) * (size + 1) ** 2 - heat * cp.exp(u)}, [u <= 4]
    )
    path = problem.trace(heat, 5.0)
    touching = 8 * np.arccosh(np.exp(2)) ** 2 / np.exp(4)
    np.testing.assert_allclose(path.folds, [3.513830719, touching], atol=6 / size**2)
    assert path.values[-1] == 5 and len(path) < 60
    assert ("too close to list" in path.message) == (size > 1000)
    assert np.mean(path[-1].x == 4) == pytest.approx(1 - (touching / 5) ** 0.5, abs=3 / size)


def kinked_models():
    p, x, made, two = (
        cp.Parameter(),
        cp.Variable(),
        cp.Variable(4, nonneg=True),
        cp.Variable(2, nonneg=True),
    )
    costs, cap = np.array([10, 20, 35, 60.0]), made <= 100
    table = vi.interp(x, [0, 1, 1, 2, 3], [0, 1, 2, 1.5, 4])
    tied = made + cp.sum(made) + np.array([1, 1, 3, 3]) - p
    return p, {
        "prices that jump": (
            vi.Problem({made: costs}, [cp.sum(made) == p, cap]),
            10,
            390,
            [100, 200, 300],
            [],
        ),
        "outputs that jump": (
            vi.Problem({made: cp.hstack([p, *costs[1:]])}, [cp.sum(made) == 250, cap]),
            5,
            99,
            [35, 60],
            [],
        ),
        "firms that enter together": (vi.Problem({made: tied}), 0, 12, [1, 7], []),
        "a cap from zero": (
            vi.Problem({two: two + cp.sum(two) - [9, 6]}, [two <= p, two[0] <= 3]),
            0,
            6,
            [2, 3],
            [],
        ),
        "a coefficient from zero": (
            vi.Problem({two: two - 3}, [p * two[0] + two[1] <= 2]),
            0,
            4,
            [3],
            [],
        ),
        "turns at bounds": (vi.Problem({x: -x - p}, [cp.abs(x) <= 1]), -3, 3, [1, -1], [1, -1]),
        "a table": (
            vi.Problem({x: table + x / 10 - p}),
            -1,
            5,
            [0, 1.1, 2.1, 1.7, 4.3],
            [2.1, 1.7],
        ),
        "a ball": (
            vi.Problem({two: two - cp.hstack([p, 0.5])}, [cp.sum_squares(two) <= 1]),
            0.1,
            3,
            [0.75**0.5],
            [],
        ),
    }


@pytest.mark.parametrize("name", kinked_models()[1])
def test_kinks_are_located_both_ways(name):
    p, models = kinked_models()
    problem, start, stop, kinks, folds = models[name]
    for p.value, end, order in ((start, stop, 1), (stop, start + (stop - start) / 100, -1)):
        path = problem.trace(p, end)
        np.testing.assert_allclose(path.kinks, kinks[::order], atol=1e-9)
        np.testing.assert_allclose(path.folds, folds[::order], atol=1e-9)


def test_logit_shares_are_followed_far_below_rounding():
    shares, care, gains = (
        cp.Variable(3, nonneg=True),
        cp.Parameter(value=0.0),
        np.array([0.0, 1, 3]),
    )
    path = vi.Problem({shares: cp.log(shares) - care * gains}, [cp.sum(shares) == 1]).trace(
        care, 40
    )
    true = np.exp(np.outer(path.values, gains))
    np.testing.assert_allclose(
        [result.x for result in path], true / true.sum(1)[:, None], rtol=1e-9
    )
    assert not path.kinks.size and len(path) < 80


@pytest.mark.parametrize(
    ("force", "sign", "why", "folds"),
    [
        (lambda x, p: x**2 + (p - 1) ** 2 - 1, {}, "closed loop", [2, 0]),
        (lambda x, p: (2 - p) * x - 1, {}, "path to infinity", []),
        (lambda x, p: x**2 + p - 2, {}, "turned back before stop", [2]),
        (
            lambda x, p: x**2 + p - 2,
            {"nonneg": True},
            "p = 0. The parameter can go no further",
            [2],
        ),
        (lambda x, p: x - cp.sqrt(2 - p), {}, "No answers were found beyond", []),
    ],
)
def test_a_path_that_cannot_reach_stop_says_why(force, sign, why, folds):
    x, p = cp.Variable(value=1.0), cp.Parameter(value=1.0, name="p", **sign)
    with pytest.warns(vi.ConvergenceWarning, match=why):
        path = vi.Problem({x: force(x, p)}).trace(p, 3.0)
    np.testing.assert_allclose(path.folds, folds, atol=1e-9)
    assert len(path) > 5 and all(result.success for result in path) and why in path.message


def test_a_path_on_which_only_a_multiplier_diverges_says_so():
    """No x has x² ≤ room below 0. Above, x is its root, and the multiplier is 1 / 2x − 1/2."""
    x, room = cp.Variable(), cp.Parameter(value=0.5)
    with pytest.warns(vi.ConvergenceWarning, match="Only dual values grow.*infeasible"):
        path = vi.Problem({x: x - 1}, [cp.square(x) <= room]).trace(room, -1.0)
    assert path.values[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("stop", [0.5, 10.0])
def test_prices_that_do_not_move_with_the_parameter_reach_stop(stop):
    """With Cobb–Douglas tastes, prices go as share over endowment, whatever its scale."""
    prices, scale = cp.Variable(2, value=[1, 1.0], nonneg=True), cp.Parameter(value=1.0)
    shares, owned = np.array([0.3, 0.7]), scale * np.array([3.0, 5])
    supply = owned - shares * (prices @ owned) / prices
    path = vi.Problem({prices: supply}, [cp.sum(prices) == 1]).trace(scale, stop)
    np.testing.assert_allclose([result.x for result in path], [[5 / 12, 7 / 12]] * len(path))
    assert path.values[-1] == stop and len(path) < 30


def test_an_answer_that_stays_at_zero_but_for_rounding_reaches_stop():
    x, scale = cp.Variable(2), cp.Parameter(value=1.0)
    path = vi.Problem({x: cp.exp(x + cp.log(scale)) - scale + x[::-1] / 3}).trace(scale, 3.0)
    np.testing.assert_allclose([result.x for result in path], 0, atol=1e-12)
    assert path.values[-1] == 3


def test_a_dispatch_is_followed_from_no_demand():
    """The line is full at 300, and the second plant at 450."""
    made, demand = cp.Variable(3, bounds=[0, np.array([400, 300, 200])]), cp.Parameter(value=0.0)
    limits = [cp.sum(made) == demand, cp.abs(2 * made[0] + made[1]) / 3 <= 200]
    problem = vi.Problem({made: np.array([20, 35, 80.0])}, limits)
    path = problem.trace(demand, 600)
    np.testing.assert_allclose(path.kinks[path.kinks > 1], [300, 450])
    np.testing.assert_allclose(path[-1].x, [150, 300, 150])
    with pytest.warns(vi.ConvergenceWarning, match="infeasible beyond"):
        assert problem.trace(demand, 900).values[-1] == pytest.approx(650)


def test_limits_return_the_path_so_far():
    problem, _, push = s_curve()
    with pytest.warns(vi.ConvergenceWarning, match="max_iter=20 steps"):
        assert len(problem.trace(push, 3.0, max_iter=20)) == 21
    x, calls = cp.Variable(), []

    def force(z):
        calls.append(z)
        if len(calls) == 400:
            raise KeyboardInterrupt
        return z**3 + z - push.value

    with pytest.warns(vi.ConvergenceWarning, match="interrupted"):
        path = vi.Problem({x: vi.Operator(force)}).trace(push, 3.0)
    assert 1 < len(path) == path.values.size and push.value == -3
    assert path[-1].x ** 3 + path[-1].x == pytest.approx(path[-1][push])


def test_what_is_not_served_is_refused_by_name():
    x, p = cp.Variable(2, name="x"), cp.Parameter(value=1.0, nonneg=True, name="p")
    plain, vector = vi.Problem({x: x - p}), cp.Parameter(2, value=[1, 1])
    for problem, arguments, cause in [
        (
            vi.Problem({x: x - p}, [cp.norm(x) <= 1]),
            (p, 2),
            r"norm\(x\) <= 1\) is a second-order cone",
        ),
        (plain, (vector, 2), "one scalar"),
        (plain, (cp.Parameter(value=1.0, name="q"), 2), "q is not a parameter"),
        (plain, (p, -1), "which the parameter p cannot be"),
        (plain, (p, np.nan), "stop is nan"),
    ]:
        with pytest.raises(vi.ModelError, match=cause):
            problem.trace(*arguments)
    assert len(plain.trace(p, 1.0)) == 1


def test_a_stored_path_draws_its_folds_and_kinks():
    x, push = (
        cp.Variable(bounds=[-3, 2], value=-2.0, name="x"),
        cp.Parameter(value=-3.0, name="push"),
    )
    path = pickle.loads(pickle.dumps(vi.Problem({x: x**3 - 3 * x - push}).trace(push, 3.0)))
    for expression, factor in ((None, 1), (x, 1), (2 * x, 2)):
        ax = path.plot(expression)
        _, folds, kinks = (line.get_xydata() for line in ax.lines)
        np.testing.assert_allclose(folds, [[2, -factor], [-2, factor]], atol=1e-4)
        np.testing.assert_allclose(kinks, [[2, 2 * factor]])
        assert ax.get_xlabel() == "push"


@pytest.mark.parametrize("count", [7, 31, 200])
def test_a_sweep_past_a_fold_warns_once_and_names_trace(count):
    problem, _, push = s_curve()
    with pytest.warns(vi.ConvergenceWarning, match=r"x jumps from -1\..* to 2\..*trace") as seen:
        problem.sweep({push: np.linspace(-3.05, 2.95, count)})
    assert len(seen) == 1


def test_a_sweep_of_steep_kinked_or_scattered_answers_does_not_warn():
    made, x, p = cp.Variable(3, bounds=[0, 1]), cp.Variable(), cp.Parameter()
    problems = [
        vi.Problem({made: cp.hstack([p, 1, 2])}, [cp.sum(made) == 1.5]),
        vi.Problem({x: x**3 + x / 1000 - p}),
        vi.Problem({x: p - x - x**3}),
    ]
    with warnings.catch_warnings(action="error"):
        for problem in problems:
            for values in (np.linspace(-3, 3, 14), [0.5, -40, 3, 2.5]):
                results = problem.sweep({p: values})
    assert results[-1].x == pytest.approx(brentq(lambda z: z + z**3 - 2.5, 0, 2))


def test_a_coarse_sweep_of_a_logistic_curve_does_not_warn():
    """The slope of F is at least 1/2, so each scenario has one answer."""
    x, push = cp.Variable(value=0.1), cp.Parameter()
    problem = vi.Problem({x: x - 1 / (1 + cp.exp(1 - 2 * x - push))})
    with warnings.catch_warnings(action="error"):
        results = problem.sweep({push: np.linspace(-30, 30, 6)})
    np.testing.assert_allclose([result.x for result in results], [0, 0, 0, 1, 1, 1], atol=1e-3)
