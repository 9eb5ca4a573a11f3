"""Projections, the standard form and the two measures, against CVXPY and closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from vimodel import sets
from vimodel.driver import session

A = np.array([[1.0, 2, 0, -1], [0, 1, 1, 1]])
SETS = [
    (sets.Reals(), lambda x: []),
    (sets.Box([0, -1, None, 0], 1), lambda x: [x <= 1, x[[0, 3]] >= 0, x[1] >= -1]),
    (sets.Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
    (sets.Ball([1, 0, 0, 0], 2), lambda x: [cp.norm(x - [1, 0, 0, 0]) <= 2]),
    (sets.SecondOrderCone(), lambda x: [cp.norm(x[1:]) <= x[0]]),
    (sets.Polyhedron(A, [1, 0], lower=-2, upper=2), lambda x: [A @ x <= [1, 0], cp.abs(x) <= 2]),
    (
        sets.Inequalities(lambda x: np.exp(x).sum() + x @ x - 6),
        lambda x: [cp.sum(cp.exp(x) + x**2) <= 6],
    ),
    (
        sets.Product([(sets.Simplex(), 2), (sets.Ball(), 2)]),
        lambda x: [x[:2] >= 0, cp.sum(x[:2]) == 1, cp.norm(x[2:]) <= 1],
    ),
]


def nearest(point, constraints):
    x = cp.Variable(point.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints(x)).solve(cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("over, constraints", SETS)
def test_every_set_projects(over, constraints):
    for point in 3 * np.random.default_rng(0).normal(size=(4, 4)):
        np.testing.assert_allclose(over.project(point), nearest(point, constraints), atol=3e-4)
    assert "_projecting" not in vars(pickle.loads(pickle.dumps(sets.Simplex())))


def test_a_projection_follows_its_set_and_its_shape():
    ball = sets.Ball()
    np.testing.assert_allclose(ball.project([3, 4]), [0.6, 0.8])
    ball.radius = 2.5
    np.testing.assert_allclose(ball.project([[3], [4]]), [[1.5], [2]])
    np.testing.assert_allclose(sets.PSDCone().project([[0, 3], [1, 0]]), np.ones((2, 2)))
    assert pickle.loads(pickle.dumps(ball)).radius == 2.5
    with pytest.raises(vi.ModelError, match="No point satisfies"):
        sets.Polyhedron([[1, 1], [-1, -1]], [0, -1]).project([0, 0])


@pytest.mark.parametrize("seed", range(40))
def test_rows_that_share_no_unknown_and_balls_need_no_solve(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    gains, inside = rng.choice([-2, -1, 1, 3], 6), rng.normal(size=6)
    lower, upper = (inside + sign * rng.choice([0, 0.5, np.inf], 6) for sign in (-1, 1))

    def constraints(x):
        if seed % 4 == 0:
            return [cp.norm(2 * x[:3] - inside[:3]) <= 1, x[3:] >= 0]
        box = [x[k] >= lower[k] for k in range(6) if lower[k] > -np.inf]
        box += [x[k] <= upper[k] for k in range(6) if upper[k] < np.inf]
        rows = [gains[part] @ (x[part] - inside[part]) for part in (slice(3), slice(3, 5))]
        return [*box, rows[0] == 0, rows[1] <= 0.2]

    x = cp.Variable(6)
    over = vi.Problem({x: x}, constraints(x)).standard_form()[1]
    monkeypatch.setattr(session.Resolver, "__call__", pytest.fail)
    for point in 3 * rng.normal(size=(3, 6)):
        np.testing.assert_allclose(over.project(point), nearest(point, constraints), atol=3e-4)


@pytest.mark.parametrize("over, constraints", SETS)
def test_the_gap_is_a_linear_program(over, constraints):
    F, x = vi.Affine(np.eye(4), [5, 1, -2, 1]), cp.Variable(4)
    point = np.array([0.5, 0.5, 0, 0])
    best = cp.Problem(cp.Maximize(F(point) @ (point - x)), constraints(x))
    assert vi.gap(F, over, point) == pytest.approx(best.solve(cp.CLARABEL), rel=1e-6)


def test_the_natural_residual():
    assert vi.natural_residual(lambda x: x + [3, -8], sets.Box(0, 5), [3, 1]) == pytest.approx(5)
    with pytest.raises(vi.ModelError, match="order"):
        vi.natural_residual(np.exp, [1.0], sets.Box())


def test_a_standard_form_is_a_snapshot_that_solves_alike():
    x, cost = cp.Variable((2, 2), nonneg=True, value=np.eye(2)), cp.Parameter(value=2.0)
    problem = vi.Problem({x: cp.exp(x) - cost * np.array([[1, 2], [3, 4]])}, [cp.sum(x**2) <= 2])
    F, C, start = problem.standard_form()
    expected = problem.solve().x.ravel()
    cost.value = 9.0
    problem.solve()
    np.testing.assert_array_equal(start, [1, 0, 0, 1])
    np.testing.assert_allclose(F.jacobian(start) @ np.eye(4), np.diag(np.exp(start)))
    np.testing.assert_allclose(vi.solve(F, start, C).x, expected, atol=1e-9)
    assert vi.natural_residual(F, C, expected) < 1e-8 and abs(vi.gap(F, C, expected)) < 1e-7


def test_auxiliary_unknowns_come_last_and_a_moving_set_is_refused():
    x = cp.Variable(2)
    F, C, start = vi.Problem({x: x - [3, 0.5]}, penalty=cp.norm1(x)).standard_form()
    assert start.size > 2
    np.testing.assert_allclose(vi.solve(F, start, C).x[:2], [2, 0], atol=1e-9)
    with pytest.raises(vi.ModelError, match="no standard form"):
        vi.Problem({x: x}, [x <= vi.given(x) / 2]).standard_form()


def test_an_operator_without_a_jacobian_differences_it():
    point = np.array([[1.0, 2], [3, 4]])
    found = vi.Operator(lambda X: X**2).jacobian(point)
    np.testing.assert_allclose(found, np.diag(2 * point.ravel()), rtol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_rounding_does_not_make_the_gap_of_an_answer_infinite(seed):
    F = vi.Affine(np.eye(3) + 1, np.random.default_rng(seed).uniform(10, 50, 3) - 100)
    answer = vi.solve(F, np.zeros(3), sets.Orthant()).x
    assert abs(vi.gap(F, sets.Orthant(), answer)) < 1e-10
    assert vi.gap(F, sets.Orthant(), answer * (1 - 1e-9)) == np.inf


def test_a_point_of_the_wrong_size_is_named():
    with pytest.raises(vi.ModelError, match="x has 3 entries"):
        vi.gap(vi.Affine(np.eye(2)), None, [1, 2, 3])
