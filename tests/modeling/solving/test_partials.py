"""Derivatives of expressions, against closed forms and differences of fresh solves."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi

M = np.array([[3.0, 1, -1, 0], [-1, 2, 0.5, 1], [1, -0.5, 2, 0], [0.5, -1, 0, 1.5]])
VALUES = np.array([0.7, 1.3, 0.4])


def square(x):
    return cp.reshape(x, (2, 2), order="C")


# Each is of the variable, the parameter, and the duals of a linear and of a smooth constraint.
EXPRESSIONS = {
    "entry": lambda x, p, a, b: x[0],
    "parameter": lambda x, p, a, b: p,
    "matrix": lambda x, p, a, b: cp.outer(cp.exp(x), p),
    "shares": lambda x, p, a, b: x / cp.sum_squares(x),
    "duals": lambda x, p, a, b: p[1] * a + b**2 * x[0],
    "given": lambda x, p, a, b: vi.given(cp.abs(x[0]) * p[0]) * x[1],
    "power": lambda x, p, a, b: vi.power(p, x[:3]) + cp.power(p, vi.given(x[0])),
    "abs": lambda x, p, a, b: cp.abs(x[:3] - p) + cp.norm1(x),
    "maximum": lambda x, p, a, b: cp.maximum(square(x), p[:2], 0.1) + cp.neg(square(x)),
    "minimum": lambda x, p, a, b: cp.minimum(x, p[0]) + cp.square(cp.pos(cp.max(x) - x - 0.1)),
    "max": lambda x, p, a, b: cp.max(square(x), axis=0) * cp.min(p) + cp.min(square(x), axis=1),
    "norms": lambda x, p, a, b: cp.norm_inf(x) + cp.norm(x) + cp.norm1(square(x), axis=0),
    "largest": lambda x, p, a, b: cp.sum_largest(x, 2) + cp.sum_smallest(x, 1.5),
}


def model():
    x, p = cp.Variable(4), cp.Parameter(3, value=VALUES)
    linear, smooth = x[2] - x[3] <= p[2], cp.sum(cp.exp(x)) <= 4 * p[1]
    operator = M @ x + np.array([-4, 3, -5, -2]) * p[0] + x**3
    absent = cp.exp(x[0]) <= np.inf
    return vi.Problem({x: operator}, [absent, linear, smooth]), x, p, linear, smooth


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_total_derivatives_agree_with_differences(name):
    problem, x, p, *constraints = model()
    expression, steps = EXPRESSIONS[name](x, p, *map(vi.dual, constraints)), 1e-5 * np.eye(3)
    ahead, behind = (
        np.stack([r[expression] for r in problem.sweep({p: VALUES + side})], axis=-1)
        for side in (steps, -steps)
    )
    expected = (ahead - behind) / 2e-5
    result = problem.solve()
    assert all(result[constraint] > 0.01 for constraint in constraints)
    found = problem.sensitivity(expression, p)
    assert found.shape == (*expression.shape, 3)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    x.gradient = "unread"
    problem.backward(cp.sum(expression))
    np.testing.assert_allclose(p.gradient, expected.reshape(-1, 3).sum(axis=0), atol=1e-6)


def test_a_parameter_that_only_the_expression_holds():
    x, p, w = cp.Variable(2), cp.Parameter(value=2.0), cp.Parameter(2, value=[3, 4])
    problem = vi.Problem({x: x - p * np.array([1, 5])})
    problem.solve()
    problem.backward(w @ x)
    assert p.gradient == pytest.approx(23) and w.gradient == pytest.approx([2, 10])
    assert problem.sensitivity(w @ x, w) == pytest.approx([2, 10])
    np.testing.assert_allclose(problem.sensitivity(cp.multiply(w, x), w), np.diag([2, 10]))
    problem.backward(cp.Constant(1.0))
    assert p.gradient == 0


def test_callbacks_and_functions_are_followed():
    x, p = cp.Variable(), cp.Parameter(value=2.0)
    cube = cp.CallbackParam(lambda: p.value**3)
    problem = vi.Problem({x: vi.Operator(lambda x: x - p.value)})
    problem.solve()
    problem.backward(cube * x)
    assert [problem.sensitivity(cube * x, p), p.gradient] == pytest.approx([32, 32])


def test_a_symmetric_variable_and_the_dual_of_its_cone():
    X, p = cp.Variable((2, 2), symmetric=True), cp.Parameter(value=3.0)
    cone = X >> 0
    problem = vi.Problem({X: X - p * np.array([[0, 1], [1, 0]])}, [cone])
    problem.solve()
    found = problem.sensitivity(X + 3 * vi.dual(cone), p)
    np.testing.assert_allclose(found, [[2, -1], [-1, 2]], atol=1e-6)


@pytest.mark.parametrize("power", [1, 4])
def test_link_flows_are_unique_although_route_flows_are_not(power):
    links = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    routes, demand = cp.Variable(4, nonneg=True, name="routes"), cp.Parameter(2, value=[1, 1])
    flows = links @ routes
    problem = vi.Problem({routes: links.T @ flows**power}, [cp.sum(routes) == cp.sum(demand)])
    problem.solve()
    np.testing.assert_allclose(problem.sensitivity(flows, demand), 0.5)
    np.testing.assert_allclose(problem.sensitivity(flows[0], demand), 0.5)
    problem.backward(cp.sum_squares(flows))
    np.testing.assert_allclose(demand.gradient, 4)
    for arbitrary in (routes[0], 2 * routes, cp.max(routes), 1e-9 * routes[0] + demand[0]):
        with pytest.warns(vi.ConvergenceWarning, match="not unique in .*routes"):
            problem.sensitivity(arbitrary, demand)
    with pytest.warns(vi.ConvergenceWarning, match=r"not unique in routes\[1\]"):
        problem.backward(routes[1])


def test_an_expression_that_is_only_stationary_among_the_answers():
    x, p = cp.Variable(2), cp.Parameter(value=2.0)
    total = cp.sum(x)
    problem = vi.Problem({x: (total - p) * np.ones(2)})
    problem.solve()
    assert problem.sensitivity(total**2, p) == pytest.approx(4)
    with pytest.warns(vi.ConvergenceWarning, match="not unique"):
        problem.sensitivity(cp.sum_squares(x), p)


def test_duals_that_are_unique_only_in_their_sum():
    x, p = cp.Variable(2), cp.Parameter(value=3.0)
    first, second = cp.sum(x) == 2, 2 * cp.sum(x) == 4
    problem = vi.Problem({x: x - p}, [first, second])
    problem.solve()
    assert problem.sensitivity(vi.dual(first) + 2 * vi.dual(second), p) == pytest.approx(1)
    with pytest.warns(vi.ConvergenceWarning, match="not unique in dual"):
        problem.sensitivity(vi.dual(first), p)


def test_a_kink_warns_only_if_the_parameter_crosses_it():
    x, p, both = cp.Variable(2), cp.Parameter(value=0.1), cp.Parameter(value=1.0)
    held = cp.Variable(nonneg=True)
    problem = vi.Problem({x: 3 * x - both * cp.hstack([3 * p, 0.3]), held: held + p})
    problem.solve()
    gap = x[0] - x[1]
    for kinked in (cp.max(x), cp.abs(gap), cp.pos(gap), cp.norm_inf(x), cp.sum_smallest(x, 1)):
        problem.sensitivity(kinked, both)
        with pytest.warns(vi.ConvergenceWarning, match="at a kink of"):
            problem.sensitivity(kinked, p)
    for kinked in (cp.norm(x - 0.1), cp.pos(p - 0.1)):
        with pytest.warns(vi.ConvergenceWarning, match="at a kink of"):
            problem.backward(kinked)
    smooth = cp.square(cp.pos(gap)) + cp.sqrt(held) + cp.abs(held) + cp.sum_largest(x, 2)
    assert problem.sensitivity(smooth, p) == pytest.approx(1)
    with pytest.warns(vi.ConvergenceWarning, match="not finite"):
        problem.sensitivity(cp.sqrt(p - 0.1), p)


def test_a_long_sum_does_not_fill_the_jacobian():
    size = 50_000
    x, p = cp.Variable(size), cp.Parameter(value=1.0)
    problem = vi.Problem({x: x - 1 - p * (np.arange(size) == 0)})
    problem.solve()
    found = problem.sensitivity(x / cp.sum(x), p) * (size + 1) ** 2
    assert found[:2] == pytest.approx([size - 1, -1])


def test_mistakes_are_refused_by_name():
    problem, x, p, *_ = model()
    problem.solve()
    for of, to, message in [
        (cp.sigma_max(square(x)), p, "sigma_max .* cannot be differentiated"),
        (x[0] + cp.Variable(name="y"), p, "y is not a variable"),
        (vi.dual(x[0] <= 9), p, "not a variable or a constraint of this problem"),
        (x[0], cp.Parameter(name="r", value=1.0), "r is not a parameter"),
        (x[0] * cp.Parameter(name="r"), p, "r has no value"),
    ]:
        with pytest.raises(vi.ModelError, match=message):
            problem.sensitivity(of, to)
    with pytest.raises(vi.ModelError, match="must be a scalar"):
        problem.backward(x)
    with pytest.raises(vi.ModelError, match=r"write vi\.dual"):
        problem.backward(x[0] <= 9)
