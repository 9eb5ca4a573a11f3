"""Results pickled by each release open and work.

Format 1 was written by commit 8907657. ``problem`` and ``polyhedron`` project (2, 1.5) on
x[0] + x[1] <= 1, and ``ergodic`` solves arctan(x) = 0 from 5 with L = 0.65 and tol=1e-6.
"""

import copy
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import vimodel as vi

FOLDER = Path(__file__).with_name("pickles")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["problem", "polyhedron", "ergodic"])
def test_a_stored_result_prints_plots_and_is_stored_again(name):
    result = load(name)
    assert isinstance(result, vi.Result)
    assert result.success and result.status is vi.Status.SOLVED
    assert result.message in repr(result) and "solved" in result._repr_html_()
    assert result.stats.factorisations > 0
    table = pd.DataFrame(result.history)
    assert table.kind[0] == "start" and table.iteration.max() == result.subproblem_solves
    assert result.plot().lines[0].get_ydata()[0] == table.residual[0]
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(again) == repr(result)


def test_a_stored_model_keeps_its_values_and_duals():
    result = load("problem")
    variable, constraint = SimpleNamespace(id=1), SimpleNamespace(id=5)  # CVXPY's ids at the time
    np.testing.assert_allclose([result.x, result[variable]], [[0.75, 0.25]] * 2)
    assert result[constraint] == pytest.approx(1.25)
    assert "x: [0.75 0.25]" in repr(result)


def test_stored_multipliers_and_iterates():
    result = load("polyhedron")
    np.testing.assert_allclose(result.multipliers, [1.25])
    path = vi.plot.field(lambda x: x - [2, 1.5], result=result).lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [[0, 0], [0.75, 0.25]])


def test_a_stored_ergodic_certificate():
    ergodic = load("ergodic").ergodic
    assert isinstance(ergodic, vi.methods.Ergodic) and ergodic.large_steps == 42
    stored = [*ergodic.y, *ergodic.v, ergodic.epsilon, ergodic.weight]
    np.testing.assert_allclose(stored, [0.01191262, 0.00692748, 0.01177958, 3333.8515], rtol=1e-6)
