import pickle

import numpy as np
import pytest

import vimodel as vi
from layered import KINDS, PUSH, TURN, constrained, supply
from vimodel.layers import functions

jax = pytest.importorskip("jax")
vj = pytest.importorskip("vimodel.jax")
check_grads = pytest.importorskip("jax.test_util").check_grads


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def double(request):
    jax.config.update("jax_enable_x64", request.param)
    yield request.param
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_agree_with_differences(kind, double):
    problem, parameters, outputs, values = constrained(kind)
    layer, values = vj.Layer(problem, parameters, outputs), list(map(jax.numpy.asarray, values))
    check_grads(layer, values, order=1, eps=1e-5 if double else 1e-3)
    assert layer(*values)[0].dtype == (np.float64 if double else np.float32)


@pytest.mark.parametrize("compiled", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_transformations(compiled, double):
    layer, prices = pickle.loads(pickle.dumps(vj.Layer(*supply()))), np.array([-1.0, 3.0, 9.0])

    def revenue(price, capacity=2.0):
        return price * layer(price, capacity)[0]

    assert compiled(jax.vmap(jax.grad(revenue)))(prices).tolist() == [0, 3, 2]
    for jacobian in (jax.jacrev, jax.jacfwd):
        assert np.diag(compiled(jacobian(revenue))(prices)).tolist() == [0, 3, 2]
    assert compiled(jax.grad(lambda capacity: revenue(prices, capacity).sum()))(2.0) == 9
    for second in (jax.hessian(revenue), jax.grad(jax.grad(lambda p: layer(p, 2.0)[0]))):
        with pytest.raises(NotImplementedError, match="first derivatives"):
            compiled(second)(3.0)
    with pytest.raises(Exception, match="Member 1 of the batch.*infeasible"):
        jax.block_until_ready(compiled(layer)(1.0, np.array([1.0, -1.0])))


def F(x, M, q):
    return M @ x + q + x**3


@pytest.mark.parametrize("over", [vi.sets.Orthant(), vi.sets.Ball(radius=0.5)])
def test_solve_has_derivatives_by_its_arguments(over, double):
    def answer(M, q):
        return vj.solve(F, np.zeros(4), over, (M, q))

    values = jax.numpy.asarray(TURN), jax.numpy.asarray(PUSH + 0.7)
    check_grads(jax.jit(answer), values, order=1, eps=1e-5 if double else 1e-2)
    both = jax.vmap(answer, (None, 0))(TURN, np.array([PUSH, -PUSH]))
    true = vi.solve(lambda x: F(x, TURN, -PUSH), np.zeros(4), over).x
    assert np.asarray(both[1]) == pytest.approx(true, abs=1e-8 if double else 1e-4)


@pytest.mark.parametrize("size", [5, functions.LARGEST_MATRIX + 1])
def test_an_operator_gives_a_matrix_or_products(size, double):
    operator = vj.operator(lambda x: x**3 + 2 * x - jax.numpy.roll(x, 1) - 2)
    result = vi.solve(operator, np.zeros(size))
    assert result.x == pytest.approx(1, abs=1e-4) and bool(result.stats.jacobian_products) == (
        size > 5
    )
