"""Solving again from the last face, and iterating on systems of PDEs. Only counts are asserted."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import neighbours
import problems
import vimodel as vi
from vimodel_backends.linalg.aggregation import fields
from vimodel_backends.linalg.banded import Band


@pytest.mark.parametrize("spread", [2.0, 300.0])  # with the first, the tail underflows
def test_time_steps_need_no_subproblem(spread):
    K = sp.diags_array(
        [-spread, 1.001 + 2 * spread, -spread], offsets=[-1, 0, 1], shape=(1500,) * 2
    )
    floor = np.maximum(1 - np.arange(1500) / 200, 0)
    v, last = cp.Variable(1500, value=floor), cp.Parameter(1500, value=floor)
    problem, solves = vi.Problem({v: K @ v - last}, [v >= floor]), []
    for _ in range(12):
        result = problem.solve()
        assert problems.box_residual(result.x, K @ result.x - last.value, floor) < 1e-10
        solves.append(result.subproblem_solves)
        last.value = result.x
    assert not any(solves[3:])
    last.value = 0.9 * last.value
    assert problem.solve(backend="interior").subproblem_solves > 0


@pytest.mark.parametrize("seed", range(6))
def test_the_short_path_agrees_with_a_cold_solve_and_bounds_its_error(seed):
    rng = np.random.default_rng(seed)
    skew, units = rng.normal(size=(8, 8)), 10.0 ** rng.integers(-3, 4, 8)
    M = units[:, None] * (np.eye(8) + skew - skew.T) * units
    x, q = cp.Variable(8), cp.Parameter(8)
    problem = vi.Problem({x: M @ x + q}, [x >= 0])
    for _ in range(15):
        true = rng.integers(0, 3, 8) * rng.uniform(1, 2) / units
        q.value = (true == 0) * rng.integers(0, 2, 8) * units - M @ true
        result = problem.solve()
        assert (np.abs(result.x - true) <= 10 * result.error() + 1e-14 / units).all()


def test_a_band_with_frozen_unknowns():
    rng = np.random.default_rng(0)
    matrix = sp.diags_array(
        rng.normal(size=(4, 30)), offsets=[-2, -1, 0, 1], shape=(30, 30)
    ).tocsr()
    free, rhs = rng.random(30) < 0.7, rng.normal(size=30)
    found = Band(matrix).factor(np.where(free, 0.5, np.inf))(rhs)
    assert (matrix @ found + 0.5 * found)[free] == pytest.approx(rhs[free]) and not found[
        ~free
    ].any()


@pytest.mark.parametrize("alternating", [True, False])
def test_elastic_contact_is_not_factorised(alternating, capfd):
    K, q, upper = neighbours.elastic_cube(13)
    order = np.arange(q.size).reshape(3, -1).T.ravel() if alternating else np.arange(q.size)
    K, q, upper = K[order][:, order], q[order], upper[order]
    assert len(fields(K, np.ones(q.size))) == 3
    result = vi.solve(vi.Affine(K, q), 0 * q, vi.sets.Box(None, upper))
    assert problems.box_residual(result.x, K @ result.x + q, -np.inf, upper) < 1e-11
    assert (result.x == upper).any() and capfd.readouterr() == ("", "")
    assert result.stats.factorisations == 0 and result.stats.inner_iterations < 1500
