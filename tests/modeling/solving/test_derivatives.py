"""Derivatives of answers, against differences of fresh solves."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import problems
import tntp
import vimodel as vi

M = np.array([[3.0, 1, -1, 0], [-1, 2, 0.5, 1], [1, -0.5, 2, 0], [0.5, -1, 0, 1.5]])
Q = np.array([-4.0, 3, -5, -2])
VALUES = np.array([0.7, 1.3, 0.0])


def matrix(x):
    return cp.bmat([[x[0], x[2]], [x[2], x[1]]])


# Each has the parameter p, whose last entry is zero, and gives constraints and a penalty.
PLACES = {
    "operator alone": lambda x, p: ([], None),
    "bounds": lambda x, p: ([x >= p[2], p[0] * x[2] <= p[1]], None),
    "fixed": lambda x, p: ([x[1] * p[0] == p[1]], None),
    "equality": lambda x, p: ([p @ x[:3] + x[3] == p[0] ** 2, x >= -5], None),
    "inequalities": lambda x, p: ([M[:3] @ x + p[0] * x[1] <= p, x >= -9], None),
    "smooth": lambda x, p: ([cp.sum(cp.exp(p[0] * x)) <= 3 * p[1]], None),
    "domain": lambda x, p: ([cp.sum(cp.log(p[1] + 1 - x)) >= 5 * p[0]], None),
    "ball": lambda x, p: ([cp.norm(x[:3] - p) <= p[1]], None),
    "kept cone": lambda x, p: ([cp.SOC(x[1] + p[2], x[2:])], None),
    "one-norm": lambda x, p: ([cp.norm1(x - p[2]) <= p[1] + 1], None),
    "PSD": lambda x, p: ([matrix(x) * p[0] + p[2] * np.eye(2) >> 0], None),
    "exponential": lambda x, p: ([cp.ExpCone(x[0] * p[0], x[3] + p[1], x[1] + 2)], None),
    "power": lambda x, p: ([cp.PowCone3D(x[0], x[1] + p[0], x[2] * p[1], 0.3)], None),
    "penalty": lambda x, p: ([], cp.norm1(cp.multiply(p + 2, x[:3] - p)) + cp.norm(x[2:] - p[0])),
    "kinked data": lambda x, p: ([cp.sum(x) >= 3 * cp.max(p) - cp.abs(p[0])], None),
}


def model(place, values=VALUES):
    x, p = cp.Variable(4), cp.Parameter(3, value=values)
    F = M @ x + Q + cp.exp(p[0] * x / 4) + p[1] * x[::-1] / 9 + p[2] + vi.power(2 + x**2, p[0] / 9)
    constraints, penalty = PLACES[place](x, p)
    return vi.Problem({x: F}, constraints, penalty), x, p, constraints


def flat(value):
    return np.concatenate(value, axis=None) if isinstance(value, list) else np.ravel(value)


def differences(answer, values, step=1e-4):
    shifts = step * np.eye(values.size).reshape(-1, *values.shape)
    return np.array([answer(values + h) - answer(values - h) for h in shifts]).T / (2 * step)


@pytest.mark.parametrize("place", PLACES)
def test_all_three_agree_with_differences(place):
    def answer(values):
        problem, x, _, constraints = model(place, values)
        problem.solve()
        return np.concatenate([x.value, *(flat(item.dual_value) for item in constraints)])

    expected = differences(answer, VALUES)
    problem, x, p, constraints = model(place)
    problem.solve()
    parts = [problem.sensitivity(item, p) for item in (x, *constraints)]
    parts = [piece for part in parts for piece in (part if isinstance(part, list) else [part])]
    found = np.vstack([part.reshape(-1, 3) for part in parts])
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert not constraints or np.abs(expected[4:]).max() > 1e-3  # the constraint binds
    x.gradient, p.delta = Q, np.array([1, -2, 0.5])
    problem.backward()
    problem.derivative()
    np.testing.assert_allclose(p.gradient, Q @ expected[:4], atol=1e-5)
    np.testing.assert_allclose(x.delta, expected[:4] @ p.delta, atol=1e-5)


@pytest.mark.parametrize("backend", ["clarabel", "scs", "tseng"])
@pytest.mark.parametrize("place", ["bounds", "inequalities", "ball", "PSD", "exponential"])
def test_the_backend_does_not_matter(place, backend):
    found = []
    for name in ("interior", backend):
        problem, x, p, _ = model(place)
        problem.solve(backend=name)
        found.append(problem.sensitivity(x, p))
    np.testing.assert_allclose(*found, atol=1e-5)


def test_games_saddles_shapes_and_defaults():
    X, y = cp.Variable((2, 2), PSD=True), cp.Variable(bounds=[None, cap := cp.Parameter(value=0.4)])
    C, width = cp.Parameter((2, 2), value=[[2.0, 1], [0, -1]]), cp.Parameter(nonneg=True, value=0.5)
    f = cp.sum_squares(X - C) + y * cp.trace(X) - y**2 + cp.sum(cp.huber(X, width))
    players = [vi.Player(X, f), vi.Player(y, cp.exp(y) - 2 * y * X[0, 0])]
    for problem in (vi.Saddle(f, X, y), vi.Game(players)):
        for parameter in (C, cap, width):
            start = np.array(parameter.value)

            def answer(values, parameter=parameter, problem=problem):
                parameter.value = values
                return problem.solve().x

            expected = differences(answer, start)
            answer(start)
            assert problem.sensitivity(X, parameter).shape == (2, 2, *parameter.shape)
            np.testing.assert_allclose(
                flat(problem.sensitivity(X, parameter)), flat(expected[:4]), atol=1e-5
            )
            problem.backward()
            np.testing.assert_allclose(flat(parameter.gradient), expected.sum(axis=0), atol=1e-5)
        problem.derivative()
        assert not X.delta.any() and y.delta == 0


@pytest.mark.parametrize(("dollars", "tonnes"), [(1e-6, 1e9), (1e6, 1e-6)])
def test_in_everyday_units(dollars, tonnes):
    q, cap = cp.Variable(2, nonneg=True), cp.Parameter(value=3 * tonnes)
    limit = cp.sum(q) <= cap
    problem = vi.Problem({q: dollars * (np.array([[2, 1], [0, 3]]) @ q / tonnes - 9)}, [limit])
    problem.solve()
    assert problem.sensitivity(q, cap) == pytest.approx([0.5, 0.5], rel=1e-6)
    assert problem.sensitivity(limit, cap) == pytest.approx(
        -1.5 * dollars / tonnes, rel=1e-6, abs=0
    )


def test_parameters_that_functions_and_callbacks_read():
    x, p, hidden = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=3.0)
    y, square = cp.Variable(), cp.CallbackParam(lambda: p.value**2)
    problem = vi.Problem({x: vi.Operator(lambda v: v**3 - 4 * p.value), y: y - square - p})
    problem.solve()
    assert [problem.sensitivity(item, p) for item in (x, y)] == pytest.approx([1 / 3, 5], rel=1e-5)
    problem = vi.Problem({x: vi.Operator(lambda v: 2 * v - hidden.value)})
    problem.solve()
    assert problem.sensitivity(x, hidden) == pytest.approx(0.5) and hidden.value == 3


KINKS = {
    "the bound x": lambda x, p: ([], p),
    "constraints.0.": lambda x, p: ([x[0] + x[1] <= 1 + p], 0),
    "constraints.1.": lambda x, p: ([x[0] <= 0.5, x[0] <= 0.5 + p], 0),
    "constraints.2.": lambda x, p: ([x[0] <= 0.5, x[1] <= -0.5, x[0] + x[1] <= p], 0),
    "norm": lambda x, p: ([cp.norm(x) <= 1 + p], 0),
}


@pytest.mark.parametrize("place", KINKS)
def test_at_a_kink_the_derivative_is_one_sided_and_the_others_warn(place):
    def build(value):
        x, p = cp.Variable(2, name="x", nonneg=place == "the bound x"), cp.Parameter(value=value)
        constraints, push = KINKS[place](x, p)
        shifted = x - np.array([1, 0])
        problem = vi.Problem({x: M[:2, :2] @ shifted + shifted**3 + push}, constraints)
        problem.solve()
        return problem, x, p

    problem, x, p = build(0.0)
    slopes = []
    for p.delta in (1.0, -1.0):
        problem.derivative()
        near, far = (build(h * p.delta)[1].value - x.value for h in (1e-4, 2e-4))
        np.testing.assert_allclose(x.delta, (4 * near - far) / 2e-4, atol=1e-5)
        slopes.append(x.delta)
    assert np.abs(sum(slopes)).max() > 0.1
    name = {"norm": "constraints.0.", "constraints.1.": "constraints"}.get(place, place)
    for ask in (problem.backward, lambda: problem.sensitivity(x, p)):
        with pytest.warns(vi.ConvergenceWarning, match=name):
            ask()


def test_what_is_unique_has_its_derivative_and_the_rest_warns():
    parts, total = cp.Variable(2, nonneg=True, name="parts"), cp.Variable()
    p = cp.Parameter(value=8.0)
    problem = vi.Problem({parts: 0, total: total**3 - p}, [cp.sum(parts) == total])
    problem.solve()
    assert problem.sensitivity(total, p) == pytest.approx(1 / 12)
    problem.backward()
    assert p.gradient == pytest.approx(2 / 12)
    parts.gradient, p.delta = np.array([1.0, 0.0]), 1.0
    for ask in (problem.backward, problem.derivative, lambda: problem.sensitivity(parts, p)):
        with pytest.warns(vi.ConvergenceWarning, match="not unique in parts"):
            ask()
    assert [parts.delta.sum(), total.delta] == pytest.approx([1 / 12] * 2)


@pytest.mark.skipif(not (problems.DATA / "tntp").is_dir(), reason="no tntp data")
def test_the_gradient_of_travel_time_by_every_toll_in_sioux_falls():
    network = tntp.read_network(problems.DATA / "tntp" / "SiouxFalls_net.tntp")
    tolls = cp.Parameter(76, value=np.zeros(76))
    problem, flow, totals = tntp.assignment(network, tolls)
    times = tntp.link_times(network, totals @ flow)

    def travel_time(values):
        tolls.value = values
        problem.solve()
        return times.value @ (totals @ flow.value)

    expected = differences(travel_time, np.zeros(76), 1e-3)
    travel_time(np.zeros(76))
    flow.gradient = totals.T @ (times.value + network.power * (times.value - network.free_time))
    with warnings.catch_warnings(action="error"):
        problem.backward()
    np.testing.assert_allclose(tolls.gradient, expected, atol=1e-5 * np.abs(expected).max())


def test_only_a_current_answer_is_differentiated():
    problem, x, p, _ = model("bounds")
    with pytest.raises(vi.ModelError, match="Call solve"):
        problem.backward()
    with pytest.warns(vi.ConvergenceWarning):
        problem.solve(max_iter=1)
    with pytest.raises(vi.ModelError, match="iteration_limit"):
        problem.derivative()
    problem.solve()
    before = problem.sensitivity(x, p)
    problem.sweep({p: [VALUES + 0.1]})
    np.testing.assert_allclose(problem.sensitivity(x, p), before)
    for of, to in (("x", p), (x, p[0]), (x, cp.Parameter(value=1.0)), (x >= 0, p)):
        with pytest.raises(vi.ModelError, match="not"):
            problem.sensitivity(of, to)
    p.value = VALUES + 1e-9
    with pytest.raises(vi.ModelError, match="has changed"):
        problem.sensitivity(x, p)


def test_an_ill_conditioned_answer_is_not_taken_for_an_arbitrary_one():
    size = 30_000
    u, load = cp.Variable(size), cp.Parameter(value=1.0)
    ends = cp.hstack([0, u, 0])
    problem = vi.Problem({u: -cp.diff(ends, 2) * (size + 1) ** 2 - load}, [u >= -1])
    problem.solve()
    places = np.arange(1, size + 1) / (size + 1)
    np.testing.assert_allclose(problem.sensitivity(u, load), places * (1 - places) / 2, atol=1e-6)


def slope_of(problem, x, p, delta=1.0):
    problem.solve()
    p.delta = delta
    problem.derivative()
    return x.delta


@pytest.mark.parametrize("stiffness", [1e6, 1e9, 1e12])
def test_through_a_stiff_link(stiffness):
    x, gap = cp.Variable(2), cp.Parameter(value=2.0)
    link = stiffness * (x[0] - x[1] - gap) * np.array([1, -1])
    problem = vi.Problem({x: cp.multiply([2, 3], x) + link})
    assert slope_of(problem, x, gap) == pytest.approx([0.6, -0.4], rel=1e-3)
    problem.backward()
    assert gap.gradient == pytest.approx(0.2, rel=1e-2)


@pytest.mark.parametrize("large", [1e3, 1e12])
@pytest.mark.parametrize("ball", [False, True])
def test_beside_a_large_unknown_and_a_kink(large, ball):
    x, p = cp.Variable(4, nonneg=True), cp.Parameter(value=0.25)
    limits = [x[0] <= 0.2501, *[cp.norm(x[2:] - [0, 2]) <= 1 + 2 * p] * ball]
    problem = vi.Problem({x: x - cp.hstack([p, large, 0, 9])}, limits)
    assert slope_of(problem, x, p) == pytest.approx([1, 0, 0, 2 * ball], abs=1e-5)


@pytest.mark.parametrize("value", [0.0, 3e-17, 1e-6, 1.7e9])
def test_a_parameter_that_only_a_function_reads(value):
    x, p = cp.Variable(), cp.Parameter(value=value)
    problem = vi.Problem({x: vi.Operator(lambda v: v - 2 - np.sin(p.value - value))})
    assert slope_of(problem, x, p) == pytest.approx(1, rel=1e-5)
    problem.backward()
    assert p.gradient == pytest.approx(1, rel=1e-5)
    p.value = value + 1
    with pytest.raises(vi.ModelError, match="has changed"):
        problem.backward()


def test_a_parameter_at_its_own_kink():
    x, p = cp.Variable(), cp.Parameter(value=2.0)
    problem = vi.Problem({x: x - cp.maximum(3 * p, 4 + p)})
    assert [slope_of(problem, x, p, way) for way in (1, -1)] == pytest.approx([3, -1])
    with pytest.warns(vi.ConvergenceWarning, match="kink at this value"):
        assert 0.99 < problem.sensitivity(x, p) < 3.01


def test_a_parameter_at_the_edge_of_its_domain():
    x, p = cp.Variable(), cp.Parameter(value=0.0, nonneg=True)
    problem = vi.Problem({x: vi.Operator(lambda v: v - 1 - 2 * p.value - np.sqrt(p.value) ** 4)})
    assert slope_of(problem, x, p) == pytest.approx(2, rel=1e-5)
    with pytest.warns(vi.ConvergenceWarning, match="cannot be trusted"):
        assert slope_of(vi.Problem({x: x - 1 - cp.sqrt(p)}), x, p) > 10


def test_a_parameter_is_not_written_to_while_it_is_differenced():
    x, p, seen = cp.Variable(), cp.Parameter(value=2.0), []

    def F(v):
        with ThreadPoolExecutor(1) as other:
            seen.append(other.submit(lambda: p.value).result())
        return v - p.value**2

    assert slope_of(vi.Problem({x: vi.Operator(F)}), x, p) == pytest.approx(4)
    assert set(seen) == {2.0}


@pytest.mark.parametrize("centre, width", [(4.6e6, 1.0), (40.75, 1e-5)])
def test_a_function_that_bends_within_the_usual_difference(centre, width):
    x, p = cp.Variable(1, value=[centre]), cp.Parameter(value=0.8)
    problem = vi.Problem({x: vi.Operator(lambda v: np.tanh((v - centre) / width) - p.value)})
    problem.solve()
    np.testing.assert_allclose(problem.sensitivity(x, p), width / (1 - 0.8**2), rtol=1e-5)


def test_a_gradient_that_a_cone_leaves_open_is_doubted():
    x, p = cp.Variable(2), cp.Parameter(value=0.3)
    problem = vi.Problem({x: cp.hstack([x[0] - p, 0])}, [cp.norm(x) <= 1])
    problem.solve()
    with pytest.warns(vi.ConvergenceWarning, match="cannot be trusted: a cone is degenerate"):
        problem.backward()
