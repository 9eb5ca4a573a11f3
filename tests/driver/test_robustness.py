"""Public test problems, bad scaling, and operators with edges."""

import json
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import ndtri

import tntp
import vimodel as vi
from planted import boundary_case, monotone_matrix, needs_data
from problems import DATA, box_residual, maros_meszaros, published_flows
from vimodel import sets


@needs_data
def test_maros_meszaros():
    for qp in maros_meszaros():
        over = sets.Polyhedron(**qp.polyhedron())
        result = vi.solve(vi.Affine(qp.P, qp.q), np.zeros(qp.q.size), over)
        assert qp.error(result.x) <= 1e-6, qp.name


@needs_data
def test_linear_complementarity_problems():
    for name, lcp in json.loads(
        (DATA / "lcp" / "problems.json").read_text(encoding="utf-8")
    ).items():
        operator = vi.Affine(lcp["M"], lcp["q"])
        with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
            result = vi.solve(operator, np.zeros(len(lcp["q"])), sets.Orthant())
        if result.success:
            assert box_residual(result.x, operator(result.x), 0) < 1e-8 * (1 + result.x.max()), name
        else:
            assert not lcp["monotone"], name
            assert (result.status == "no_solution") == (not lcp["feasible"]), name


@needs_data
@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_traffic_matches_the_published_flows(name):
    flows, result = tntp.equilibrium(
        tntp.read_network(DATA / "tntp" / f"{name}_net.tntp"), by_origin=True
    )
    np.testing.assert_allclose(flows, published_flows(name), rtol=1e-6, atol=1e-6)
    assert result.stats.factorisations <= 40


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("backend", ["auto", "tseng", "cvxpy"])
@pytest.mark.parametrize("kind", ["all of Rⁿ", "box", "polyhedron", "ball", "PSD cone"])
def test_the_units_of_f_do_not_matter(kind, backend, factor):
    planted, over, _ = boundary_case(kind)
    start = np.zeros_like(planted.solution)
    result = vi.solve(lambda x: factor * planted.F(x), start, over, backend=backend)
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-7)


@pytest.mark.parametrize("backend", ["interior", "tseng", "cvxpy"])
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_rows_and_variables_do_not_matter(backend, seed):
    planted, over, _ = boundary_case("polyhedron", seed)
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.choice([-3, 3], 8)
    parts = []
    for matrix, offset in over._rows.values():
        factors = 10.0 ** rng.choice([-6, 0, 6], offset.size)
        parts += [factors[:, None] * matrix * units, factors * offset]
    over = sets.Polyhedron(*parts, lower=0)
    result = vi.solve(lambda z: units * planted.F(units * z), np.zeros(8), over, backend=backend)
    np.testing.assert_allclose(units * result.x, planted.solution, atol=1e-7)


@pytest.mark.parametrize(
    ("curve", "slope", "touches"),
    [
        (np.log, lambda x: 1 / x, False),
        (lambda x: -1 / x, lambda x: x**-2.0, False),
        (np.sqrt, lambda x: 0.5 / np.sqrt(x), True),
        (lambda x: x**0.2, lambda x: 0.2 * x**-0.8, True),
        (lambda x: x**1.3, lambda x: 1.3 * x**0.3, True),
    ],
)
@pytest.mark.parametrize("exact", [True, False])
def test_curves_with_an_edge_at_the_bound(curve, slope, touches, exact):
    rng = np.random.default_rng(0)
    M, free = monotone_matrix(rng, 20, modulus=0), rng.normal(size=20)
    solution = np.maximum(free, 0) if touches else np.abs(free)
    q = touches * (solution - free) - M @ solution - curve(solution)
    jac = (lambda x: M + np.diag(slope(x))) if exact else None
    result = vi.solve(lambda x: M @ x + curve(x) + q, np.zeros(20), sets.Orthant(), jac)
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


def test_a_logit_equilibrium_with_tiny_shares():
    costs = np.linspace(0, 40, 9)
    result = vi.solve(
        lambda x: np.log(x) + costs, np.zeros(9), sets.Simplex(), lambda x: np.diag(1 / x)
    )
    np.testing.assert_allclose(result.x, np.exp(-costs) / np.exp(-costs).sum(), rtol=1e-4)


