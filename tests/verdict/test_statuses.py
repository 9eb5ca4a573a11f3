import time

import numpy as np
import pytest

import vimodel as vi
from planted import boundary_case, monotone_matrix, unsolved
from problems import Cubic
from vimodel import sets

IDENTITY = vi.Affine(np.eye(2))


@pytest.mark.parametrize("backend", ["interior", "tseng", "cvxpy"])
def test_infeasible_names_the_constraints(backend):
    over = sets.Polyhedron([[1, -1], [1, 1]], [5, -1], lower=0)
    result = unsolved("infeasible", vi.solve, np.exp, [0, 0], over, backend=backend)
    assert "row 1 of A_ub" in result.message and "x[0] >= 0" in result.message
    assert "row 0" not in result.message


@pytest.mark.parametrize(
    ("over", "culprit"),
    [
        (sets.Polyhedron(A_eq=[[1, 1], [2, 2]], b_eq=[1, 2.0001]), "row 1 of A_eq"),
        (sets.Polyhedron([[0, 0]], [-1]), "row 0 of A_ub"),
        (sets.Polyhedron([[1, 0]], [-1], lower=0), "row 0 of A_ub"),
        (sets.Inequalities(lambda x: [x @ x - 1, 3 - x.sum()]), "g(x)[1]"),
    ],
)
def test_infeasible_sets(over, culprit):
    assert culprit in unsolved("infeasible", vi.solve, IDENTITY, [0, 0], over).message


@pytest.mark.parametrize(
    ("F", "over"),
    [
        (vi.Affine(np.zeros((2, 2)), [-1, 1]), sets.Orthant()),
        (vi.Affine([[1, 1], [1, 1]], [-1, 1]), None),
        (vi.Affine([[1, -1], [-1, 1]], [-1, 0]), sets.Polyhedron([[-1, -2]], [0])),
        (vi.Affine(np.zeros((2, 2)), [-1, 0]), sets.SecondOrderCone()),
        (lambda x: x.sum() + np.array([-1, 1]), None),
        (lambda x: np.arctan(x) - 2, sets.Orthant()),
    ],
)
def test_no_solution(F, over):
    assert "x[0]" in unsolved("no_solution", vi.solve, F, [0, 0], over).message


@pytest.mark.parametrize("F", [np.exp, lambda x: -1 / (1 + x * x) ** 0.5])
def test_a_solution_at_infinity_is_not_called_solved(F):
    with pytest.warns(vi.ConvergenceWarning):
        assert not vi.solve(F, [1.0]).success


def test_a_distant_solution_is_found():
    result = vi.solve(vi.Affine(np.diag([1, 1e-13]), [1, -1]), [0, 0], sets.Orthant())
    np.testing.assert_allclose(result.x, [0, 1e13], rtol=1e-7)


def test_not_monotone():
    result = unsolved("not_monotone", vi.solve, lambda x: np.cos(x) + 2, [1.0])
    assert "x[0]" in result.message


def test_a_locally_monotone_problem_is_solved():
    assert vi.solve(np.sin, [0.5]).x == pytest.approx(0, abs=1e-9)


def test_a_jump_stalls():
    result = unsolved("stalled", vi.solve, lambda x: x + np.where(x > 0, 1, -1), [3.0])
    assert "x[0]" in result.message


def test_a_wall_of_nans_is_named():
    result = unsolved("stalled", vi.solve, lambda x: np.where(x > 1, np.nan, x - [0, 2]), [0, 0])
    assert "x[1]" in result.message and "nan" in result.message


@pytest.mark.parametrize("spoil", [np.negative, lambda J: 1e12 * J])
def test_a_wrong_jacobian_is_pointed_out(spoil):
    planted, over, _ = boundary_case("all of Rⁿ")
    with pytest.warns(vi.ConvergenceWarning, match="Jacobian looks wrong"):
        vi.solve(planted.F, np.zeros(8), over, lambda x: spoil(planted.jac(x)), max_iter=50)


@pytest.mark.parametrize(
    "false", [lambda x: x / 2, lambda x: x / max(1, np.linalg.norm([1, 5] * x)), np.sign]
)
def test_a_false_projection_is_pointed_out(false):
    result = unsolved("stalled", vi.solve, lambda x: x - [3, 0.4], [0, 0], sets.Projection(false))
    assert "not the Euclidean projection" in result.message


def test_iteration_limit_keeps_the_best_point():
    planted, over, _ = boundary_case("box")
    result = unsolved("iteration_limit", planted.solve, over, max_iter=3)
    assert result.subproblem_solves == 3
    assert "max_iter" in result.message
    assert np.abs(result.x - planted.solution).max() < 0.5
    assert ((result.x >= 0) & (result.x <= 1)).all()


