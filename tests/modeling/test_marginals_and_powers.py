import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


@pytest.mark.parametrize("backend", ["interior", "clarabel", "tseng"])
def test_marginals_are_the_forces_that_bounds_hold(backend):
    F = vi.Affine(np.eye(4), [3, -1, -2, -9])
    over = vi.sets.Polyhedron(A_eq=[[1, 1, 1, 1]], b_eq=[4], lower=0, upper=2)
    result = vi.solve(F, np.zeros((2, 2)), over, backend=backend)
    np.testing.assert_allclose(result.marginal(), [[3.5, 0], [0, -6.5]], atol=1e-7)
    on_a_simplex = vi.solve(F, np.zeros(4), vi.sets.Simplex(9), backend=backend)
    np.testing.assert_allclose(on_a_simplex.marginal(), [4, 0, 0, 0], atol=1e-7)
    in_a_ball = vi.solve(F, np.zeros(4), vi.sets.Ball(), backend=backend)
    assert not in_a_ball.marginal().any()


def test_marginals_by_variable_survive_sweeps_and_copies():
    x, y, cost = cp.Variable((2, 1)), cp.Variable(bounds=[None, 1]), cp.Parameter(value=3.0)
    F = {x: x + cost * np.array([[1], [-1]]), y: y - 5}
    problem = vi.Problem(F, [x >= 0, cp.sum(x) + y <= 2])
    with ThreadPoolExecutor(1) as pool:
        swept = problem.sweep({cost: [3.0]}, pool) + problem.sweep({cost: [3.0]})
    result = problem.solve()
    for each in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result)), *swept):
        np.testing.assert_allclose(each.marginal(x), [[5], [0]], atol=1e-8)
        assert each.marginal(y) == pytest.approx(-2)
        assert each.marginal() == pytest.approx([5, 0, -2])
    with pytest.raises(KeyError, match="not a variable"):
        result.marginal(cost)


def test_power_takes_any_exponent():
    x, y = cp.Variable((2, 2), value=np.ones((2, 2))), cp.Variable(value=1.0)
    p, fixed = cp.Parameter(2, value=[0.5, 3.0]), np.array([[0.0, 1.0], [2.5, -1.0]])

    def F(x, y, p, power):
        return power(x, p) + x + power(x, fixed) + power(x + 1, y) - 9, power(2, y) + power(
            y, y
        ) - 4

    problem = vi.Problem(dict(zip((x, y), F(x, y, p, vi.power), strict=True)))
    for p.value in ([0.5, 3.0], [2.0, 1.0]):
        assert problem.solve().subproblem_solves <= 12
        np.testing.assert_allclose(np.append(*F(x.value, y.value, p.value, np.power)), 0, atol=1e-7)
    np.testing.assert_allclose(vi.power(x, p).value, x.value**p.value)
    np.testing.assert_array_equal(vi.power([2, 3], [-1, 2]), [0.5, 9])
    with pytest.raises(vi.ModelError, match="do not broadcast"):
        vi.power(x, np.ones(3))


def test_power_in_costs_and_constraints():
    x, p = cp.Variable(3), np.array([1.5, 2.0, 3.0])
    vi.Problem({x: np.array([1, 4, -12])}, penalty=cp.sum(vi.power(x, p))).solve()
    assert x.value == pytest.approx([0, -2, 2], abs=1e-6)
    vi.Problem({x: -1}, [vi.power(x, p) <= 8]).solve()
    assert x.value == pytest.approx(8 ** (1 / p))
    shares = cp.Parameter(3, value=[0.5, 0.25, 0.75])
    vi.Game([vi.Player(x, cp.Maximize(cp.sum(vi.power(x, shares) - x)))]).solve()
    assert x.value == pytest.approx(shares.value ** (1 / (1 - shares.value)))
