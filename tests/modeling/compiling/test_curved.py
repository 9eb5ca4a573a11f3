"""Smooth constraints, penalties and costs: their units, their domains and their exponents."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, lambertw

import vimodel as vi
from curved import ATOMS, FORMS, curved_case
from planted import marked, unsolved


def survey(seeds):
    """The labels of the cases with a false verdict, and of those that were left unsolved."""
    false, open_ = [], []
    for case in map(curved_case, seeds):
        with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
            result = case.problem.solve()
        if result.status in ("stalled", "iteration_limit"):
            open_.append(case.label)
        elif not (result.success and case.is_right()) or "stationary" in result.message:
            false.append(case.label)
    return false, open_


def test_planted_answers_in_any_units():
    count = 2 * len(ATOMS) * len(FORMS)
    false, open_ = survey(range(count))
    assert false == [] and len(open_) <= 0.02 * count, open_


@pytest.mark.parametrize("atom", ["exp", "log_sum_exp"])
def test_a_long_sum_needs_little_memory(atom):
    n = 20_000
    x, target = cp.Variable(n), np.linspace(-1, 2, n)
    limit = cp.sum(cp.exp(x)) <= n if atom == "exp" else cp.log_sum_exp(x) <= np.log(n)
    tracemalloc.start()
    vi.Problem({x: x - target}, [limit]).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    def answer(price):
        return target - lambertw(price * np.exp(target)).real

    price = brentq(lambda price: np.exp(answer(price)).mean() - 1, 0, 9, xtol=1e-14)
    np.testing.assert_allclose(x.value, answer(price), atol=1e-7)
    assert peak < 150e6


@pytest.mark.parametrize(
    "backend", marked(["interior", "clarabel", "ecos", "osqp", "scs", "tseng"])
)
def test_every_backend_serves_a_smooth_constraint_with_its_exact_exponent(backend):
    x = cp.Variable(nonneg=True)
    vi.Problem({x: x}, [x**0.4999 >= 3]).solve(backend=backend)
    assert x.value == pytest.approx(3 ** (1 / 0.4999), rel=1e-7)


@pytest.mark.parametrize("budget", [1e-6, 1, 1e9])
def test_a_variance_limit_in_any_currency(budget):
    w, mean, variance = cp.Variable(2, nonneg=True), np.array([0.1, 0.02]), np.diag([0.04, 0])
    risk = cp.quad_form(w, variance) <= (0.05 * budget) ** 2
    vi.Problem({w: -mean}, [cp.sum(w) == budget, risk]).solve()
    np.testing.assert_allclose(w.value / budget, [0.25, 0.75], rtol=1e-7)
    assert risk.dual_value * budget == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("spread", [1e2, 1e5, 1e7])
@pytest.mark.parametrize("attribute", [True, False])
def test_a_matrix_whose_rows_have_different_units(spread, attribute):
    target = np.array([[2.0, 3, -1], [3, 1, 2], [-1, 2, 1]])
    units = np.outer(*[[1 / spread, 1, spread**0.5]] * 2)
    X = cp.Variable((3, 3), PSD=attribute, symmetric=not attribute)
    vi.Problem({X: (X / units - target) / units}, [] if attribute else [X + 0 * units >> 0]).solve()
    values, frame = np.linalg.eigh(target)
    np.testing.assert_allclose(X.value / units, frame * np.maximum(values, 0) @ frame.T, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_a_smooth_atom_inside_a_kink_and_a_kink_inside_a_smooth_atom(size):
    x = cp.Variable(2)
    inner = cp.maximum(cp.square(x[0]), 4 * cp.square(x[1])) <= size**2
    vi.Problem({x: x - 3 * size}, [inner]).solve()
    np.testing.assert_allclose(x.value / size, [1, 0.5], rtol=1e-7)
    x.value = None
    vi.Problem({x: x - np.array([3, 1]) * size}, [cp.square(cp.norm1(x)) <= size**2]).solve()
    np.testing.assert_allclose(x.value / size, [1, 0], atol=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: cp.pnorm(x, 2.3457),
        lambda x: cp.pnorm(x, 3),
        lambda x: cp.quad_over_lin(x[0], x[1]) + x[1],
        lambda x: cp.rel_entr(x[0], x[1]) + 2 * cp.sum(x),
        lambda x: 2 * cp.sum(x) - cp.geo_mean(x),
    ],
)
def test_an_answer_where_a_smooth_atom_has_no_derivative(penalty):
    x = cp.Variable(2)
    vi.Problem({x: x - np.array([0.3, 0.2])}, penalty=penalty(x)).solve()
    np.testing.assert_allclose(x.value, 0, atol=1e-9)


def test_a_slack_constraint_may_have_an_infinite_slope_or_limit():
    x = cp.Variable(2)
    roots, squares = cp.sum(cp.sqrt(x)) >= 1, cp.square(x) <= np.array([np.inf, 16])
    vi.Problem({x: x - np.array([-1, 9])}, [roots, squares]).solve()
    np.testing.assert_allclose(x.value, [0, 4], atol=1e-9)
    np.testing.assert_allclose([roots.dual_value, *squares.dual_value], [0, 0, 5 / 8], atol=1e-8)


@pytest.mark.parametrize(
    ("cost", "answer"),
    [
        (lambda x: x - cp.log(x - 5), 6),
        (lambda x: -x - cp.log(-7 - x), -8),
        (lambda x: x + cp.inv_pos(x - 1e3), 1001),
        (lambda x: x - 2 * cp.sqrt(3 * x - 1), 10 / 3),
        (lambda x: x + (3 * x - 1) ** 1.5, 1 / 3),
        (lambda x: x + x**3, 0),
        (lambda x: x - cp.log_det(cp.bmat([[x - 4, 0], [0, x - 4]])), 6),
        (lambda x: x - cp.log(cp.log(x - 2)), 2 + np.exp(lambertw(1).real)),
    ],
)
def test_costs_and_penalties_keep_their_domains(cost, answer):
    x = cp.Variable()
    for problem in (vi.Game([vi.Player(x, cost(x))]), vi.Problem({x: 0}, penalty=cost(x))):
        x.value = None
        assert problem.solve().x == pytest.approx(answer, abs=1e-7)


@pytest.mark.parametrize("side", [3, 10])
def test_log_det_of_a_small_and_a_large_matrix(side):
    root = np.random.default_rng(0).normal(size=(side, 3 * side))
    X, covariance = cp.Variable((side, side), symmetric=True), 1e4 * root @ root.T
    result = vi.Game([vi.Player(X, cp.trace(covariance @ X) - cp.log_det(X))]).solve()
    np.testing.assert_allclose(X.value @ covariance, np.eye(side), atol=1e-6)
    assert result.backend == "interior"


def test_a_domain_that_depends_on_a_rival_is_kept_without_binding_the_rival():
    x, y = cp.Variable(), cp.Variable()
    chaser = vi.Player(x, x - cp.log(x - y - 50))
    vi.Game([chaser, vi.Player(y, (y - 300) ** 2)]).solve()
    np.testing.assert_allclose([x.value, y.value], [351, 300])
    x.value = y.value = None
    game = vi.Game([vi.Player(x, x**2 - cp.sqrt(y), name="one"), vi.Player(y, (y + 1) ** 2)])
    assert "cost of one is not defined" in unsolved("stalled", game.solve).message


def test_an_operator_still_means_what_numpy_computes():
    x = cp.Variable()
    assert vi.Problem({x: x**3 + 8}).solve().x == pytest.approx(-2)


@pytest.mark.parametrize("start", [-900.0, 400.0, 705.0, 900.0])
@pytest.mark.parametrize("written", ["quotient", "power", "logistic"])
def test_derivatives_stay_finite_where_the_value_does(start, written):
    x = cp.Variable(value=start)
    if written == "logistic":
        problem = vi.Problem({x: x / 100}, penalty=cp.logistic(-x))
    else:
        share = 1 / (1 + cp.exp(x)) if written == "quotient" else (1 + cp.exp(x)) ** -1
        problem = vi.Problem({x: x / 100 - share})
    first = unsolved("iteration_limit", problem.solve, max_iter=0)
    assert first.x == start
    assert problem.solve().x == pytest.approx(brentq(lambda u: u / 100 - expit(-u), 0, 9))


@pytest.mark.parametrize("seed", range(3))
def test_rounding_in_a_hessian_is_no_evidence_against_convexity(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(30, 4)), cp.Variable(4)
    fit = cp.sum(cp.huber(A @ x - 300 * rng.standard_cauchy(30)))
    total = cp.sum(x)
    nothing = 0.3 * total**2 - 0.1 * total**2 - 0.2 * total * total
    assert "stationary" not in vi.Game([vi.Player(x, fit + nothing)]).solve().message
