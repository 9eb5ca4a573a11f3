import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import vimodel as vi
from planted import monotone_matrix
from problems import Cubic, box_residual, dense_lcp, obstacle
from vimodel.backends import Linear, Region, Structure, Subproblem, Tseng, Work


@pytest.mark.parametrize("solver", ["gmres", "minres", "lsqr"])
def test_krylov_solvers_solve_the_cubic_problem(solver):
    cubic = Cubic(40)
    result = vi.solve(cubic.operator, cubic.start, jac=cubic.jacobian, backend=Linear(solver))
    np.testing.assert_allclose(result.x, cubic.solution(), atol=1e-7)
    assert result.stats.factorisations == 0 < result.stats.inner_iterations


@pytest.mark.parametrize("solver", ["gmres", "minres", "lsqr"])
def test_a_preconditioner_cuts_the_iterations(solver):
    matrix = 1e4 * sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    inverse = splu(matrix.tocsc()).solve
    preconditioner = LinearOperator(matrix.shape, inverse, inverse, dtype=float)
    operator = vi.Affine(matrix, np.arange(200.0))
    plain, helped = (
        vi.solve(operator, np.zeros(200), backend=Linear(solver, given))
        for given in (None, preconditioner)
    )
    np.testing.assert_allclose(helped.x, -inverse(np.arange(200.0)), rtol=1e-6)
    assert 5 * helped.stats.inner_iterations < plain.stats.inner_iterations


def test_minres_takes_signs_and_refuses_an_unsymmetric_jacobian():
    operator = vi.Affine([[1, 2, 0], [-2, 1, -1], [0, 1, 3]], [1, 2, 3])
    result = vi.solve(operator, np.zeros(3), backend=Linear("minres", signs=[1, -1, 1]))
    np.testing.assert_allclose(operator(result.x), 0, atol=1e-7)
    with pytest.raises(vi.ModelError, match="MINRES needs"):
        vi.solve(operator, np.zeros(3), backend=Linear("minres"))


def test_lsqr_asks_for_a_transpose():
    cubic = Cubic(5)
    with pytest.raises(vi.ModelError, match="transpose"):
        vi.solve(cubic.operator, cubic.start, jac=cubic.products, backend=Linear("lsqr"))


@pytest.mark.parametrize("step_size", [1e-3, 1, 30, 1e3])
@pytest.mark.parametrize("fraction", [0.5, 0.7])
def test_tseng_stays_under_its_bound(step_size, fraction):
    rng, work = np.random.default_rng(0), Work()
    matrix, point = monotone_matrix(rng, 20, modulus=0), rng.random(20)
    solver = Tseng(fraction).start(Structure(Region(np.zeros(20), np.ones(20))), work)
    subproblem = Subproblem(point, rng.normal(size=20), matrix, 0 * point, point, step_size, 0.15)
    assert solver.solve(subproblem).accurate
    bound = vi.methods.tseng_bound(step_size, np.linalg.norm(matrix, 2), 0.15, fraction)
    assert 0 < work.inner_iterations <= bound


def test_dense_lcp_takes_few_factorisations():
    M, q, solution = dense_lcp(400)
    result = vi.solve(vi.Affine(M, q), np.zeros(400), vi.sets.Orthant())
    np.testing.assert_allclose(result.x, solution, atol=1e-8)
    assert result.stats.factorisations <= 15


def test_obstacle_takes_few_factorisations():
    M, q, lower = obstacle(64)
    result = vi.solve(vi.Affine(M, q), np.zeros(q.size), vi.sets.Box(lower))
    assert box_residual(result.x, M @ result.x + q, lower) < 1e-10
    assert result.stats.factorisations <= 20


def test_two_thousand_small_cones():
    rng, n = np.random.default_rng(0), 6000
    axis = rng.normal(size=(2000, 2))
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    # Sliding, sticking and separating contacts.
    state, ones = rng.integers(3, size=(2000, 1)), np.ones((2000, 1))
    solution = (np.hstack([ones + (state == 1), axis]) * (state < 2)).ravel()
    normal = (np.hstack([-ones - (state == 2), axis]) * (state != 1)).ravel()
    M = sp.diags_array([-1, -0.5, 0.3, 1.0, 1.0], offsets=[-7, -1, 0, 1, 7], shape=(n, n)).tocsr()
    M = M + 0.3 * sp.eye_array(n)
    q = -normal - M @ solution - solution**3
    result = vi.solve(
        lambda x: M @ x + x**3 + q,
        np.zeros(n),
        vi.sets.Product([(vi.sets.SecondOrderCone(), 3)] * 2000),
        lambda x: M + sp.diags_array(3 * x * x),
    )
    np.testing.assert_allclose(result.x, solution, atol=1e-6)
    assert result.backend == "interior"
    assert result.stats.factorisations <= 50


def test_fifty_by_fifty_psd_matrices():
    rng = np.random.default_rng(0)
    frame = np.linalg.qr(rng.normal(size=(50, 50)))[0]
    values = rng.uniform(0.2, 2, 50)
    solution, force = (frame * (values * (np.arange(50) % 2 == k)) @ frame.T for k in (0, 1))
    A, X = monotone_matrix(rng, 50), cp.Variable((50, 50), PSD=True)
    offset = force - A @ solution - solution @ A.T - solution**3
    result = vi.Problem({X: A @ X + X @ A.T + X**3 + offset}).solve()
    np.testing.assert_allclose(X.value, solution, atol=1e-6)
    assert result.backend == "interior"
    assert result.stats.factorisations <= 50


def test_a_large_ball_needs_no_dense_matrix():
    target = np.random.default_rng(0).normal(size=30_000)
    operator = vi.Affine(sp.eye_array(target.size), -target)
    result = vi.solve(operator, 0 * target, vi.sets.Ball(0, 2), dense_limit=1e7)
    np.testing.assert_allclose(result.x, 2 * target / np.linalg.norm(target), atol=1e-9)
