"""``vi.interp`` and ``vi.apply`` as expressions."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special

import vimodel as vi


def test_a_table_has_numpys_value():
    at, knots, levels = np.array([[-5, 0.5], [1.5, 9]]), [0, 1, 2], [3, 5, 4]
    x = cp.Variable((2, 2), value=at)
    for found in (vi.interp(x, knots, levels).value, vi.interp(at, knots, levels)):
        np.testing.assert_array_equal(found, np.interp(at, knots, levels))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda x: vi.interp(x, [0, 2, 1], [0, 1, 2]), "from 2 to 1"),
        (lambda x: vi.interp(x, [0, 1], [0, 1, 2]), "equally long"),
        (lambda x: vi.interp(x, [], []), "not empty"),
        (lambda x: vi.interp(x, [0, 1], [0, np.nan]), "fp"),
        (lambda x: vi.interp(1.0, x, [0, 1]), "must not depend on a variable"),
        (lambda x: vi.apply(x, np.exp), "function comes first"),
        (lambda x: vi.apply(3, x), "fun"),
        (lambda x: vi.apply(np.exp, x, shape=-1), "shape"),
        (lambda x: vi.Problem({x: vi.apply(np.sum, x)}).solve(), "Pass shape="),
        (lambda x: vi.Problem({x: vi.apply(np.exp, x, jac=np.sum)}).solve(), "jac of exp"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(vi.ModelError, match=words):
        call(cp.Variable(2))


@pytest.mark.parametrize(
    "jac", [None, np.cosh, lambda v: np.diag(np.cosh(v)), lambda v: sp.diags_array(np.cosh(v))]
)
def test_a_function_with_each_kind_of_jacobian(jac):
    x, level = cp.Variable(3), cp.Parameter(3, value=[1, 2, -3])
    problem = vi.Problem({x: vi.apply(np.sinh, 2 * x + 1, jac) - level})
    problem.solve()
    np.testing.assert_allclose(x.value, (np.arcsinh(level.value) - 1) / 2, rtol=1e-12)
    slopes = np.diag(0.5 / np.sqrt(1 + level.value**2))
    np.testing.assert_allclose(problem.sensitivity(x, level), slopes, rtol=1e-8, atol=1e-12)


def test_functions_that_change_the_shape_and_feed_one_another():
    x = cp.Variable(3)
    total = vi.apply(special.logsumexp, x, shape=())
    spread = vi.apply(lambda t: np.array([1, 2, 3]) * np.tanh(t) / 9, total, shape=3)
    vi.Problem({x: x + cp.pos(spread) - 1}).solve()
    expected = 1 - np.array([1, 2, 3]) * np.tanh(special.logsumexp(x.value)) / 9
    np.testing.assert_allclose(x.value, expected, rtol=1e-12)


def test_one_entry_of_a_function_depends_on_all():
    x = cp.Variable(2)
    problem = vi.Problem({x: [x[0] - vi.apply(np.flip, x)[0], x[1] - 3]})
    np.testing.assert_allclose(problem.solve().x, [3, 3])
    assert problem.check().monotone is None


def test_a_long_entrywise_function_takes_few_calls():
    x, calls = cp.Variable(20_000), []
    vi.Problem({x: x + vi.apply(lambda v: calls.append(1) or np.tanh(v), x) - 1}).solve()
    np.testing.assert_allclose(x.value + np.tanh(x.value), 1)
    assert len(calls) < 1000


def test_a_domain_error_counts_as_not_finite_and_others_surface():
    x = cp.Variable(value=9.0)
    vi.Problem({x: vi.apply(math.log, x) + 5}).solve()
    assert x.value == pytest.approx(math.exp(-5))
    with pytest.raises(KeyError):
        vi.Problem({x: vi.apply(lambda v: {}[0], x)}).solve()


def test_a_wrong_jacobian_is_named():
    x = cp.Variable(2)
    with pytest.warns(vi.ConvergenceWarning, match="Jacobian looks wrong"):
        vi.Problem({x: vi.apply(np.sinh, x, jac=lambda v: -np.cosh(v)) - 3}).solve()


@pytest.mark.parametrize("jac", [None, np.sinh])
def test_a_function_in_a_cost_is_differentiated(jac):
    x = cp.Variable(2)
    vi.Game([vi.Player(x, cp.sum(vi.apply(np.cosh, x, jac)) - np.array([1, 2]) @ x)]).solve()
    np.testing.assert_allclose(x.value, np.arcsinh([1, 2]), rtol=1e-7)


def test_a_parameter_that_only_the_function_reads():
    x, level = cp.Variable(), cp.Parameter(value=1.0)
    problem = vi.Problem({x: vi.apply(lambda v: v - level.value**2, x)})
    np.testing.assert_allclose([r.x for r in problem.sweep({level: [2, 3]})], [4, 9])
    problem.solve()
    assert problem.sensitivity(x, level) == pytest.approx(2)


def test_both_are_printed_and_stored():
    x = cp.Variable(name="x")
    problem = vi.Problem(
        {x: vi.apply(np.arctan, x) + vi.interp(x, [0, 2], [-1 - np.pi / 4, 1 - np.pi / 4])}
    )
    assert "arctan(x) + interp(x, [0, 2]" in str(problem)
    stored = pickle.dumps(problem)
    assert b"modeling.functions" not in stored
    for twin in (pickle.loads(stored), copy.deepcopy(problem)):
        assert twin.solve().x == pytest.approx(1)
