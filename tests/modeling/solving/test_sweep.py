import contextlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


@contextlib.contextmanager
def dask_executor():
    from distributed import Client

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", worker_dashboard_address="127.0.0.1:0", **settings) as client:
        yield client.get_executor()


EXECUTORS = {
    "in process": contextlib.nullcontext,
    "threads": lambda: ThreadPoolExecutor(3),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_executor,
}


def market():
    price, x = cp.Parameter(name="price", value=7.0), cp.Variable(2, nonneg=True)
    cap, floor = cp.norm1(x) <= 4, cp.sum(x) >= price - 10
    return vi.Problem({x: x - price}, [cap, floor]), price, x, cap


@pytest.mark.parametrize("name", EXECUTORS)
def test_results_keep_their_order_and_survive_failures(name):
    problem, price, x, cap = market()
    with EXECUTORS[name]() as executor, pytest.warns(vi.ConvergenceWarning, match="2 of 5"):
        results = problem.sweep({price: [1, 20, 3, np.nan, 1.5]}, executor=executor)
    statuses = ["solved", "infeasible", "solved", "stalled", "solved"]
    assert [result.status for result in results] == statuses
    assert "price" in results[3].message
    np.testing.assert_allclose(
        [r[x] for r in results[::2]], [[1, 1], [2, 2], [1.5, 1.5]], atol=1e-7
    )
    np.testing.assert_allclose([r[cap] for r in results[::2]], [0, 1, 0], atol=1e-7)
    assert (price.value, x.value, cap.dual_value) == (7, None, None)


def test_scenarios_in_process_start_warm():
    problem, price, _, _ = market()
    first, *later = problem.sweep({price: np.linspace(3, 4, 5)})
    assert all(result.subproblem_solves <= 2 < first.subproblem_solves for result in later)


def test_a_game_sweeps_several_parameters_together():
    a, b, x, y = cp.Parameter(), cp.Parameter(2), cp.Variable(), cp.Variable(2)
    game = vi.Game([vi.Player(x, (x - a) ** 2), vi.Player(y, cp.sum_squares(y - x * b))])
    with ThreadPoolExecutor(2) as pool:
        results = game.sweep({a: [1, 2], b: [[1, 2], [3, 4]]}, pool)
    np.testing.assert_allclose([result[y] for result in results], [[1, 2], [6, 8]], atol=1e-7)
    with pytest.raises(vi.ModelError, match="equally long"):
        game.sweep({a: [1, 2], b: [[1, 2]]})
    with pytest.raises(vi.ModelError, match="not a parameter of this problem"):
        game.sweep({cp.Parameter(): [1]})


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(capsys, monkeypatch, terminal):
    problem, price, _, _ = market()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    problem.sweep({price: [1, 2]})
    assert ("2/2" in capsys.readouterr().err) == terminal
