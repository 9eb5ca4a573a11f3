import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import vimodel as vi
from planted import unsolved


def test_several_variables_constants_and_auxiliary_ones():
    x, Y, t, spare = cp.Variable(2), cp.Variable((2, 3)), cp.Variable(), cp.Variable()
    target = np.arange(6.0).reshape(2, 3)
    limit = t >= spare
    problem = vi.Problem({x: x - Y[:, 1], Y: Y - target, t: 2}, [limit, spare >= x[1]])
    result = problem.solve()
    np.testing.assert_allclose(x.value, [1, 2], atol=1e-7)
    np.testing.assert_allclose(result[Y], target, atol=1e-7)
    np.testing.assert_allclose([t.value, spare.value, result[limit]], 2, atol=1e-7)
    np.testing.assert_allclose(result.x, [1, 2, *range(6), 2], atol=1e-7)


def test_an_operator_means_what_numpy_computes():
    y = cp.Variable(2)
    vi.Problem({y: y**3 + np.array([8, -1])}).solve()
    np.testing.assert_allclose(y.value, [-2, 1], atol=1e-7)


def test_the_value_is_the_start():
    x = cp.Variable(value=-3.0)
    problem = vi.Problem({x: x**3 - x})
    assert problem.solve().x == pytest.approx(-1)
    x.value = 3.0
    assert problem.solve().x == pytest.approx(1)


@pytest.mark.parametrize("form", [None, np.array, sp.csc_array, aslinearoperator])
def test_python_functions_mix_with_expressions(form):
    X, y = cp.Variable((2, 2), symmetric=True), cp.Variable(nonneg=True)
    target = np.array([[1.0, 2], [2, 3]])
    jac = form and (lambda value: form(np.diag(np.exp(value).ravel())))
    operator = vi.Operator(lambda value: np.exp(value) - target, jac)
    vi.Problem({y: y - 1, X: operator}, [X[0, 0] + y <= 9]).solve()
    np.testing.assert_allclose(X.value, np.log(target), atol=1e-7)
    assert y.value == pytest.approx(1)


def test_explain_solves_nothing():
    x = cp.Variable(3, nonneg=True)
    text = vi.Problem({x: cp.exp(x)}, [cp.sum(x) == 1, cp.norm(x) <= 2]).explain()
    for part in (
        "3 unknowns",
        "bounds on 3",
        "1 for equalities",
        "Backend: interior",
        "not linear",
    ):
        assert part in text
    assert x.value is None


def test_five_thousand_terms_and_constraints():
    n = 5000
    x, target = cp.Variable(n), np.linspace(0, 2, n)
    total = 0
    for i in range(n):
        total = total + x[i]
    constraints = [x[i] + x[(i + 1) % n] / 1e9 <= 1 if i % 2 else x[i] <= 1 for i in range(n)]
    shift = np.minimum(target, 1).mean()
    vi.Problem({x: x + total / n - target - shift}, constraints).solve()
    np.testing.assert_allclose(x.value, np.minimum(target, 1), atol=1e-6)
    assert constraints[-1].dual_value == pytest.approx(1)


def test_a_large_sparse_constant_stays_sparse():
    n = 100_000
    x, M = (
        cp.Variable(n, nonneg=True),
        sp.diags_array([-1.0, 3, 1], offsets=[-1, 0, 1], shape=(n, n)),
    )
    solution = np.arange(n) % 2 / n
    q = (solution == 0) / n - M @ solution - solution.sum() / n
    vi.Problem({x: M @ x + cp.sum(x) / n + q}).solve(dense_limit=1e8)
    np.testing.assert_allclose(x.value, solution, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "culprit"),
    [
        (lambda x, y: vi.Problem({x: x[:2]}), r"shape \(2,\), but x has shape \(3,\)"),
        (lambda x, y: vi.Problem({x: x + y}), "uses y"),
        (lambda x, y: vi.Problem({x[0]: 1}), "whole CVXPY variables"),
        (lambda x, y: vi.Problem([x]), "dict"),
        (lambda x, y: vi.Problem({x: x + np.array([1, np.nan, 2])}), "NaN.*operator of x"),
        (lambda x, y: vi.Problem({x: x + np.inf}), "infinite.*operator of x"),
        (lambda x, y: vi.Problem({x: x}, [x <= np.nan]), r"NaN.*constraints\[0\]"),
        (lambda x, y: vi.Problem({x: x}, [x >= 0, cp.norm(x) >= 1]), r"constraints\[1\].*DCP"),
        (lambda x, y: vi.Problem({x: x}, [cp.FiniteSet(x, [0, 1])]), "convex"),
        (lambda x, y: vi.Problem({x: x}, [x]), r"constraints\[0\] must be"),
        (
            lambda x, y: vi.Problem({x: x}, [x <= cp.Variable(integer=True, name="k")]),
            "k is integer",
        ),
        (lambda x, y: vi.Problem({x: x}, penalty=-cp.norm1(x)), "not convex"),
        (lambda x, y: vi.Problem({x: x}, penalty=cp.abs(x)), "scalar"),
        (
            lambda x, y: vi.Problem({x: x - cp.Parameter(name="price")}).solve(),
            "price has no value",
        ),
        (lambda x, y: vi.Problem({x: x}).solve(solver="ECOS"), "Unknown option 'solver'"),
        (lambda x, y: vi.Problem({x: cp.log(-1 - x)}, [x >= 0]).solve(), r"x\[0\].* is nan"),
    ],
)
def test_malformed_models_name_the_culprit(build, culprit):
    with pytest.raises(vi.ModelError, match=culprit):
        build(cp.Variable(3, name="x"), cp.Variable(name="y"))


