"""The certificate on its own, and the kinds of wrong answer that it must refuse."""

import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import vimodel as vi
from planted import monotone_matrix, unsolved
from vimodel import sets
from vimodel.operators.functions import FunctionField
from vimodel.polish.correction import Correction
from vimodel.polish.faces import Faces
from vimodel.polish.terms import Terms
from vimodel.reduction.domain_errors import DomainErrors
from vimodel.reduction.evaluation import Evaluator
from vimodel.reduction.lifting import Lifted
from vimodel.reduction.model import Model
from vimodel.reduction.scaling.equilibration import scaling_at
from vimodel.result import Stats
from vimodel.sets.blocks import Assembly
from vimodel.verdict import checks
from vimodel.verdict.evidence import Evidence
from vimodel_backends.linalg.congruence import pack
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.work import Work

KINDS = ["free", "box", "polyhedron", "curved", "second-order", "PSD"]


def judge(operator, over, shape):
    assembly = Assembly(np.zeros(shape), False, np.inf, DomainErrors())
    over._add_to(assembly, shape)
    region = assembly.region()
    field = FunctionField(operator, shape, np.inf, assembly.errors, assembly.basis())
    model = Model(field, np.zeros(region.size), region, assembly.rows(), tuple(assembly.smooth))
    evaluator = Evaluator(Lifted(model), Stats(), Work())

    def verdict(point, normal=None):
        """On the point as it stands, with a face that is built here and not by a run."""
        point, lifted = np.array(point, float), evaluator.lifted
        with np.errstate(all="ignore"):
            pair = evaluator.pair(point, 0 * point if normal is None else normal)
            jacobian, scaling = evaluator.jacobian(pair.point), scaling_at(evaluator, pair, True)
            held = (pair.normal != 0) & ~lifted.region.in_cones
            faces = Faces(lifted.region, scaling, NewtonSystem(Work()), None, Work())
            correction = Correction(
                Terms(evaluator, pair, jacobian), faces.at(pair, jacobian, held)
            )
            return checks.run(Evidence.of(correction), faces)

    return verdict


def planted_pair(kind, seed, unit_seed):
    """A judge, and a well-conditioned answer with its multipliers and normal, in drawn units."""
    rng, draw, n = np.random.default_rng(seed), np.random.default_rng(unit_seed), 9
    y, u, gain = rng.uniform(0.5, 1.5, n), 10 ** draw.uniform(-6, 9, n), 10 ** draw.uniform(-6, 6)
    M, shape, duals = monotone_matrix(rng, n, 1.0), (n,), np.zeros(0)
    over, outward = sets.Reals(), np.zeros(n)
    if kind == "box":
        outward[:4] = [-1, -2, 1, 2]
        over = sets.Box(np.where(outward < 0, y * u, 0), np.where(outward > 0, y * u, 9 * u))
    elif kind == "polyhedron":
        A, rows, prices = (
            rng.normal(size=(3, n)),
            10 ** draw.uniform(-6, 6, 3),
            np.array([1, 2, -1]),
        )
        B = rows[:, None] * A / u
        over = sets.Polyhedron(B[:2], B[:2] @ (y * u), B[2:], B[2:] @ (y * u))
        outward, duals = prices @ A, gain * prices / rows
    elif kind == "curved":
        row = 10 ** draw.uniform(-6, 6)
        over = sets.Inequalities(
            lambda x: row * (np.exp(x / u).sum() - np.exp(y).sum()),
            lambda x: row * np.exp(x / u) / u,
        )
        outward, duals = np.exp(y), np.array([gain / row])
    elif kind == "second-order":
        over, u[:], y[0] = sets.SecondOrderCone(), u[0], np.linalg.norm(y[1:])
        outward = np.append(-y[0], y[1:])
    elif kind == "PSD":
        over, shape, u = sets.PSDCone(), (3, 3), np.sqrt(np.outer(u[:3], u[:3])).ravel()
        first, second = y[:3], y[3:6] * [1, 0.2, 2]
        kernel = np.cross(first, second)
        y = (np.outer(first, first) + np.outer(second, second)).ravel()
        outward = -np.outer(kernel, kernel).ravel()
    if seed % 2:
        operator = vi.Affine(gain * M / np.outer(u, u), -gain * (M @ y + outward) / u)
    else:

        def F(x):
            gap = x.ravel() / u - y
            return (gain * (M @ gap + np.tanh(gap) - outward) / u).reshape(shape)

        operator = vi.Operator(F)
    flat = (lambda v: pack(v.reshape(3, 3))) if kind == "PSD" else np.copy
    normal = np.append(flat(gain * outward / u), 0 * duals)
    return judge(operator, over, shape), np.append(flat(y * u), duals), normal


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(10))
def test_right_answers_pass_and_a_wrong_fourth_digit_does_not(kind, seed):
    verdict, point, normal = planted_pair(kind, seed, 100 + seed)
    assert verdict(point, normal).passes
    for entry in range(point.size):
        for factor in (1 - 1e-4, 1 + 1e-4):
            wrong = point.copy()
            wrong[entry] *= factor
            outside = kind == "box" and entry < 4 and (factor > 1) == (entry >= 2)
            assert outside or not verdict(wrong, normal).passes  # it is first put within its bounds


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("seed", range(2))
def test_no_change_of_units_alters_the_verdict(kind, seed):
    shares = []
    for unit_seed in range(5):
        verdict, point, normal = planted_pair(kind, seed, unit_seed)
        shares.append(verdict(point, normal).relative_error)
        point[5] *= 1 + 1e-9
        assert not verdict(point, normal).passes  # a correction would still remove that
    assert max(shares) < 1e-13


