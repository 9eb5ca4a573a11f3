"""No parameter is ever stale, wherever it stands and however the model is solved again."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import vimodel as vi

# Each gives a term of F, constraints and a penalty, for a number p between 0.3 and 0.8.
PLACES = {
    "offset": lambda x, p: (-3 * p, [], 0),
    "slope": lambda x, p: (p * x, [], 0),
    "exponent": lambda x, p: (cp.power(1 + x**2, p) / 9, [], 0),
    "huber's limit": lambda x, p: (0, [], cp.sum(cp.huber(x, p))),
    "right side": lambda x, p: (0, [cp.sum(x) <= 4 * p], 0),
    "coefficient": lambda x, p: (0, [p * p * x[0] + x[1] <= 1], 0),
    "curved": lambda x, p: (0, [cp.sum(cp.exp(x / p)) <= 30], 0),
    "domain": lambda x, p: (0, [], -cp.log(2 * p - x[2])),
    "norm": lambda x, p: (0, [cp.norm(x - p) <= 2 * p], 0),
    "weight": lambda x, p: (0, [], p * cp.norm1(x - p * p)),
    "cone's exponent": lambda x, p: (0, [cp.PowCone3D(4 - x[0], cp.Constant(0.5), x[1], p)], 0),
    "indicator": lambda x, p: (0, [], cp.transforms.indicator([x[1] <= p])),
    "perspective": lambda x, p: perspective(x, p),
    "partial": lambda x, p: (0, [], distance_to_below(x, p)),
    "bound": lambda x, p: (0, [x[0] == cp.Variable(bounds=[-p, p])], 0),
    "derived": lambda x, p: (-cp.CallbackParam(lambda: p.value**2), [], 0),
}


def perspective(x, p):
    scale, part = cp.Variable(nonneg=True), cp.Variable()
    return 0, [cp.perspective(cp.abs(part - p), scale) <= 0.4, scale == 1, part == x[2]], 0


def distance_to_below(x, p):
    y = cp.Variable(3)
    return partial_optimize(cp.Problem(cp.Minimize(4 * cp.norm1(x - y)), [y <= p]), [y])


def build(names, values):
    x, parameters = cp.Variable(3), [cp.Parameter(value=v, pos=True) for v in values]
    terms, constraints, penalties = zip(
        *(PLACES[name](x, p) for name, p in zip(names, parameters, strict=True)), strict=True
    )
    F = np.array([[1, 0.5, 0], [-0.5, 1, 0], [0, 0, 1]]) @ x - 3 + sum(terms)
    return vi.Problem({x: F}, sum(constraints, []), sum(penalties)), parameters


@pytest.mark.parametrize("seed", range(len(PLACES)))
def test_a_changed_parameter_gives_the_answer_of_a_fresh_model(seed):
    rng = np.random.default_rng(seed)
    names = [list(PLACES)[seed], *rng.choice(list(PLACES), 2)]
    scenarios = [rng.uniform(0.3, 0.8, 3)]
    for changed in range(3):
        scenarios.append(np.where(np.arange(3) == changed, 1.1 - scenarios[0], scenarios[-1]))
    fresh = [build(names, values)[0].solve().x for values in scenarios]
    problem, parameters = build(names, scenarios[0])
    columns = dict(zip(parameters, np.transpose(scenarios), strict=True))
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            swept = [result.x for result in problem.sweep(columns, executor)]
            np.testing.assert_allclose(swept, fresh, atol=1e-6)
    for values, expected in zip(scenarios, fresh, strict=True):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        np.testing.assert_allclose(problem.solve().x, expected, atol=1e-6)


@pytest.mark.parametrize("name", PLACES)
def test_each_place_matters_to_the_answer(name):
    first, second = (build([name], [value])[0].solve().x for value in (0.35, 0.7))
    assert np.abs(first - second).max() > 1e-3


@pytest.mark.parametrize("where", ["fun", "jac", "late", "derived"])
def test_a_function_that_reads_a_swept_parameter_is_refused_on_an_executor(where):
    x, p = cp.Variable(), cp.Parameter(name="tax", value=1.0)
    read = cp.CallbackParam(lambda: p.value, name="tax too") if where == "derived" else 1 * p

    def fun(value):
        return value - (
            3 if where == "late" and value < 1.5 else read.value if where != "jac" else 3
        )

    operator = vi.Operator(fun, lambda _: [[1 + 0 * p.value]] if where == "jac" else [[1]])
    problem = vi.Problem({x: operator}, [x <= 9 * read])
    assert problem.sweep({p: [2, 3]})[1].x == pytest.approx(3)
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(vi.ModelError, match="reads the parameter tax"),
    ):
        problem.sweep({p: [2, 3]}, pool)
    assert type(p) is cp.Parameter and p.value == 1


@pytest.mark.parametrize("processes", [False, True])
def test_deep_expressions_and_derived_parameters_travel(processes):
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    y = x
    for _ in range(2000):
        y = 0.999 * y + 0.001 * x
    problem = vi.Problem({x: y - 9}, [x <= cp.CallbackParam(lambda: 2 * p.value)])
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) if processes else ThreadPoolExecutor(1) as pool:
        results = problem.sweep({p: [1, 2, 3]}, pool)
    assert [result[x] for result in results] == pytest.approx([2, 4, 6])


def test_nodes_that_are_not_understood_are_refused_by_name():
    class Doubled(cp.exp):
        def numeric(self, values):
            return 2 * np.exp(values[0])

    class Renamed(cp.exp):
        pass

    x = cp.Variable()
    assert vi.Problem({x: Renamed(x) - 2}).solve().x == pytest.approx(np.log(2))
    for name, declare in {
        "Doubled": lambda: vi.Problem({x: Doubled(x) - 2}),
        "Doubled in constraints": lambda: vi.Problem({x: x}, [Doubled(x) <= 2]),
        "indicator": lambda: vi.Problem({x: cp.transforms.indicator([x >= 1])}),
        "PartialProblem": lambda: vi.Problem({x: distance_to_below(x, 1)}),
        "FiniteSet": lambda: vi.Problem({x: x}, [cp.FiniteSet(x, [1, 2])]),
    }.items():
        with pytest.raises(vi.ModelError, match=name):
            declare()


def test_a_players_cost_may_hold_an_indicator():
    x = cp.Variable()
    assert vi.Game([vi.Player(x, x**2 + cp.transforms.indicator([x >= 2]))]).solve().x == 2