def test_contradictory_constraints_are_named():
    x = cp.Variable(2, name="x")
    constraints = [x[0] - x[1] <= 5, cp.sum(x) >= 3, cp.norm(x) <= 1]
    message = unsolved("infeasible", vi.Problem({x: x}, constraints).solve).message
    assert "constraints[1]" in message and "constraints[2]" in message
    assert "constraints[0]" not in message
    message = unsolved("infeasible", vi.Problem({x: x}, [x >= 1, x[1] <= 0]).solve).message
    assert "entry [1] of constraints[0]" in message and "constraints[1]" in message


def test_l1_logistic_regression_matches_cvxpy():
    rng, w = np.random.default_rng(0), cp.Variable(15)
    X = rng.normal(size=(80, 15))
    signed = np.sign(X[:, :3].sum(axis=1) + rng.normal(size=80))[:, None] * X
    loss, penalty = cp.sum(cp.logistic(-signed @ w)), 4 * cp.norm1(w)
    cp.Problem(cp.Minimize(loss + penalty)).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    expected = w.value
    gradient = -signed.T @ (1 / (1 + cp.exp(signed @ w)))
    for operator, term in ((gradient, penalty), (0, loss + penalty)):
        w.value = None
        assert vi.Problem({w: operator}, penalty=term).solve().backend == "interior"
        np.testing.assert_allclose(w.value, expected, atol=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        cp.norm,
        cp.max,
        cp.tv,
        cp.sum_squares,
        lambda x: cp.sum(cp.huber(x) + cp.pos(x)),
        lambda x: -cp.sum(cp.log(x)),
        lambda x: cp.sum(x**3),
        lambda x: -cp.sum(cp.entr(x)) + 2 * cp.norm_inf(x),
    ],
)
def test_a_penalty_gives_cvxpys_proximal_point(penalty):
    x, target = cp.Variable(4), np.array([3.0, -1, 0.2, 2])
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2 + penalty(x))).solve("CLARABEL")
    expected, x.value = x.value, None
    vi.Problem({x: x - target}, penalty=penalty(x)).solve()
    np.testing.assert_allclose(x.value, expected, atol=2e-4)


def parametric(slope, price, cap, radius):
    x = cp.Variable(3, bounds=[0, cap])
    constraints = [slope * x[0] + x[1] <= price, cp.sum_squares(x) * radius * radius <= 9]
    operator = slope * x + np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]) @ x - cp.exp(price)
    return vi.Problem({x: operator}, constraints, penalty=slope * cp.norm1(x - 1))


def test_parameters_give_what_constants_give():
    parameters = [cp.Parameter(nonneg=True) for _ in range(4)]
    problem = parametric(*parameters)
    for values in ([1, 2, 5, 1], [1, 2.1, 5, 1], [3, 2.1, 1, 1], [3, 2, 1, 4], [0.5, 0, 9, 0.1]):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        np.testing.assert_allclose(problem.solve().x, parametric(*values).solve().x, atol=1e-6)


def test_solving_again_reuses_the_model_and_the_answer(monkeypatch):
    from vimodel_backends.linalg import sparse

    rng, x, price = np.random.default_rng(0), cp.Variable(300, nonneg=True), cp.Parameter(value=1.0)
    problem = vi.Problem({x: x - price * rng.normal(size=300)}, [cp.sum(x) <= 20 * price])
    cold, compiled = problem.solve(), problem._compiled
    monkeypatch.setattr(sparse, "_minimum_degree", None)
    price.value = 1.01
    warm = problem.solve()
    np.testing.assert_allclose(warm.x, 1.01 * cold.x, atol=1e-8)
    assert warm.stats.factorisations <= 2 < cold.stats.factorisations
    assert problem._compiled is compiled
    assert problem.solve().subproblem_solves <= 1


def test_a_solved_problem_and_its_result_can_be_pickled():
    x = cp.Variable(2)
    problem = vi.Problem({x: cp.exp(x) - 2}, [x[0] <= 0])
    result = pickle.loads(pickle.dumps(problem.solve()))
    np.testing.assert_allclose(result[x], [0, np.log(2)], atol=1e-7)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(problem)).solve().x, result.x, atol=1e-7)
