"""Answers are judged by their error, and the estimate of it is compared with the truth."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, matrix_power, spsolve

import vimodel as vi
from planted import boundary_case, monotone_matrix, unsolved
from vimodel import sets


def second_difference(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def bent_beam(n):
    """The matrix of a beam under a unit load, and its exact deflection at the grid points."""
    t, h = np.arange(1, n + 1) / (n + 1), 1 / (n + 1)
    bending = second_difference(n) * (n + 1) ** 2
    return bending @ bending, (t**4 - 2 * t**3 + t + h * h * t * (1 - t)) / 24


def quietly(solve, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        return solve(*arguments, **options)


@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp", "tseng"])
def test_a_small_linear_problem_is_right_to_rounding(backend):
    result = vi.solve(
        vi.Affine([[3, 1], [-1, 4]], [-2, -7]), [0, 0], sets.Orthant(), backend=backend
    )
    true = np.array([float(Fraction(1, 13)), float(Fraction(23, 13))])
    assert np.abs(result.x - true).max() <= 5e-16 and result.error().max() < 1e-14
    assert "right digits: about 1" in repr(result) and "digits" not in result.message


@pytest.mark.parametrize("n", [300, 1200, 4000])
def test_a_beam_gets_its_digits_and_says_how_many(n):
    matrix, true = bent_beam(n)
    result = vi.solve(vi.Affine(matrix, -1), np.zeros(n), sets.Box(None, 1))
    error = np.abs(result.x - true).max()
    assert error <= 10 * result.error().max() <= 1e-2 * true.max()
    assert n < 1000 or "right digits" in result.message


@pytest.mark.parametrize(("n", "power"), [(700, 3), (255, 4)])
def test_a_beam_beyond_double_precision_is_neither_solved_nor_denied(n, power):
    """Higher differences reach condition numbers of 8e15 and 5e17 on few points.

    The entries are integers, so the stored matrix is exactly positive definite.
    """
    matrix, true = matrix_power(second_difference(n), power), np.ones(n)
    for _ in range(power):
        true = spsolve(second_difference(n), true)
    result = unsolved("stalled", vi.solve, vi.Affine(matrix, -1), true / 2)
    assert "ill conditioned, or may have no answer" in result.message
    assert np.isnan(result.error()).all()


@pytest.mark.parametrize("change", [1e-3, 1e-9, 1e-13])
def test_a_small_change_of_a_warm_problem_is_followed(change):
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    problem = vi.Problem({x: np.array([[2, 1], [1, 2]]) @ x - p}, [cp.sum(x) <= 9])
    problem.solve()
    p.value = 3 * (1 + change)
    problem.solve()
    np.testing.assert_allclose(x.value - 1, change, rtol=0, atol=1e-15)


@pytest.mark.parametrize("origin", [273.15, 5e6, 1.7e9])
def test_a_far_origin_hides_nothing(origin):
    x = cp.Variable(2, value=np.full(2, origin))
    vi.Problem({x: x - origin - np.array([3, 4])}, [cp.norm(x - origin) <= 1]).solve()
    np.testing.assert_allclose(x.value - origin, [0.6, 0.8], atol=1e-14 * origin)


@pytest.mark.parametrize(("gap", "start"), [(1, 0), (1, 1e12), (1e-5, 0), (1e-5, 1e9), (1e-11, 0)])
def test_equations_that_contradict_each_other(gap, start):
    F = vi.Affine([[1, 2], [2, 4]], [-1, -2 - gap])
    result = quietly(vi.solve, F, [2 * start, -start])
    assert result.status == "no_solution" or (gap < 1e-6 and result.status == "stalled")


def test_a_barrier_that_drifts_along_many_answers_is_drawn_back():
    F = vi.Affine([[1, -1], [-1, 1]], [-0.1, 0.1])
    x = vi.solve(F, [0, 0], sets.Polyhedron([[1, 1], [-1, -2]], [1e15, 1e3])).x
    assert x[0] - x[1] == pytest.approx(0.1, abs=1e-11)


def test_equations_in_any_order_may_repeat_each_other():
    x = vi.solve(lambda z: np.full(2, z[0] - z[1] - 1), [0, 0]).x
    assert x[0] - x[1] == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("power", [3, 5])
def test_a_multiple_root(power):
    result = vi.solve(
        lambda x: (x - 1) ** power, [3.0], jac=lambda x: np.diag(power * (x - 1) ** (power - 1))
    )
    assert abs(result.x[0] - 1) <= 10 * result.error()[0] < 1e-5


@pytest.mark.parametrize("noise", [1e-10, 1e-6])
def test_noise_costs_digits_and_not_the_answer(noise):
    rng = np.random.default_rng(0)
    M, true = monotone_matrix(rng, 6, 1.0), rng.uniform(1, 2, 6)
    result = vi.solve(
        lambda x: M @ (x - true) + noise * rng.normal(size=6), 0 * true, jac=lambda x: M
    )
    assert np.abs(result.x - true).max() <= 10 * result.error().max() < 1e3 * noise
    assert ("right digits" in result.message) == (noise > 1e-8)


def test_single_precision_says_how_many_digits_it_has():
    planted, over, _ = boundary_case("box")
    result = vi.solve(lambda x: planted.F(x.astype("f")).astype("f"), np.zeros(8), over)
    assert np.abs(result.x - planted.solution).max() <= 10 * result.error().max() < 1e-3
    assert "right digits" in result.message


@pytest.mark.parametrize("n", [60, 600])
def test_without_a_matrix(n):
    matrix, t = second_difference(n) * (n + 1) ** 2, np.arange(1, n + 1) / (n + 1)
    result = vi.solve(vi.Affine(aslinearoperator(matrix), -1), np.zeros(n))
    assert np.abs(result.x - t * (1 - t) / 2).max() <= 10 * result.error().max() < 1e-6
    assert result.stats.factorisations == 0


def test_huber_in_large_units_is_not_taken_for_rounding():
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(30), rng.uniform(1e3, 2e3, 30), rng.integers(1, 9, 30)]
    w, y = cp.Variable(3), A @ [5e4, 300, 9e3] + 3e4 * rng.standard_cauchy(30)
    loss = cp.sum(cp.huber(A @ w - y))
    v = cp.Variable(3)  # in tens of thousands, where Clarabel can solve it
    small = cp.Problem(cp.Minimize(1e4 * cp.sum(cp.huber(A @ v - y / 1e4, 1e-4))))
    least = 1e4 * small.solve("CLARABEL")
    for problem in (vi.Problem({w: 0}, penalty=loss), vi.Game([vi.Player(w, loss)])):
        w.value = None
        problem.solve()
        assert loss.value == pytest.approx(least, rel=1e-7)


def test_rounding_in_a_semidefinite_matrix_is_no_evidence():
    M = np.array([[1.0, 0, 0], [0, -1e-17, 1e-17], [0, 1e-17, 0]])
    result = quietly(vi.solve, vi.Affine(M, [1, -1, -1]), np.zeros(3), sets.Box(0, [1, None, 1]))
    assert result.status in ("no_solution", "stalled")


def test_errors_have_the_shapes_of_the_variables_and_travel_with_the_result():
    X, y, p = cp.Variable((2, 2), symmetric=True), cp.Variable(), cp.Parameter(value=1.0)
    problem = vi.Problem({X: X - p / 3, y: y - 1e6 / 3}, [limit := y <= 1e9])
    result = problem.solve()
    assert result.error().shape == (5,) and result.error(X).shape == (2, 2)
    assert 0 < result.error(X).max() < 1e-15 < result.error(y) < 1e-9
    with ThreadPoolExecutor(1) as pool:
        [swept] = problem.sweep({p: [1.0]}, executor=pool)
    for other in (swept, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert other.error(y) == pytest.approx(result.error(y), rel=0.9)
    with pytest.raises(KeyError, match="not a variable"):
        result.error(limit)
    assert np.isnan(problem.solve(tol=1e-3).error(X)).all()


@pytest.mark.parametrize("origin", [5e5, 6e6])
def test_discs_that_just_miss_each_other_on_a_map(origin):
    x, centre = cp.Variable(2), origin * np.array([1, 0.7])
    discs = [cp.norm(x - centre) <= 2, cp.norm(x - centre - [0, 4.004]) <= 2]
    assert quietly(vi.Problem({x: x - centre - 5}, discs).solve).status in ("infeasible", "stalled")


def test_the_gap_of_a_small_disc_far_out_counts_as_error():
    x, centre = cp.Variable(2), np.array([2e9, 1e9])
    result = vi.Problem({x: x - centre - [0.06, 0.08]}, [cp.norm(x - centre) <= 0.05]).solve()
    assert (np.abs(x.value - centre - [0.03, 0.04]) <= 10 * result.error()).all()


@pytest.mark.parametrize("curve", [lambda u: u**3 + u - 10, lambda u: np.exp(u) - np.exp(2)])
@pytest.mark.parametrize("jac", [None, lambda t: [[1e8]]])
def test_a_curve_in_timestamps(curve, jac):
    result = quietly(vi.solve, lambda t: curve(t - 1.8e9), [1.8e9], jac=jac, max_iter=200)
    assert result.success or jac
    assert not result.success or result.x - 1.8e9 == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("level", [0.99, 0.9999, 0.999999])
def test_constants_that_cancel_inside_a_saturating_function_count(level):
    result = vi.solve(lambda x: x / (1 + x) - level, [0.0], sets.Orthant())
    true = Fraction(level) / (1 - Fraction(level))
    assert abs(Fraction(result.x[0]) - true) <= 10 * result.error()[0] <= 1e-7 * true


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("height", [0, 1e4, 1e5])
def test_a_stiff_chain_does_not_float_where_rounding_hides_its_weight(seed, height):
    rng = np.random.default_rng(seed)
    stretch, stiffness = np.diff(np.eye(5), axis=0), 10.0 ** rng.integers(3, 11, 4)
    K, load = stretch.T @ (stiffness[:, None] * stretch), 100.0 * rng.integers(-9, 10, 5)
    load[0] = -load[1:].sum()
    start, floor, net = np.full(5, float(height)), sets.Box(0, None), 0.1 * np.eye(5)[0]
    assert not quietly(vi.solve, vi.Affine(K, -load - net), start, floor, max_iter=100).success
    resting = quietly(vi.solve, vi.Affine(K, -load + net), start, floor, max_iter=100)
    assert resting.success and resting.x.min() == pytest.approx(0, abs=1e-12)


def test_a_start_that_is_one_of_many_answers_is_kept():
    x = vi.solve(vi.Affine([[1, 1], [1, 1]], [-1, -1]), [1e4, 1 - 1e4]).x
    assert x == pytest.approx([1e4, 1 - 1e4])


@pytest.mark.parametrize("seed", range(12))
def test_a_depot_on_a_map_beside_a_huge_budget(seed):
    rng = np.random.default_rng(seed)
    towns, weights = rng.normal(size=(7, 2)), rng.uniform(0.8, 1.2, 7)
    origin, huge = 10 ** rng.uniform(3, 6), 10 ** rng.uniform(6, 12)
    x, other = cp.Variable(2), cp.Variable()
    haulage = sum(w * cp.norm(x - (town + origin)) for w, town in zip(weights, towns, strict=True))
    budget = other + cp.sum(x) <= 3 * huge + 4 * origin
    assert vi.Problem({x: 0, other: other - huge}, [budget], haulage).solve().success
    depot = towns.mean(axis=0)
    for _ in range(20_000):  # Weiszfeld's iteration
        pulls = weights / (np.linalg.norm(towns - depot, axis=1) + 1e-15)
        depot = pulls @ towns / pulls.sum()
    assert np.abs(x.value - origin - depot).max() <= 1e-6


@pytest.mark.parametrize("spacing", [1, 3, 10])
def test_a_line_fitted_to_timestamps_is_not_said_to_have_no_answer(spacing):
    times = 1.6e9 + spacing * np.arange(30.0)
    seen = np.where(np.arange(30) == 4, 5e3, 2.0)
    line = cp.Variable(2)
    misses = line[0] + line[1] * times - seen
    with warnings.catch_warnings(action="ignore"):
        result = vi.Game([vi.Player(line, cp.sum_squares(misses))]).solve()
    assert result.status == "stalled"


@pytest.mark.parametrize("dearest", [3e8, 1e9])
def test_a_huge_cost_in_a_cone_hides_no_choice_among_the_cheap_ones(dearest):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    costs, X = axes * [1, 2, dearest] @ axes.T, cp.Variable((3, 3), PSD=True)
    with warnings.catch_warnings(action="ignore"):
        result = vi.Problem({X: (costs + costs.T) / 2}, [cp.trace(X) == 1]).solve(max_iter=30)
    assert result.status == "iteration_limit"  # a right answer would be a gain
    assert not result.success or np.allclose(result.x, np.outer(axes[:, 0], axes[:, 0]), atol=1e-3)


@pytest.mark.parametrize("cheap, dear", [(1.0, 1e9), (1e-4, 1e6), (1e-2, 1e10)])
@pytest.mark.parametrize("neighbour", ["ball", "overrun", "floor"])
def test_a_huge_cost_beside_a_ball_does_not_hide_its_answer(cheap, dear, neighbour):
    x, other = cp.Variable(2), cp.Variable(2)
    constraints = {
        "ball": [cp.norm(x) <= 1, cp.norm(other) <= 1, x[0] + other[0] <= 4],
        "overrun": [cp.norm(x) <= 1 + other[0], other >= 0],
        "floor": [cp.norm(cp.hstack([x, other])) <= 1, other >= 0],
    }[neighbour]
    gain, way = cp.Parameter(2, value=[5.0, -12.0]), np.array([5, -12]) / 13
    problem = vi.Problem({x: -cheap * gain, other: dear * np.array([1.0, 2.0])}, constraints)
    assert problem.solve().success
    np.testing.assert_allclose(x.value, way, atol=1e-7)
    turning = (np.eye(2) - np.outer(way, way)) / 13
    np.testing.assert_allclose(problem.sensitivity(x, gain), turning, atol=1e-7)


@pytest.mark.parametrize(
    "fading",
    [lambda x: np.tanh(x) - 1, lambda x: x / (x + 5) - 1, lambda x: np.arctan(x) - np.pi / 2],
)
def test_a_function_that_only_rounds_to_zero_has_no_answer(fading):
    with pytest.warns(vi.ConvergenceWarning, match="only by rounding"):
        assert vi.solve(fading, [1.0]).status == "stalled"


@pytest.mark.parametrize("sales", [lambda p: 40 / p, lambda p: 40 * vi.power(p, -1.0)])
def test_a_monopolist_with_unit_elastic_demand_has_no_best_price(sales):
    price = cp.Variable(nonneg=True, value=3.0)
    game = vi.Game([vi.Player(price, cp.Maximize((price - 2) * sales(price)))])
    with pytest.warns(vi.ConvergenceWarning):
        assert game.solve().status == "stalled"


@pytest.mark.parametrize("spacing, outlier", [(1e-3, 1e12), (1.0, 1e15), (1.0, 1e20)])
def test_an_outlier_excuses_no_row_of_a_median(spacing, outlier):
    x, data = cp.Variable(), np.append(spacing * np.arange(1, 7), outlier)
    result = quietly(vi.Problem({x: 0}, penalty=cp.norm1(x - data)).solve)
    assert result.success or (outlier == 1e20 and result.status == "stalled")
    assert not result.success or x.value == pytest.approx(4 * spacing, rel=1e-9)


def test_a_ray_that_leaves_a_curved_constraint_proves_nothing():
    rng = np.random.default_rng(3)
    centre = rng.choice([0, 1e3, 1e6]) + 3 * rng.normal(size=4)
    width, weights, x = 10 ** rng.uniform(-2, 2), rng.dirichlet(np.full(4, 0.3)), cp.Variable(4)
    problem = vi.Problem({x: -weights}, [width * cp.log_sum_exp((x - centre) / width) <= 0])
    assert quietly(problem.solve).status in ("solved", "stalled")