@pytest.mark.parametrize("distance", [1e-7, 1e-9, 1e-15])
def test_the_slope_beside_a_pole_excuses_nothing(distance):
    verdict = judge(vi.Operator(lambda x: 1 - 1 / (x - 1)), sets.Reals(), (1,))
    assert not verdict([1 + distance]).passes


def test_terms_that_cancel_far_out_do_not_hide_the_constants():
    verdict = judge(vi.Affine(np.ones((2, 2)), [-1, 1]), sets.Reals(), (2,))
    assert not any(verdict([far, -far]).passes for far in 10.0 ** np.arange(0, 30))


def test_a_large_unknown_lends_nothing_to_a_small_one():
    over = sets.Polyhedron([[1, 0, 1]], [2e9], [[1, 1, 0]], [1e-6], lower=0)
    verdict = judge(vi.Affine(np.eye(3), [-5e-7, -5e-7, -1e9]), over, (3,))
    assert verdict([5e-7, 5e-7, 1e9, 0, 0]).passes
    assert not verdict([4e-7, 4e-7, 1e9, 0, 1e-7]).passes
    assert not verdict([0, 0, 1e9, 0, 1e-6]).passes


def test_rounding_in_a_constant_is_no_contradiction():
    over = sets.Polyhedron(A_eq=[[1, 1, 0], [1, 1, 1]], b_eq=[0.3 - 0.1 - 0.2, 1], lower=0)
    np.testing.assert_allclose(vi.solve(vi.Affine(np.eye(3), 1), np.zeros(3), over).x, [0, 0, 1])


@pytest.mark.parametrize(
    "F",
    [
        lambda x: -np.exp(-x),
        lambda x: -expit(-x),
        lambda x: -1 / (1 + np.exp(x)),
        lambda x: [-math.exp(-x[0])],
        lambda x: -np.exp(-((x - 1e5) ** 2)),
    ],
)
def test_a_zero_from_underflow_is_no_answer(F):
    with pytest.warns(vi.ConvergenceWarning, match="underflow"):
        assert not vi.solve(F, [2000.0]).success


def test_a_truly_flat_operator_is_solved_beside_an_underflow():
    def F(x):
        return [-(np.maximum(1 - x[0], 0) ** 2), x[1] - 800 + np.exp(-x[1])]

    assert vi.solve(F, [5.0, 0]).x == pytest.approx([5, 800])
    x, idle = cp.Variable(), cp.Variable(value=3.0)
    assert vi.Problem({x: x - 800 + cp.exp(-x), idle: 0}).solve().x == pytest.approx([800, 3])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("size", [0, 1e-11])
def test_an_answer_at_zero_of_terms_that_cancel_inside_the_function(seed, size):
    rng = np.random.default_rng(seed)
    A, answer = monotone_matrix(rng, 5, 2.0), size * rng.normal(size=5)
    level = (A * np.exp(answer)).sum(axis=1)
    result = vi.solve(lambda x: A @ np.exp(x) - level, 0.3 * rng.normal(size=5))
    np.testing.assert_allclose(result.x, answer, atol=1e-13)


