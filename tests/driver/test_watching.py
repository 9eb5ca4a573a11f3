"""One budget and one log, which watching does not change."""

import cvxpy as cp
import numpy as np
import pytest

import classics
import vimodel as vi

WATCHERS = [{"verbose": True}, {"callback": lambda now: None}]


def presolved(**options):
    x, total = cp.Variable(6, nonneg=True), cp.Variable()
    rows = [total == cp.sum(x), x[0] + x[1] == 3, 2 * x[0] + 2 * x[1] == 6, x[5] == 1]
    problem = vi.Problem({x: cp.exp(x) - np.arange(6), total: total - 4}, rows)
    assert "Presolve" in problem.explain()
    return problem.solve(**options)


def solved_again(**options):
    x, q = cp.Variable(4, nonneg=True), cp.Parameter(4, value=[-2, 1, -1, 3])
    problem = vi.Problem({x: (2 * np.eye(4) - np.eye(4, k=1)) @ x + q})
    problem.solve(**options)
    q.value = q.value + 0.01
    return problem.solve(**options)


def globalised(**options):
    return classics.billups().solve(np.zeros(1), **options)


def with_cones_for_atoms(**options):
    x = cp.Variable(2)
    penalty = 2 * cp.sum(x) - cp.geo_mean(x)
    return vi.Problem({x: x - np.array([0.3, 0.2])}, penalty=penalty).solve(**options)


def work(result):
    rows = [(row.iteration, row.residual, row.kind) for row in result.history]
    return rows, result.stats.factorisations, result.stats.operator_evaluations, result.x.tolist()


@pytest.mark.parametrize("watcher", WATCHERS)
@pytest.mark.parametrize("solve", [presolved, solved_again, globalised, with_cones_for_atoms])
def test_watching_changes_nothing(solve, watcher):
    assert work(solve(**watcher)) == work(solve())


def test_a_callback_sees_the_whole_model_during_presolve():
    seen = []
    result = presolved(callback=seen.append)
    assert len(seen) == result.subproblem_solves > 0
    for now in seen:
        assert now.x.shape == (7,) and now.x[5] == 1
    assert seen[-1].x == pytest.approx(result.x, abs=1e-5)


def test_the_runs_of_one_solve_share_a_count_and_a_log(capsys):
    seen = []
    result = with_cones_for_atoms(verbose=True, callback=seen.append)
    log = capsys.readouterr().out
    assert "trying cones" in log and log.count("Status:") == 1
    assert [now.iteration for now in seen] == sorted({now.iteration for now in seen})
    assert seen[-1].iteration == result.subproblem_solves
    with pytest.warns(vi.ConvergenceWarning, match="max_iter=12"):
        assert with_cones_for_atoms(max_iter=12).subproblem_solves == 12


def test_the_log_says_what_is_tried_next_and_why(capsys):
    globalised(verbose=True)
    assert "F is not monotone: trying damped Newton" in capsys.readouterr().out
    solved_again(verbose=True)
    assert "Solving again" in capsys.readouterr().out
