"""Every kind of re-solve takes Newton steps from the last face, and gives up early."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi
from vimodel.modeling.solving import equilibrium

M = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]])
SETS = {
    "bounds": lambda x: [x >= 0],
    "cone": lambda x: [cp.norm(x[1:]) <= x[0] / 2],
    "matrix": lambda x: [cp.bmat([[1 + x[0], x[1]], [x[1], x[2]]]) >> 0],
    "exponential": lambda x: [cp.ExpCone(x[0], x[1], x[2])],
    "curved": lambda x: [cp.sum_squares(x) <= 1],
}


def project(kind, point):
    y = cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum_squares(y - point)), SETS[kind](y)).solve(cp.CLARABEL)
    return y.value


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}])
@pytest.mark.parametrize("kind", SETS)
def test_new_slopes_of_a_nonlinear_operator_need_no_subproblem(kind, options):
    x, slope = cp.Variable(3), cp.Parameter(value=1.0)
    push = np.array([-3.0, -4, 2])
    problem = vi.Problem({x: slope * M @ x + x**3 / 10 + push}, SETS[kind](x))
    problem.solve(**options)
    for slope.value in (1.05, 1.1):
        result = problem.solve(**options)
        z = result.x
        assert result.success and result.subproblem_solves == 0
        force = slope.value * M @ z + z**3 / 10 + push
        np.testing.assert_allclose(project(kind, z - force), z, atol=2e-4)


def test_a_shifted_start_keeps_the_short_path():
    x, q = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[-2, 3, -4])
    problem = vi.Problem({x: M @ x + q})
    x.value = np.roll(problem.solve().x, 1)
    result = problem.solve()
    np.testing.assert_allclose(result.x, [1, 0, 2])
    assert result.subproblem_solves == 0


def test_a_new_start_still_picks_another_answer():
    x = cp.Variable(bounds=[-1, 1])
    problem = vi.Problem({x: -x})
    for x.value in (1.0, -1.0, 1.0):
        start = x.value
        assert problem.solve().x == start


def test_private_equations_are_factorised_once():
    start, states = cp.Parameter(value=1.0), [cp.Variable() for _ in "ab"]
    pushes = [cp.Variable() for _ in states]
    players = [
        vi.Player([u, x], x**2 + u**2, [x == start + sum(pushes)])
        for u, x in zip(pushes, states, strict=True)
    ]
    game = vi.Game(players)
    game.solve(), game.solve()
    start.value = 6.0
    result = game.solve()
    assert result[pushes[0]] == pytest.approx(-2)
    assert result.subproblem_solves == result.stats.factorisations == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_warm_solve_is_never_much_dearer_than_a_cold_one(seed):
    """Far jumps over many rows make block pivots cycle."""
    rng = np.random.default_rng(seed)
    G, targets = rng.normal(size=(40, 8)), 5 * rng.normal(size=(2, 8))

    def factorisations(values):
        x, target = cp.Variable(8, bounds=[-1, 1]), cp.Parameter(8)
        problem = vi.Problem({x: x - target}, [G @ x <= 1])
        return [problem.solve() for target.value in values][-1].stats.factorisations

    assert factorisations(targets) <= 2 * factorisations(targets[1:]) + 3


def test_a_convex_game_is_not_examined_again(monkeypatch):
    x, y, cost = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    game = vi.Game([vi.Player(x, cp.exp(x) + x * y - cost * x), vi.Player(y, cp.square(y - x))])
    game.solve()
    monkeypatch.setattr(equilibrium, "OwnHessians", None)
    cost.value = np.e + 1
    np.testing.assert_allclose(game.solve().x, [1, 1])


def test_a_small_dense_problem_builds_no_sparse_matrix(monkeypatch):
    def solved(scales):
        F = vi.Affine(scales[:, None] * M * scales, scales * [-2, 3, -4])
        return scales * vi.solve(F, np.zeros(3), vi.sets.Orthant()).x

    solved(np.ones(3))  # problems of one size share their empty rows
    monkeypatch.setattr(sp._base._spbase, "__init__", None)
    np.testing.assert_allclose(solved(np.array([1e-4, 1, 1e5])), [1, 0, 2])