def test_the_time_limit_binds_inside_a_subproblem(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow_projection(x):
        clock[0] += 1
        return np.maximum(x, 0)

    operator = vi.Affine([[1, -1], [-1, 1]], [-1, 0])
    over = sets.Projection(slow_projection)
    result = unsolved("time_limit", vi.solve, operator, [0, 0], over, time_limit=100)
    assert result.subproblem_solves <= 1
    assert clock[0] < 150


def test_ctrl_c_keeps_the_best_point():
    cubic, calls = Cubic(10), []

    def jac(z):
        calls.append(z)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return cubic.jacobian(z)

    result = unsolved("interrupted", vi.solve, cubic.operator, cubic.start, jac=jac, tol=1e-30)
    assert result.residual == pytest.approx(np.linalg.norm(cubic.operator(result.x)))
    assert result.residual < 1e-2 * np.linalg.norm(cubic.operator(cubic.start))


def test_a_callback_sees_each_iteration_and_can_stop_the_run():
    planted, over, _ = boundary_case("box")
    seen = []
    result = planted.solve(over, callback=seen.append)
    assert [now.iteration for now in seen] == list(range(1, result.subproblem_solves + 1))
    assert [now.residual for now in seen] == [row.residual for row in result.history[1:]]
    np.testing.assert_allclose(seen[-1].x, result.x, atol=1e-7)
    stopped = unsolved("interrupted", planted.solve, over, callback=lambda now: now.iteration == 2)
    assert stopped.subproblem_solves == 2


@pytest.mark.parametrize("tol", [1e-2, 1e-11])
@pytest.mark.parametrize("backend", ["interior", "tseng"])
def test_tol_bounds_the_papers_residual(tol, backend):
    planted, over, _ = boundary_case("box")
    result = planted.solve(over, tol=tol, backend=backend)
    value = planted.F(result.x)
    blocked = np.where(value > 0, result.x == 0, result.x == 1)
    assert np.linalg.norm(value[~blocked]) == pytest.approx(result.residual, abs=1e-15)
    assert result.residual <= tol


def test_verbose_prints_a_table_and_the_default_prints_nothing(capsys):
    planted, over, _ = boundary_case("box")
    result = planted.solve(over)
    assert capsys.readouterr().out == ""
    planted.solve(over, verbose=True)
    text = capsys.readouterr().out
    assert "residual" in text and "Status: solved" in text
    assert text.count("barrier") + text.count("finish") == result.subproblem_solves
    assert "solved" in repr(result) and len(repr(result)) < 400


def test_finite_differences_are_counted_and_obey_the_time_limit(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def F(x):
        clock[0] += 1
        return np.exp(x) - 2

    assert vi.solve(F, np.zeros(50)).stats.operator_evaluations == clock[0]
    result = unsolved("time_limit", vi.solve, F, np.zeros(500), time_limit=20)
    assert result.stats.operator_evaluations <= 21


@pytest.mark.parametrize("seed", range(3))
def test_a_slight_contradiction_among_many_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(90, 60)) * (rng.random((90, 60)) < 0.1)
    b = A @ rng.random(60)
    over = sets.Polyhedron(np.vstack([A, -A.sum(axis=0)]), np.append(b, -b.sum() - 1e-3), lower=0)
    assert "row 90" in unsolved("infeasible", vi.solve, np.sinh, np.zeros(60), over).message


def test_a_ray_in_general_position_of_a_plain_function():
    rng = np.random.default_rng(0)
    ray = rng.random(6)
    across = np.eye(6) - np.outer(ray, ray) / (ray @ ray)
    M = across @ monotone_matrix(rng, 6) @ across
    unsolved(
        "no_solution", vi.solve, lambda x: M @ x - ray, np.zeros(6), sets.Orthant(), lambda x: M
    )


def test_a_tolerance_below_rounding_is_named():
    planted, over, _ = boundary_case("polyhedron")
    assert "Raise tol" in unsolved("stalled", planted.solve, over, tol=1e-30).message


def test_a_right_jacobian_is_not_blamed_where_f_has_levelled_off():
    table = np.column_stack([np.ones(20), np.linspace(20, 70, 20), np.arange(20) < 3])
    events = (np.arange(20) % 3) * (1 - table[:, 2])
    result = unsolved(
        "iteration_limit",
        vi.solve,
        lambda w: table.T @ (np.exp(table @ w) - events),
        np.zeros(3),
        jac=lambda w: table.T * np.exp(table @ w) @ table,
        max_iter=100,
    )
    assert "Jacobian" not in result.message


def test_a_right_jacobian_with_a_pole_is_not_blamed():
    arguments = (
        lambda x: np.sqrt(x) - [1, -1],
        [0, 0],
        sets.Orthant(),
        lambda x: np.diag(0.5 / x**0.5),
    )
    assert "Jacobian" not in unsolved("iteration_limit", vi.solve, *arguments, max_iter=0).message
