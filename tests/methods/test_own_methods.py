"""Any generator of points is a method."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi

quiet = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")


def in_place(F, C, x):
    """It writes into all that it is given."""
    while True:
        step = F(x)
        step *= -0.5
        x += step
        x[...] = C.project(x)
        yield x


def budgeted():
    x = cp.Variable(2, nonneg=True)
    return vi.Problem({x: x - [3, 2]}, [limit := cp.sum(x) <= 3]), limit


def test_it_gets_the_history_the_callback_and_the_duals():
    (problem, limit), rows = budgeted(), []
    result = problem.solve(method=in_place, callback=rows.append)
    np.testing.assert_allclose([*result.x, limit.dual_value], [2, 1, 1])
    assert len(result.history) == len(rows) + 1
    np.testing.assert_allclose([rows[0].x, rows[1].x], [[1.5, 1], [1.875, 1.125]])
    assert [row.evaluations for row in rows[:3]] == [1, 2, 3]


def test_its_points_have_the_shape_of_the_start():
    target = np.array([[0.0, 2], [2, 0]])
    result = vi.solve(lambda X: X - target, np.eye(2), vi.sets.PSDCone(), method=in_place)
    np.testing.assert_allclose(result.x, np.ones((2, 2)), atol=1e-7)


def test_it_may_use_the_jacobian_the_measures_and_a_solve():
    def newton(F, C, x):
        while vi.natural_residual(F, C, x) > 1e-13:
            J = F.jacobian(x)
            x = vi.solve(vi.Affine(J, F(x) - J @ x), x, C).x
            yield x

    x = cp.Variable(2)
    result = vi.Problem({x: cp.exp(x) - [9, 1]}, [cp.sum(x) <= 0]).solve(method=newton)
    np.testing.assert_allclose(result.x, np.arcsinh(4) * np.array([1, -1]))


@quiet
@pytest.mark.parametrize("point", [[0, 0], [2.01, 0.99], [4, 2], [np.nan, 0], [1e200, 0]])
def test_a_point_that_is_no_answer_does_not_pass(point):
    def stubborn(F, C, x):
        yield point

    result = budgeted()[0].solve(method=stubborn)
    assert result.status == "stalled" and "stubborn" in result.message


@quiet
def test_each_row_has_the_residual_of_its_own_point():
    F, rows = vi.Affine([[1, 2], [-2, 1]], [-3, 1]), []
    vi.solve(F, [5, 5], vi.sets.Orthant(), method=in_place, max_iter=9, callback=rows.append)
    for row in rows:
        value = F(row.x)
        assert row.residual == pytest.approx(np.linalg.norm(value[(row.x > 0) | (value < 0)]))


def test_its_errors_are_its_own():
    def faulty(F, C, x):
        yield x
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        budgeted()[0].solve(method=faulty)


@pytest.mark.parametrize(
    "method, words",
    [
        (lambda F, C, x: x, "must yield"),
        (lambda F, x: iter([x]), r"must take \(F, C, x\)"),
        (lambda F, C, x: iter([np.zeros(5)]), "has shape"),
        (lambda F, C, x: iter([None]), "is None"),
    ],
)
def test_slips_in_a_method_are_named(method, words):
    with pytest.raises(vi.ModelError, match=words):
        budgeted()[0].solve(method=method)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_points_that_never_reach_their_bound_are_seen_to_converge(tol):
    def multiplicative(F, C, x):
        while True:
            yield (x := x * np.exp(-0.1 * F(x)))

    F = vi.Affine([[2, 1], [-1, 2]], [-4, 3])
    result = vi.solve(F, [1, 1], vi.sets.Orthant(), method=multiplicative, tol=tol, max_iter=200)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-5)


@quiet
def test_a_loop_that_never_yields_meets_the_time_limit():
    def misindented(F, C, x):
        while F(x) is not None:
            pass
        yield x

    assert budgeted()[0].solve(method=misindented, time_limit=0.1).status == "time_limit"