def test_a_norm_started_at_zero():
    def jac(x):
        return np.linalg.norm(x) * np.eye(2) + np.outer(x, x) / np.linalg.norm(x)

    result = vi.solve(lambda x: np.linalg.norm(x) * x - [15, 20], [0, 0], jac=jac)
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-7)


@pytest.mark.parametrize("start", [[1000, -1000], [-30, 200], [-800, -800]])
def test_overflow_far_from_the_answer(start):
    np.testing.assert_allclose(vi.solve(lambda x: np.exp(x) - 2, start).x, np.log(2), atol=1e-7)


@pytest.mark.parametrize("kind", ["all of Rⁿ", "box", "second-order cone", "projection"])
def test_a_start_at_the_answer(kind):
    planted, over, _ = boundary_case(kind)
    result = vi.solve(planted.F, planted.solution, over, planted.jac)
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-12)
    assert result.subproblem_solves == 0


@pytest.mark.parametrize("F", [lambda x: x, lambda x: x**3, np.sinh])
@pytest.mark.parametrize("over", [None, sets.Orthant(), sets.Ball(0, 5)])
def test_an_answer_at_zero(F, over):
    np.testing.assert_allclose(F(vi.solve(F, [1, 2], over).x), 0, atol=1e-10)


def test_fixed_variables_and_empty_dependent_and_infinite_rows():
    over = sets.Polyhedron(
        A_ub=[[0, 0, 0], [1, 1, 0], [1, 1, 0], [-1, -1, 0], [1, 2, 3]],
        b_ub=[0, 1, 1, -1, 1e20],
        A_eq=[[0, 0, 0], [1, 1, 1]],
        b_eq=[0, 3],
        lower=[-1e20, -1e20, 2],
        upper=[1e20, 1e20, 2],
    )
    result = vi.solve(vi.Affine(np.eye(3), [-3, -1, 0]), np.zeros(3), over)
    np.testing.assert_allclose(result.x, [1.5, -0.5, 2], atol=1e-8)


@pytest.mark.parametrize("start", [1e-9, 1e4])
@pytest.mark.parametrize("curve", [lambda x: x**3, np.exp])
def test_a_far_or_tiny_start_does_not_loosen_the_certificate(start, curve):
    rng = np.random.default_rng(0)
    M, solution = monotone_matrix(rng, 10), rng.dirichlet(np.ones(10))

    def F(x):
        return 1e-9 * (M @ (x - solution) + curve(x) - curve(solution) + 1)

    result = vi.solve(F, start * rng.normal(size=10), sets.Simplex())
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


