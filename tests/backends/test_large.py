"""The choice between iterating and factorising, and both sparse factorisations."""

import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import problems
import vimodel as vi
from vimodel_backends.linalg import supernodal

pytest.importorskip("pyamg")


@pytest.mark.parametrize(("side", "dimensions"), [(20, 3), (200, 2)])
@pytest.mark.parametrize("uneven", [False, True])
def test_an_obstacle_problem_needs_no_factorisation(side, dimensions, uneven):
    M, q, lower = problems.obstacle(side, dimensions)
    units = np.where(uneven & (np.arange(q.size) % 3 == 0), 1e6, 1.0)
    F = vi.Affine(M / units / units[:, None], q / units)
    result = vi.solve(F, 0 * q, vi.sets.Box(lower * units))
    x = result.x / units
    assert problems.box_residual(x, M @ x + q, lower) < 1e-8
    assert result.stats.factorisations == 0 and result.stats.inner_iterations < 1000


def test_a_few_multipliers_and_long_sums_are_set_apart(capsys):
    M, q, lower = problems.obstacle(20, 3)
    u = cp.Variable(q.size)
    volume = cp.sum(u) == 100
    problem = vi.Problem({u: M @ u + q + u**3 + cp.sum(u) / 1e4}, [u >= lower, volume])
    assert "iterative" in problem.explain() and "predicted" in problem.explain()
    assert problem.solve(verbose=True).stats.factorisations == 0
    assert "multigrid hierarchy" in capsys.readouterr().out
    force = M @ u.value + q + u.value**3 + 0.01 + volume.dual_value
    assert problems.box_residual(u.value, force, lower) < 1e-7
    assert "sparse LU, since" in vi.Problem({u: M @ u + q}, [u[1:] <= u[:-1]]).explain()


@pytest.mark.parametrize(("solver", "iterates"), [("auto", True), ("lu", False)])
def test_linear_iterates_unless_an_lu_is_named(solver, iterates):
    M, q, _ = problems.obstacle(16, 3)

    def jac(u):
        return M + sp.diags_array(3 * u**2)

    result = vi.solve(
        lambda u: M @ u + u**3 - 9 * q, 0 * q, None, jac, backend=vi.backends.Linear(solver)
    )
    assert np.abs(M @ result.x + result.x**3 - 9 * q).max() < 1e-9
    assert (result.stats.factorisations == 0) == iterates


def test_an_exact_solve_survives_a_round_without_progress():
    M = problems.obstacle(150)[0]
    result = vi.solve(vi.Affine(M + M.T, -1.0), np.zeros(150**2))
    assert (M + M.T) @ result.x == pytest.approx(1) and result.stats.factorisations == 0


def test_without_multigrid_a_slow_iteration_gives_way_to_an_lu(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    M, q, lower = problems.obstacle(150)
    result = vi.solve(vi.Affine(M, q), 0 * q, vi.sets.Box(lower), verbose=True)
    assert "turning to LU" in capsys.readouterr().out and result.stats.factorisations > 0
    assert problems.box_residual(result.x, M @ result.x + q, lower) < 1e-8


@pytest.mark.parametrize("extra", ["absent", "installed", "broken"])
def test_the_supernodal_lu_is_optional(extra, capsys, monkeypatch):
    if extra == "absent":
        monkeypatch.setitem(sys.modules, "rslab", None)
    else:
        pytest.importorskip("rslab")
    if extra == "broken":
        monkeypatch.setattr(supernodal, "factor", lambda *_: lambda rhs: rhs)
    M, q, _ = problems.obstacle(25, 3)
    result = vi.solve(vi.Affine(M, q), 0 * q, backend=vi.backends.Linear("lu"), verbose=True)
    assert np.abs(M @ result.x + q).max() < 1e-10
    words = {"absent": "would speed", "installed": "Factorising with", "broken": "turning to SciPy"}
    log = capsys.readouterr().out
    assert words[extra] in log and ("would speed" in log) == (extra == "absent")
