"""``result[expression]``, against closed forms and CVXPY's own values."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import vimodel as vi

EXECUTORS = [nullcontext, ThreadPoolExecutor, ProcessPoolExecutor]


def duopoly():
    """The price is (100 + 2c) / 3."""
    q, c = cp.Variable(2, nonneg=True, name="q"), cp.Parameter(value=10.0)
    price = 100 - cp.sum(q)
    return vi.Problem({q: c - price + q}), q, c, price


def nearest(x, p):
    y = cp.Variable(3)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(y - x)), [y >= p]), [y])


def support(x, p):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(p * x)


ATOMS = {
    "kinks": lambda x, p: cp.max(x) + cp.norm1(p * x) + cp.pos(x) + cp.sum_largest(x, 2),
    "matrices": lambda x, p: cp.lambda_max(cp.diag(x)) + cp.normNuc(cp.outer(x, p * x)),
    "exponent": lambda x, p: cp.power(cp.abs(x), p) + vi.power(p, x) + x**3,
    "huber": lambda x, p: cp.huber(x, p),
    "given": lambda x, p: vi.given(p * x[0]) * x,
    "sparse": lambda x, p: cp.diag(x) @ x,
    "parameter": lambda x, p: p,
    "partial_optimize": nearest,
    "suppfunc": support,
    "indicator": lambda x, p: cp.transforms.indicator([x <= p]),
}


@pytest.mark.parametrize("name", ATOMS)
def test_any_atom_has_its_value_after_the_leaves_have_changed(name):
    x, p = cp.Variable(3), cp.Parameter(value=1.5, nonneg=True)
    result = vi.Problem({x: x - p * np.array([1, -2, 3])}).solve()
    expression = ATOMS[name](x, p)
    expected = expression.value
    x.value, p.value = np.zeros(3), 7.0
    np.testing.assert_allclose(result[expression], expected, rtol=1e-6)
    assert np.shape(result[expression]) == expression.shape
    assert not x.value.any() and p.value == 7


def test_a_perspective_reads_the_result():
    x, s, p = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=2.0)
    result = vi.Problem({x: x - 3, s: s - p}).solve()
    x.value, s.value, p.value = None, None, 0.0
    assert result[cp.perspective(cp.sum_squares(x) + p, s)] == pytest.approx(18 / 2 + 2 * 2)


@pytest.mark.parametrize("executor", EXECUTORS)
def test_each_scenario_keeps_its_parameters_and_shares_the_others(executor):
    x, c, big = cp.Variable(), cp.Parameter(), cp.Parameter(1000, value=np.ones(1000))
    problem = vi.Problem({x: x - c - cp.sum(big)})
    with executor() as pool, pytest.warns(vi.ConvergenceWarning):
        *results, failed = problem.sweep({c: [1, 2, 3, [4, 5]]}, pool)
    big.value = np.zeros(1000)
    assert [result[c * x + big[0]] for result in results] == pytest.approx([1002, 2005, 3010])
    assert np.isnan(failed[c]) and np.isnan(failed[c * x])
    assert len(pickle.dumps(results)) < len(pickle.dumps(results[0])) + big.value.nbytes


@pytest.mark.parametrize("executor", EXECUTORS[:2])
def test_callbacks_follow_the_result(executor):
    x, p, other = cp.Variable(), cp.Parameter(value=1.0), cp.Parameter(value=2.0)
    inner = cp.CallbackParam(lambda: other.value * p.value)
    outer = cp.CallbackParam(lambda: 10 * p.value)
    with executor() as pool:
        [result] = vi.Problem({x: x - inner}).sweep({p: [3.0]}, pool)
    other.value = 0.0
    assert result[cp.hstack([x, p, other, inner, outer])] == pytest.approx([6, 3, 2, 6, 30])


def test_a_swept_parameter_that_only_a_function_reads():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    [result] = vi.Problem({x: vi.Operator(lambda x: x - p.value)}).sweep({p: [3.0]})
    assert result[p * x] == pytest.approx(9)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_answers_to_the_copied_model(clone):
    problem, _, c, price = duopoly()
    result = problem.solve()
    c.value = 25.0
    assert clone(result)[c * price] == pytest.approx(400)
    for order in (1, -1):
        twin, _, cost, paid = clone((result, problem, c, price)[::order])[::order]
        assert twin[cost * paid] == pytest.approx(400) and cost.value == 25


def test_a_new_process_does_not_confuse_parameters_by_their_ids():
    problem, q, c, _ = duopoly()
    code = """import pickle, sys, cvxpy as cp
result, q, c = pickle.load(sys.stdin.buffer)
print(result[c * q[0]], result[cp.Parameter(value=2.0, id=c.id) * q[0]])"""
    given = pickle.dumps((problem.solve(), q, c))
    printed = subprocess.check_output([sys.executable, "-c", code], input=given)
    assert list(map(float, printed.split())) == pytest.approx([300, 60])


def test_what_the_model_does_not_hold():
    problem, q, c, price = duopoly()
    result, weight = problem.solve(), cp.Parameter(name="weight")
    with pytest.raises(vi.ModelError, match="weight has no value"):
        result[weight * price]
    weight.value = 2.0
    assert result[weight * price] == pytest.approx(80)
    with pytest.raises(KeyError, match="stranger is not a variable"):
        result[price + cp.Variable(name="stranger", value=1.0)]
    result[c + 0 * q][:] = 0
    assert result[c] == 10


def test_an_expression_of_any_depth():
    x = deep = cp.Variable()
    for _ in range(1500):
        deep = -(deep + 1)
    assert vi.Problem({x: x - 2}).solve()[deep] == pytest.approx(2)
