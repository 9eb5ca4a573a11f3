"""The programs that the cvxpy backend poses, and the limits that it keeps."""

import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi
from planted import Planted, boundary_case, needs_ecos, unsolved
from vimodel.backends import Cvxpy, Structure, Subproblem
from vimodel_backends import conformance, cvxpy_internals
from vimodel_backends.convex import programs
from vimodel_backends.linalg.matrices import LowRank, to_dense
from vimodel_backends.region import Region


def posed(region, jacobian, multipliers=0, step_size=10.0):
    """The kind of program, its entries, and the natural residual of its step with no finish."""
    rng = np.random.default_rng(0)
    point, value = region.project(rng.normal(size=region.size)), rng.normal(size=region.size)
    subproblem = Subproblem(point, value, jacobian, 0 * point, point + 0.1, step_size, 0.15)
    program = programs.pose(subproblem, Structure(region, multipliers=multipliers), 2.0, 1e9)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cvxpy_internals.solve(program.problem, "CLARABEL", lambda: tight, {})
    data, z = program.problem.get_problem_data("CLARABEL")[0], point + 2 * program.step()
    residual = np.abs(z - region.project(z - subproblem.operator(z))).max()
    return program.kind, data["A"].nnz + data["P"].nnz, residual


@pytest.mark.parametrize("form", conformance.SKEWS)
@pytest.mark.parametrize("case", list(conformance._lifted_regions()), ids=lambda case: case[0])
def test_each_program_is_exact_by_itself(case, form):
    _, jacobian = conformance._symmetric_matrix(np.random.default_rng(1), form, 3)
    kind, _, residual = posed(case[1], jacobian, multipliers=3)
    assert kind == ("gap" if form == "nearly symmetric" else "QP") and residual < 1e-4


@pytest.mark.parametrize("skew", [0, 1e-13, 1e-9, 1.0])
@pytest.mark.parametrize("form", [np.array, sp.csr_array, "low-rank"])
def test_no_skew_part_is_dropped(skew, form):
    matrix, box = np.array([[2, 1 + skew], [1 - skew, 2]]), Region(np.zeros(2), np.ones(2))
    parts = map(sp.csr_array, (np.zeros((2, 2)), np.eye(2), matrix))
    kind, _, residual = posed(box, LowRank(*parts) if form == "low-rank" else form(matrix))
    assert kind == ("gap" if skew else "QP") and residual < 1e-5


@pytest.mark.parametrize("kind", ["sum", "two sums", "market", "softmax"])
def test_a_long_sum_is_never_multiplied_out(kind):
    n, rng = 1500, np.random.default_rng(0)
    ones, shares = np.ones((1, n)), rng.dirichlet(np.ones(n))[None]
    halves = np.kron(np.eye(2), ones[:, ::2])
    diagonal, left, right = {
        "sum": (0 * ones, ones, ones / n),
        "two sums": (0 * ones, halves, np.array([[1, 1], [-0.5, 1]]) @ halves / n),
        "market": (ones, 1 + rng.random((1, n)) / 50, ones / n),
        "softmax": (shares, shares, -shares),
    }[kind]
    jacobian = LowRank(
        sp.diags_array(diagonal[0], format="csr"), *map(sp.csr_array, (left.T, right))
    )
    _, entries, residual = posed(Region(np.zeros(n), np.ones(n)), jacobian)
    assert entries < 30 * n and residual < 1e-4
    assert np.count_nonzero(to_dense(jacobian)) == n * n


def test_a_large_changing_jacobian():
    solution = np.maximum(np.random.default_rng(0).normal(size=90), 0)
    result = Planted(solution, -1.0 * (solution == 0)).solve(vi.sets.Orthant(), backend="clarabel")
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_a_first_order_solver_starts_from_its_last_duals(solver):
    rng, memory, counts = np.random.default_rng(0), {}, []
    A, cost = rng.random((40, 60)), rng.random(60)
    settings = {"eps_abs": 1e-6, "eps_rel": 1e-6}
    point = np.zeros(60)
    for unit in (1.0, 0.5):  # the second is the step from the first one's answer, in other units
        step = cp.Variable(60)
        rows = [A @ (point / unit + step) >= 1 / unit, point / unit + step >= 0]
        objective = cp.Minimize((cost + point) / unit @ step + cp.quad_form(step, np.eye(60)) / 2)
        problem = cp.Problem(objective, rows)
        cvxpy_internals.solve(problem, solver, lambda: settings, memory, unit)
        point = point + unit * step.value
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] <= 25 < counts[0]


@pytest.mark.parametrize("name", ["clarabel", "osqp", "scs", "highs"])
def test_the_time_left_reaches_the_solver(name, monkeypatch):
    seen, solve = [], cvxpy_internals.solve
    monkeypatch.setattr(cvxpy_internals, "solve", lambda *a: seen.append(a[2]()) or solve(*a))
    planted, over, _ = boundary_case("box")
    result = planted.solve(over, backend=name, time_limit=500)
    assert result.backend == name
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-6)
    assert all(400 < given.get("time_limit", given.get("time_limit_secs")) < 500 for given in seen)


@needs_ecos
def test_a_solver_without_a_clock_begins_no_solve_that_cannot_fit(monkeypatch):
    clock, solve = [0.0], cvxpy_internals.solve

    def slow(*arguments):
        solve(*arguments)
        clock[0] += 4

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(cvxpy_internals, "solve", slow)
    planted, over, _ = boundary_case("box")
    unsolved("time_limit", planted.solve, over, backend="ecos", time_limit=10)
    assert clock[0] == 8


def test_a_failing_inner_solver_is_reported_and_not_replaced(monkeypatch):
    def fail(*_):
        raise cp.SolverError("broken")

    monkeypatch.setattr(cvxpy_internals, "solve", fail)
    planted, over, _ = boundary_case("box")
    result = unsolved("stalled", planted.solve, over, backend=Cvxpy("SCS"))
    assert "SCS gave no point (broken)" in result.message
    assert result.stats.factorisations == 0
