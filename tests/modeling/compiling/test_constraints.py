"""With F a gradient, values and duals are those of CVXPY's own solve."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi

RNG = np.random.default_rng(3)
A, TARGET = RNG.normal(size=(2, 4)), np.array([2.0, -1.5, 3.0, 0.7])
MATRIX_TARGET = RNG.normal(size=(3, 3))
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

VECTOR = {
    "linear": lambda x: [A @ x <= [-1, 9], cp.sum(x) == 1],
    "bounds": lambda x: [x >= 0, 2 * x[2] <= 5, -x[0] >= -1, x[3] == 0.1],
    "slack and infinite bounds": lambda x: [x <= np.array([1, np.inf, 9, np.inf]), x[0] <= 2],
    "cones by class": lambda x: [cp.NonNeg(1 - x[:2] - x[2:]), cp.Zero(x[0] + x[1])],
    "norm": lambda x: [cp.norm(A @ x - 1) <= 0.5],
    "cone of variables": lambda x: [cp.norm(x[1:]) <= x[0]],
    "norms by axis": lambda x: [cp.norm(cp.reshape(x, (2, 2), "F"), axis=1) <= np.array([1, 0.5])],
    "SOC": lambda x: [cp.SOC(x[3], x[:3])],
    "many SOC": lambda x: [cp.SOC(x[:2] + 2, cp.vstack([x[2:], 3 * x[:2], x[1:3]]))],
    "one and infinity norms": lambda x: [cp.norm1(x) <= 3, cp.norm_inf(x) <= 1.2],
    "piecewise linear": lambda x: [cp.maximum(x[:2], x[2:]) <= 0.5, cp.sum_largest(x, 2) <= 0.8],
    "quadratic": lambda x: [cp.quad_form(x, A.T @ A + np.eye(4)) <= 2],
    "squares": lambda x: [cp.square(x) <= 1, cp.sum_squares(x) <= 2.5],
    "p-norm": lambda x: [cp.pnorm(x, 3) <= 1],
    "geometric mean": lambda x: [cp.geo_mean(x) >= 2],
    "exp": lambda x: [cp.exp(x) <= 3],
    "log": lambda x: [cp.sum(cp.log(x)) >= 2],
    "entropy": lambda x: [cp.sum(cp.entr(x)) >= 0.5],
    "ExpCone": lambda x: [cp.ExpCone(x[0], x[3] + 1, x[2])],
    "PowCone3D": lambda x: [cp.PowCone3D(x[:2] + 2, x[2:], 2 * x[1:3], [0.3, 0.6])],
    "PowConeND": lambda x: [cp.PowConeND(x[:3] + 1, x[3] + 3, np.array([0.2, 0.3, 0.5]))],
    "exact power": lambda x: [cp.power(x, 1.7, approx=False) <= 1],
    "matrix inequality": lambda x: [cp.bmat([[1, x[0]], [x[0], x[1] + x[3]]]) >> 0],
}
MATRIX = {
    "shaped duals": ({}, lambda X: [X <= 0.2, cp.sum(X, axis=0) == -1]),
    "symmetric": ({"symmetric": True}, lambda X: [X >> 0, cp.diag(X) == 1]),
    "symmetric bounds": ({"symmetric": True}, lambda X: [X[0, 1] >= 2, X[1, 1] <= -2]),
    "PSD": ({"PSD": True}, lambda X: [cp.trace(X) == 1]),
    "NSD": ({"NSD": True}, lambda X: [X[0, 1] == 1]),
    "unsymmetric PSD": ({}, lambda X: [X >> 0.1 * np.eye(3)]),
    "eigenvalue": ({"symmetric": True}, lambda X: [cp.lambda_max(X) <= -0.5]),
    "nuclear norm": ({}, lambda X: [cp.normNuc(X) <= 1]),
    "log_det": ({"PSD": True}, lambda X: [cp.log_det(X) >= 1]),
    "diagonal": ({"diag": True}, lambda X: [cp.trace(X) == 1]),
    "signs": ({"nonpos": True}, lambda X: [cp.sum(X) == -1]),
    "bounds attribute": ({"bounds": [-0.3, np.full((3, 3), 0.4)]}, lambda X: []),
}


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


def compare(variable, target, constraints, **options):
    objective = cp.Minimize(cp.sum_squares(variable - target) / 2)
    cp.Problem(objective, constraints).solve("CLARABEL", **TIGHT)
    expected, duals = dense(variable.value), [constraint.dual_value for constraint in constraints]
    variable.value = None
    vi.Problem({variable: variable - target}, constraints).solve(**options)
    np.testing.assert_allclose(variable.value, expected, atol=5e-5)
    for constraint, dual in zip(constraints, duals, strict=True):
        lists = isinstance(dual, list)
        pairs = (
            zip(constraint.dual_value, dual, strict=True)
            if lists
            else [(constraint.dual_value, dual)]
        )
        for ours, theirs in pairs:
            # CVXPY gives some scalar constraints a dual of shape (1,).
            assert np.shape(ours) == np.shape(theirs) or np.size(theirs) == 1
            np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
class TestAgainstCvxpy:
    @pytest.mark.parametrize("name", VECTOR)
    def test_vector(self, name, backend):
        x = cp.Variable(4)
        compare(x, TARGET, VECTOR[name](x), backend=backend)

    @pytest.mark.parametrize("name", MATRIX)
    def test_matrix(self, name, backend):
        attributes, constraints = MATRIX[name]
        X = cp.Variable((3, 3), **attributes)
        compare(X, MATRIX_TARGET, constraints(X), backend=backend)


@pytest.mark.parametrize("backend", ["interior", "tseng"])
def test_duals_of_a_convex_qp(backend):
    rng, x = np.random.default_rng(0), cp.Variable(20)
    G, E = rng.normal(size=(12, 20)), rng.normal(size=(3, 20))
    compare(x, 3 * rng.normal(size=20), [G @ x <= 1, E @ x == 0.5, x >= -1], backend=backend)


def test_relative_entropy_cones_by_quadrature():
    x = cp.Variable(3)
    vi.Problem({x: x - [2, 1, 0]}, [cp.RelEntrConeQuad(x[:1], x[1:2], x[2:], 3, 3)]).solve()
    assert x.value[0] * np.log(x.value[0] / x.value[1]) == pytest.approx(x.value[2], abs=1e-5)


@pytest.mark.parametrize(
    "written",
    [
        lambda x: [x >= 0, x[2] <= 5],
        lambda x: [-2 * x <= 0, x[0] == 1],
        lambda x: [cp.norm(x[1:]) <= x[0]],
        lambda x: [cp.SOC(x[2], x[:2])],
    ],
)
def test_bounds_and_cones_stay_in_the_set(written):
    x, points = cp.Variable(3), []
    constraints = written(x)

    def function(value):
        points.append(value)
        return value + [1, -3, -9]

    problem = vi.Problem({x: vi.Operator(function, lambda _: np.eye(3))}, constraints)
    assert "Lifted to multipliers: nothing" in problem.explain()
    problem.solve()
    for x.value in points:
        assert all(np.max(constraint.violation()) <= 1e-12 for constraint in constraints)


def test_a_parameter_inside_a_quadratic_form_and_a_zero_weight():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    problem = vi.Problem({x: x - 3}, [cp.quad_form(x, P) <= 2, 0 * cp.norm1(x) <= 1])
    for size in (1, 4):
        P.value = size * np.eye(2)
        np.testing.assert_allclose(problem.solve().x, size**-0.5, atol=1e-7)