@pytest.mark.parametrize("sizes", [(1e-6, 1e9), (1e9, 1e-6), (1e-9, 1e12)])
@pytest.mark.parametrize("over", [None, sets.Orthant()])
def test_unrelated_unknowns_of_very_different_sizes(sizes, over):
    def F(x):
        return [np.exp(x[0] / sizes[0]) - 3, x[1] + x[1] ** 3 / sizes[1] ** 2 / 7 - 1.3 * sizes[1]]

    root = max(np.roots([1 / 7, 0, 1, -1.3]).real)
    np.testing.assert_allclose(vi.solve(F, [0, 0], over).x / sizes, [np.log(3), root], rtol=1e-7)


def test_an_explicit_tol_also_bounds_the_constraints_as_written():
    x = cp.Variable(400)
    limit = cp.norm1(x) <= 1
    result = vi.Problem({x: x - np.linspace(-1, 1, 400)}, [limit]).solve(tol=1e-3, backend="tseng")
    assert result.residual <= 1e-3 and limit.violation() <= 1e-3


@pytest.mark.parametrize("growth", [1.2, 2.0])
def test_a_distant_feasible_set_is_not_called_empty(growth):
    steps = sp.eye_array(150, k=0) - growth * sp.eye_array(150, k=-1)
    over = sets.Polyhedron(A_eq=steps, b_eq=np.eye(150)[0])
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.solve(vi.Affine(np.eye(150)), np.zeros(150), over)
    right = result.success and result.x[-1] == pytest.approx(growth**149)
    assert right or (result.status == "stalled" and "far off" in result.message)


@pytest.mark.parametrize(
    ("F", "answer"),
    [(lambda x: 1e-40 * x**2 - 1, 1e20), (lambda x: np.log1p(x) - 250, np.exp(250))],
)
def test_a_distant_solution_is_not_denied(F, answer):
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.solve(F, [0.0], sets.Orthant())
    assert result.status == "stalled" or result.x == pytest.approx(answer, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(
    "apart",
    [
        lambda y: [cp.sum_squares(y) <= 1, cp.sum_squares(y - 3) <= 1],
        lambda y: [cp.norm(y) <= 1, y[0] + 2 * y[1] >= 3],
        lambda y: [cp.sum(cp.log(y)) >= 1, cp.sum(y) <= 1],
        lambda y: [cp.bmat([[1, y[0]], [y[0], 1 - y[1]]]) >> 0, y[0] + y[1] >= 2],
        lambda y: [cp.ExpCone(y[0], cp.Constant(1), y[1]), y[1] <= y[0]],
    ],
)
def test_curved_sets_that_do_not_meet(apart, unit):
    x = cp.Variable(2)
    message = unsolved("infeasible", vi.Problem({x: x}, apart(x / unit)).solve).message
    assert "constraints[0]" in message and "constraints[1]" in message


@pytest.mark.parametrize(
    ("backend", "over"),
    [("linear", None), ("tseng", None), (vi.backends.Linear("gmres"), None), ("free", None)]
    + [(name, sets.Orthant()) for name in ("interior", "tseng", "clarabel", "osqp")],
)
def test_an_answer_that_fades_away(backend, over):
    n = 700
    matrix = sp.diags_array([-1.0, 4.25, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    matrix, backend = (aslinearoperator(matrix), "auto") if backend == "free" else (matrix, backend)
    result = vi.solve(vi.Affine(matrix, -np.eye(n)[0]), np.zeros(n), over, backend=backend)
    np.testing.assert_allclose(result.x, 0.25 ** np.arange(1, n + 1), rtol=0, atol=1e-11)


@pytest.mark.parametrize("backend", ["auto", "tseng"])
def test_nothing_is_lent_across_a_change_of_units(backend):
    matrix, answer = (
        np.array([[1, -1e-15, 0], [0, 1, 0.5], [0, -0.5, 1]]),
        np.array([1e-6, 1e9, 3e8]),
    )
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.solve(vi.Affine(matrix, -matrix @ answer), [1, 0, 0], backend=backend)
    assert result.success and np.allclose(result.x, answer, rtol=1e-6, atol=0)


def test_an_unknown_without_a_cost_excuses_nothing_by_drifting():
    x, idle = cp.Variable(2), cp.Variable(value=1e13)
    x.value = np.array([0.5, 0.5])
    problem = vi.Problem({x: np.array([3, 4])}, [cp.norm(x) <= 1, cp.norm(x) <= idle])
    unsolved("iteration_limit", problem.solve, max_iter=0)