def test_huge_multipliers_do_not_hide_violations():
    # Concave data, so the nearest convex sequence is the least-squares line.
    t = np.linspace(0, 1, 3000)
    data = np.sin(np.pi * t)
    bending = sp.diags_array([-1.0, 2, -1], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    result = vi.solve(vi.Affine(sp.eye_array(t.size), -data), 0 * t, sets.Polyhedron(bending, 0))
    np.testing.assert_allclose(result.x, data.mean(), atol=1e-6)


@pytest.mark.parametrize("backend", ["interior", "cvxpy", "tseng"])
def test_a_root_just_off_its_bound(backend):
    targets = np.array([1e-4, 1.0, -1.0])
    result = vi.solve(
        lambda x: np.sqrt(x) - targets,
        np.zeros(3),
        sets.Orthant(),
        lambda x: np.diag(0.5 / np.sqrt(x)),
        backend=backend,
    )
    np.testing.assert_allclose(result.x, [1e-8, 1, 0], rtol=1e-6)


@pytest.mark.parametrize("spread", [0.05, 0.1])
def test_a_start_in_the_flat_tail_of_a_distribution(spread):
    mean, price, cost = np.array([[210.0, 100, 271], [16, 98, 61], [4, 33, 40]])
    order = cp.Variable(3, nonneg=True)
    unsold = cp.nlp.normcdf((order - mean) / (spread * mean))
    assert vi.Problem({order: cost - cp.multiply(price, 1 - unsold)}).solve().success
    np.testing.assert_allclose(order.value, mean * (1 + spread * ndtri(1 - cost / price)))


@pytest.mark.parametrize("seed", [0, 7])
def test_starts_that_lie_in_tails_of_very_different_depths(seed):
    rng, order = np.random.default_rng(seed), cp.Variable(10, nonneg=True)
    mean = np.round(10 ** rng.uniform(2, 5, 10))
    spread, price = mean * rng.uniform(0.03, 0.3, 10), 1.0 * rng.integers(5, 100, 10)
    cost = np.round(price * rng.uniform(0.1, 0.8, 10))
    unsold = cp.nlp.normcdf((order - mean) / spread)
    assert vi.Problem({order: cost - cp.multiply(price, 1 - unsold)}).solve().success
    np.testing.assert_allclose(order.value, mean + spread * ndtri(1 - cost / price))


@pytest.mark.parametrize(("gap", "power"), [(1e-3, 1.5), (2e-5, 1), (4e-3, 2)])
def test_differences_do_not_reach_across_a_gap_to_a_stiff_wall(gap, power):
    result = vi.solve(lambda d: 1e9 * np.maximum(d - gap, 0) ** power - 100, 0.0)
    assert result.x == pytest.approx(gap + 1e-7 ** (1 / power), rel=1e-10)


@pytest.mark.parametrize("radius", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("start", [(1e-3, 1e-3), (-6e-4, -8e-4), (1e-6, 0.0)])
def test_the_curvature_of_a_slack_constraint_does_not_hold_back_a_start_deep_inside(radius, start):
    x = cp.Variable(2, value=radius * np.array(start))
    result = vi.Problem({x: np.array([3.0, 4.0])}, [cp.sum_squares(x) <= radius**2]).solve()
    assert result.success
    np.testing.assert_allclose(x.value, radius * np.array([-0.6, -0.8]), rtol=1e-9)


def test_a_last_answer_that_is_a_hopeless_start_gives_way_to_the_first_start():
    chance, rate = np.array([0.5, 0.3, 0.2]), np.array([0.2, 0.5, 0.9])
    x, hours = cp.Variable(3, nonneg=True), cp.Parameter()
    missed = chance @ cp.exp(-cp.multiply(rate, x))
    problem = vi.Problem({x: 0}, [cp.sum(x) <= hours], penalty=missed)
    for hours.value in (25, 160, 400, 8):
        problem.solve()
        level = (hours.value - np.sum(np.log(chance * rate) / rate)) / np.sum(1 / rate)
        np.testing.assert_allclose(x.value, (np.log(chance * rate) + level) / rate, rtol=1e-9)


def test_two_discs_on_a_map_that_just_miss_each_other():
    x, centre = cp.Variable(2, value=[5e5, 4.6e6]), np.array([5e5, 4.6e6])
    discs = [cp.sum_squares(x - centre - [shift, 0]) <= 36 for shift in (0, 12.01)]
    with pytest.warns(vi.ConvergenceWarning):
        result = vi.Problem({x: x - centre - [6, 20]}, discs).solve(max_iter=150)
    assert result.status == "infeasible"


def test_a_solve_without_an_answer_does_not_spoil_the_next():
    x, load = cp.Variable(), cp.Parameter(value=-0.1)
    problem = vi.Problem({x: cp.pos(x - 1) ** 1.5 - load})
    with pytest.warns(vi.ConvergenceWarning, match="no_solution"):
        problem.solve()
    load.value = 0.001
    problem.solve()
    assert x.value == pytest.approx(1.01, rel=1e-12)


def test_the_end_of_a_ray_is_not_the_next_start():
    x, dose = cp.Variable(nonneg=True), cp.Parameter(value=1.01)
    problem = vi.Problem({x: x / (1 + x) - dose})
    with pytest.warns(vi.ConvergenceWarning, match="no_solution"):
        problem.solve()
    dose.value = 0.5
    assert problem.solve().subproblem_solves < 20
    assert x.value == pytest.approx(1, rel=1e-12)
