import copy
import gc
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from layered import KINDS, PUSH, TURN, constrained, supply
from vimodel.layers import functions

torch = pytest.importorskip("torch")
vt = pytest.importorskip("vimodel.torch")


def tensors(*values, dtype=torch.float64):
    return [torch.tensor(value, dtype=dtype, requires_grad=True) for value in values]


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_agree_with_differences_and_the_model_is_left_alone(kind):
    problem, parameters, outputs, values = constrained(kind)
    layer = vt.Layer(problem, parameters, outputs)
    assert torch.autograd.gradcheck(layer, tensors(*values), check_forward_ad=True, fast_mode=True)
    assert all(item.value is None for item in (*parameters, outputs[0]))
    x, dual = layer(*tensors(*values))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    assert x.detach().numpy() == pytest.approx(problem.solve().x) and dual.abs().max() > 0.01
    true = outputs[1].dual_value
    true = np.concatenate(true, axis=None) if isinstance(true, list) else true
    assert dual.detach().numpy() == pytest.approx(true, abs=1e-8)


def test_batches_shared_values_types_and_many_calls_before_one_backward_pass():
    layer = vt.Layer(*supply())
    prices, capacity = tensors([-1.0, 3.0, 9.0], 2.0, dtype=torch.float32)
    (first,), (second,) = layer(prices, capacity), layer(2 * prices, 5)
    (first.sum() + second.sum()).backward()
    assert first.tolist() == [0, 1.5, 2] and first.dtype == torch.float32
    assert prices.grad.tolist() == [0, 1.5, 0] and capacity.grad == 1
    with torch.no_grad():
        assert not layer(prices, capacity)[0].requires_grad
    for twin in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert isinstance(twin, torch.nn.Module) and twin(prices, capacity)[0].equal(first)


def test_functional_transforms_and_no_silent_second_derivative():
    layer, prices = vt.Layer(*supply()), torch.tensor([-1.0, 3.0, 9.0])

    def revenue(price):
        return price * layer(price, 2.0)[0]

    assert torch.func.vmap(torch.func.grad(revenue))(prices).tolist() == [0, 3, 2]
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert jacobian(revenue)(prices).diag().tolist() == [0, 3, 2]
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.func.grad(torch.func.grad(lambda price: layer(price, 2.0)[0]))(prices[1])
    (price,) = tensors(3.0)
    (slope,) = torch.autograd.grad(layer(price, 2.0)[0], price, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        slope.backward()


def test_failures_and_kinks_name_their_member():
    layer = vt.Layer(*supply())
    with pytest.raises(vi.ModelError, match="Member 1 of the batch.*infeasible: No point"):
        layer(1.0, torch.tensor([1.0, -1.0]))
    with pytest.raises(vi.ModelError, match=r"price has shape \(2, 2\)"):
        layer(torch.ones(2, 2), 1.0)
    with pytest.warns(vi.ConvergenceWarning, match="Member 1 .* kink .* 1 more of 3") as seen:
        layer(*tensors([1.0, 0.0, 0.0], 2.0))[0].sum().backward()
    assert len(seen) == 1


def test_a_function_in_the_model_sees_the_layers_values():
    x, level = cp.Variable(), cp.Parameter(value=0.0)
    layer = vt.Layer(vi.Problem({x: lambda x: np.exp(x) - level.value}), level, x)
    (value,) = tensors(4.0)
    assert torch.autograd.grad(layer(value)[0], value)[0] == pytest.approx(0.25)


@pytest.mark.parametrize("over", [vi.sets.Orthant(), vi.sets.Simplex(), vi.sets.Ball(radius=0.5)])
def test_solve_has_gradients_by_its_arguments(over):
    def answer(M, q):
        def F(x, given):
            return given["M"] @ x + given["q"] + x**3

        return vt.solve(F, torch.zeros(4).double(), over, args=({"M": M, "q": q},))

    M, q = tensors(TURN, PUSH / 4)
    assert torch.autograd.gradcheck(answer, (M, q), fast_mode=True)
    both = torch.func.vmap(torch.func.grad(lambda q: answer(M.detach(), q)[1]))(torch.stack([q, q]))
    assert both[1].tolist() == pytest.approx(torch.autograd.grad(answer(M, q)[1], q)[0].tolist())


def test_a_single_precision_module_is_solved_and_trained():
    torch.manual_seed(0)
    net = torch.nn.Linear(6, 6)

    def F(x):
        return 2 * x + net(x).tanh()

    x = vt.solve(F, torch.zeros(6))
    x.sum().backward()
    slopes = torch.func.jacrev(F)(x.detach())
    expected = -torch.linalg.solve(slopes.T, torch.ones(6)) * (1 - net(x).tanh() ** 2)
    assert F(x).abs().max() < 1e-5 and torch.allclose(net.bias.grad, expected, atol=1e-4)
    for operator in (vt.operator(F), lambda x: F(torch.tensor(x).float())):
        assert vi.solve(operator, np.zeros(6)).x == pytest.approx(x.tolist(), abs=1e-4)


def test_a_large_operator_gives_products():
    size = functions.LARGEST_MATRIX + 1
    result = vi.solve(vt.operator(lambda x: x**3 + 2 * x - x.roll(1) - 2), np.zeros(size))
    assert result.x == pytest.approx(1) and result.stats.jacobian_products


def test_training_keeps_nothing():
    layer, sizes = vt.Layer(*supply()), []
    tracemalloc.start()
    for _ in range(3):
        for step in range(60):
            layer(*tensors(1 + step / 100, 2.0))[0].backward()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000
