"""Answers belong to the call that made them, under PyTorch's ordinary modes."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from layered import supply

torch = pytest.importorskip("torch")
vt = pytest.importorskip("vimodel.torch")


class Spring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, load):
        return vt.solve(lambda x: self.stiffness * x - load, torch.zeros(()))


def test_weights_that_are_swapped_in_for_one_call_keep_their_gradient():
    def stretch(stiffness):
        return torch.func.functional_call(Spring(), {"stiffness": stiffness}, torch.tensor(6.0))

    stiffness = torch.tensor(2.0, requires_grad=True)
    assert torch.autograd.grad(stretch(stiffness), stiffness)[0] == pytest.approx(-1.5)
    assert torch.func.grad(stretch)(torch.tensor(2.0)) == pytest.approx(-1.5)


def test_each_solve_of_a_loop_keeps_its_own_function():
    def total(load):
        answers = []
        for rate in (2.0, 5.0):
            answers.append(vt.solve(lambda x, b: rate * x - b, 0.0, args=(load,)))  # noqa: B023
        return sum(answers)

    load = torch.tensor(1.0, requires_grad=True)
    assert torch.autograd.grad(total(load), load)[0] == pytest.approx(0.7)
    slopes = torch.func.grad(lambda loads: torch.vmap(total)(loads).sum())(torch.ones(2))
    assert slopes.tolist() == pytest.approx([0.7, 0.7])


@pytest.mark.parametrize("kind", ["expression", "function", "callback"])
def test_unlisted_parameters_count_as_at_the_call(kind):
    x, load, rate = cp.Variable(), cp.Parameter(), cp.Parameter(value=1.0)
    F = {
        "expression": rate * x - load,
        "function": lambda x: rate.value * x - load.value,
        "callback": cp.CallbackParam(lambda: rate.value) * x - load,
    }[kind]
    layer, given = vt.Layer(vi.Problem({x: F}), load, x), torch.tensor(1.0, requires_grad=True)
    answers = []
    for value in (2.0, 5.0):
        rate.value = value
        answers += layer(given)
    rate.value = 100.0
    assert torch.autograd.grad(sum(answers), given)[0] == pytest.approx(0.7)
    assert rate.value == 100


def test_a_function_that_has_changed_refuses_the_backward_pass():
    x, load, data = cp.Variable(), cp.Parameter(), {"rate": 2.0}
    layer = vt.Layer(vi.Problem({x: lambda x: data["rate"] * x - load.value}), load, x)
    (answer,) = layer(torch.tensor(1.0, requires_grad=True))
    data["rate"] = 5.0
    with pytest.raises(vi.ModelError, match="function has changed"):
        answer.backward()


def test_compile_leaves_the_solver_out_of_its_graphs():
    layer, graphs = vt.Layer(*supply()), []

    def backend(graph, _):
        graphs.append(graph)
        assert len(graphs) < 6
        return graph.forward

    def model(price):
        (supplied,) = layer(2 * price, 9.0)
        return 3 * vt.solve(lambda x: 4 * x - supplied, torch.zeros(()))

    price = torch.tensor(1.0, requires_grad=True)
    torch.compile(model, backend=backend)(price).backward()
    torch.compiler.reset()
    assert graphs and price.grad == pytest.approx(0.75)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_overflow_stays_in_its_member(bad):
    prices = torch.tensor([1.0, 3.0], requires_grad=True)
    vt.Layer(*supply())(prices, 9.0)[0].backward(torch.tensor([bad, 1.0]))
    assert prices.grad[0].isnan() and prices.grad[1] == 0.5


def test_inference_mode_with_tensors_made_in_it():
    with torch.inference_mode():
        M = 2 * torch.eye(3)
        closed = vt.solve(lambda x: M @ x + x**3 - 3, torch.zeros(3))
        passed = vt.solve(lambda x, M: M @ x + x**3 - 3, torch.zeros(3), args=(M,))
        assert vt.Layer(*supply())(torch.tensor(3.0), 9.0)[0] == 1.5
    assert closed.tolist() == passed.tolist() == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_is_solved_in_single(half, autocast):
    torch.manual_seed(1)
    net = torch.nn.Linear(5, 5).to(torch.float32 if autocast else half)
    start = torch.zeros(5, dtype=net.bias.dtype)
    with torch.autocast("cpu", half, enabled=autocast):
        drive = net(start + 1)
        x = vt.solve(lambda x: 4 * x + net(x) - drive, start)
    (slope,) = torch.autograd.grad(x.sum(), drive)
    M, bias = 4 * torch.eye(5) + net.weight.float(), net.bias.float()
    assert x.dtype == start.dtype and slope.dtype == half
    assert torch.allclose(x.float(), torch.linalg.solve(M, drive.float() - bias), rtol=1e-2)
    assert torch.allclose(slope.float(), torch.linalg.solve(M.T, torch.ones(5)), rtol=2e-2)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorised_jacobians(strategy):
    layer, prices = vt.Layer(*supply()), torch.tensor([-1.0, 3.0, 9.0])
    for answer, true in (
        (lambda p: layer(p, 2.0)[0], [0, 0.5, 0]),
        (lambda p: vt.solve(lambda x, p: 4 * x - p, torch.zeros(3), args=(p,)), [0.25] * 3),
    ):
        found = torch.autograd.functional.jacobian(answer, prices, False, False, True, strategy)
        assert found.numpy() == pytest.approx(np.diag(true))


def test_an_operator_that_is_the_gradient_of_an_energy():
    load = torch.tensor([2.0, 10.0], requires_grad=True)

    def F(x):
        energy = (x**4 / 4 + x**2 / 2 - load * x).sum()
        return torch.autograd.grad(energy, x, create_graph=True)[0]

    x = vt.solve(F, torch.zeros(2))
    assert x.tolist() == pytest.approx([1, 2])
    assert torch.autograd.grad(x.sum(), load)[0].tolist() == pytest.approx([1 / 4, 1 / 13])
    with torch.no_grad():
        assert vt.solve(F, torch.zeros(2)).numpy() == pytest.approx([1, 2])
    assert vi.solve(vt.operator(F), np.zeros(2)).x == pytest.approx([1, 2])


def test_a_complex_operator_is_refused():
    with pytest.raises(vi.ModelError, match="complex"):
        vt.solve(lambda x: x * (1 + 1j) - 1, torch.zeros(2))


def test_a_gradient_through_a_detached_x_is_not_given_in_silence():
    load = torch.tensor(2.0, requires_grad=True)
    x = vt.solve(lambda x: 3 * x + x.detach() - load, torch.zeros(()))
    with pytest.warns(vi.ConvergenceWarning, match="detach"):
        x.backward()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("load", [0.0, 1e-6, 1.0, 1e6])
def test_kinks_and_rounding_are_not_taken_for_a_detached_x(dtype, load):
    loads = torch.tensor([load, 0.0, -load], dtype=dtype, requires_grad=True)
    x = vt.solve(lambda x: x + x.relu() - loads, torch.zeros(3, dtype=dtype))
    assert torch.autograd.grad(x.sum(), loads)[0][2] == pytest.approx(1)


def test_a_batched_tensor_outside_args_is_refused_with_the_remedy():
    with pytest.raises(vi.ModelError, match="in args"):
        torch.vmap(lambda load: vt.solve(lambda x: 3 * x - load, torch.zeros(())))(torch.ones(2))
