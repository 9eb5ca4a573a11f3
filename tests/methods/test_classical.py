"""The classical methods: each against a few lines of its formula, and all on each kind of set."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import fsolve

import vimodel as vi
from vimodel import methods, sets

quiet = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")
FIRST_ORDER = ["projection", "extragradient", "popov", "fbf", "golden_ratio"]
NAMES = [*FIRST_ORDER, "proximal_point", "josephy", "semismooth"]
M, Q = np.array([[2, 1, 0], [-1, 2, 1], [0.5, -1, 3]]), np.array([-4, 3, -2])
START, T, STEPS = np.array([0.2, 0.9, 0.5]), 0.1, 8


def F(x):
    return M @ x + Q + x**3


def slopes(x):
    return M + np.diag(3 * x**2)


def clip(x):
    return np.clip(x, 0, 1)


def root_on_the_box(G):
    """By many small projected steps."""
    z = START
    for _ in range(3000):
        z = clip(z - 0.05 * G(z))
    return z


def projection(x):
    while True:
        yield (x := clip(x - T * F(x)))


def extragradient(x):
    while True:
        yield (x := clip(x - T * F(clip(x - T * F(x)))))


def popov(x):
    y = x
    while True:
        y = clip(x - T * F(y))
        yield (x := clip(x - T * F(y)))


def forward_backward_forward(x):
    while True:
        y = clip(x - T * F(x))
        yield (x := y - T * (F(y) - F(x)))


def golden_ratio(x):
    z, phi = x, (1 + 5**0.5) / 2
    while True:
        z = ((phi - 1) * x + z) / phi
        yield (x := clip(z - T * F(x)))


def proximal_point(x):
    while True:
        yield (x := root_on_the_box(lambda z, x=x: F(z) + (z - x) / T))


def josephy(x):
    while True:
        yield (x := root_on_the_box(lambda z, x=x: F(x) + slopes(x) @ (z - x)))


def iterates(method, over, steps=STEPS):
    points = []
    options = {"max_iter": steps, "tol": 1e-300, "callback": lambda row: points.append(row.x)}
    vi.solve(F, START, over, jac=slopes, method=method, **options)
    return points


@quiet
@pytest.mark.parametrize(
    "method, formula",
    [
        (methods.Projection(T), projection),
        (methods.Extragradient(T), extragradient),
        (methods.Popov(T), popov),
        (methods.ForwardBackwardForward(T), forward_backward_forward),
        (methods.GoldenRatio(T), golden_ratio),
        (methods.ProximalPoint(T), proximal_point),
        (methods.Josephy(), josephy),
    ],
)
def test_the_iterates_are_those_of_the_formula(method, formula):
    steps = 3 if formula is josephy else STEPS
    expected = list(itertools.islice(formula(START), steps))
    np.testing.assert_allclose(iterates(method, sets.Box(0, 1), steps), expected, atol=1e-12)


@quiet
def test_semismooth_steps_are_newtons_on_fischer_and_burmeisters_function():
    def phi(x):
        return x + F(x) - np.hypot(x, F(x))

    x, expected = START, []
    for _ in range(4):
        root = np.hypot(x, F(x))
        matrix = np.diag(1 - x / root) + (1 - F(x) / root)[:, None] * slopes(x)
        step, s = -np.linalg.solve(matrix, phi(x)), 1.0
        while phi(x + s * step) @ phi(x + s * step) > (1 - 2e-4 * s) * phi(x) @ phi(x):
            s /= 2
        expected.append(x := x + s * step)
    np.testing.assert_allclose(iterates("semismooth", sets.Orthant(), 4), expected, atol=1e-9)


SETS = {
    "reals": None,
    "box": sets.Box(0, 1),
    "simplex": sets.Simplex(),
    "ball": sets.Ball(0, 0.5),
    "cone": sets.SecondOrderCone(),
    "polyhedron": sets.Polyhedron([[1, 1, 1], [1, -1, 0]], [0.3, 1]),
    "inequality": sets.Inequalities(lambda x: x @ x - 0.25, lambda x: 2 * x),
    "oracle": sets.Projection(clip),
}


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", NAMES)
def test_every_method_needs_no_tuning_on_any_set(name, kind):
    result, reference = (vi.solve(F, START, SETS[kind], method=m) for m in (name, "hipnex"))
    np.testing.assert_allclose(result.x, reference.x, atol=1e-8)
    np.testing.assert_allclose(result.multipliers, reference.multipliers, atol=1e-7)
    assert np.isfinite(result.error()).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unit, money", [(1e-6, 1e9), (1e6, 1e-3)])
def test_the_adaptive_rules_need_no_units(name, unit, money):
    result = vi.solve(lambda x: money * F(x / unit), np.zeros(3), method=name)
    np.testing.assert_allclose(result.x, unit * fsolve(F, START, xtol=1e-12), rtol=1e-8)


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_rotation_needs_more_than_projection(name):
    result = vi.solve(vi.Affine([[0, 1], [-1, 0]]), [1, 2], method=name)
    np.testing.assert_allclose(result.x, 0, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_a_declared_model_gets_its_duals_and_derivatives(name):
    x, size = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    problem = vi.Problem({x: x - [3, 2]}, [limit := cp.sum(x) <= size])
    result = problem.solve(method=name)
    np.testing.assert_allclose([*result.x, limit.dual_value], [2, 1, 1])
    np.testing.assert_allclose(problem.sensitivity(x, size), [0.5, 0.5])
    size.value = 1e6
    np.testing.assert_allclose(problem.solve().x, [3, 2])


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_first_order_method_takes_no_jacobian(name):
    result = vi.solve(F, START, sets.Box(0, 1), jac=pytest.fail, method=name, tol=1e-9)
    assert result.stats.jacobian_evaluations == result.subproblem_solves == 0
    assert np.linalg.norm(result.x - clip(result.x - F(result.x))) <= 1e-9


@quiet
@pytest.mark.parametrize(
    "method, each",
    [(methods.Extragradient(T), 2), (methods.Popov(T), 1), (methods.Projection(T), 1)],
)
def test_rows_count_the_methods_own_evaluations(method, each):
    result = vi.solve(F, START, method=method, max_iter=20, tol=1e-300)
    assert [row.iteration for row in result.history] == list(range(21))
    assert set(np.diff([row.evaluations for row in result.history[1:]])) == {each}
    assert result.history[-1].evaluations <= result.stats.operator_evaluations


@pytest.mark.parametrize("backend", ["interior", "clarabel", "tseng"])
@pytest.mark.parametrize("name", NAMES[-3:])
def test_subproblems_go_to_the_named_backend(name, backend):
    class Counting(vi.backends.Backend):
        name, inner, starts = "counting", vi.backends.available()[backend], []

        def start(self, structure, work):
            self.starts.append(structure)
            return self.inner.start(structure, work)

    result = vi.solve(F, START, sets.Box(0, 1), method=name, backend=Counting())
    assert result.backend == "counting" and len(Counting.starts) >= result.subproblem_solves > 0
    np.testing.assert_allclose(result.x, root_on_the_box(F), atol=1e-9)


@quiet
def test_failures_say_what_happened():
    diverged = vi.solve(lambda x: x, [1.0], method=methods.Projection(1e3))
    assert diverged.status == "stalled" and "diverged" in diverged.message and diverged.x == 1
    empty = sets.Polyhedron([[1, 1], [-1, -1]], [0, -1])
    assert vi.solve(lambda x: x, [0, 0], empty, method="extragradient").status == "infeasible"
    flat = vi.solve(lambda x: x**2 + 1, [0.0], jac=lambda x: 2 * x, method="josephy")
    assert flat.status == "stalled" and "subproblem" in flat.message
    assert vi.solve(F, START, method="popov", time_limit=0).status == "time_limit"
    assert vi.solve(F, START, method="popov", callback=lambda row: True).status == "interrupted"


def test_bad_settings_and_sets_are_refused():
    with pytest.raises(vi.ModelError, match="step_size"):
        methods.Extragradient(-1)
    with pytest.raises(vi.ModelError, match="Call it"):
        vi.solve(F, START, method=methods.Popov)
    x = cp.Variable()
    with pytest.raises(vi.ModelError, match="no projection"):
        vi.Problem({x: x}, [x**2 >= 1], nlp=True).solve(method="fbf")
    assert pickle.loads(pickle.dumps(methods.Popov(0.5))) == methods.Popov(0.5)


@quiet
@pytest.mark.parametrize("step_size, advice", [(1e-3, "Raise it"), (1.0, "may be too long")])
def test_more_steps_are_advised_only_while_they_gain(step_size, advice):
    method = methods.Extragradient(step_size)
    result = vi.solve(F, START, sets.Box(0, 2), method=method, max_iter=200)
    assert result.status == "iteration_limit" and advice in result.message


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_step_to_a_pole_is_shortened(name):
    result = vi.solve(lambda x: np.log(x) - 1, [20.0], sets.Orthant(), method=name)
    np.testing.assert_allclose(result.x, np.e)
