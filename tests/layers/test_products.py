"""Derivatives of answers whose Jacobian is known only by its products."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import vimodel as vi
from vimodel import sets
from vimodel.layers.functions import LARGEST_MATRIX

LARGE, SMALL = 60_000, 300
NO_MATRIX = {"dense_limit": 8 * SMALL**2 - 1}
SETS = {
    "box": sets.Box(0, 0.3),
    "simplex": sets.Simplex(20),
    "ball": sets.Ball(0, 2),
    "rows": sets.Polyhedron(np.cos(np.outer([0, 1, 2], np.arange(SMALL))), [-3, -1, 50]),
}


@pytest.fixture
def torch():
    pytest.importorskip("vimodel.torch")
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    pytest.importorskip("vimodel.jax")
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", False)


def ring(x, load):
    """Monotone and not symmetric, in any array library."""
    return x**3 + 3 * x - x[np.arange(len(x)) - 1] - load


def data(size):
    """A load, and a direction."""
    return np.random.default_rng(0).normal(size=(2, size))


def exact_in_the_orthant(x, direction):
    """The gradient by the load and the response to it, from sparse direct solves."""
    behind = sp.eye_array(x.size, k=-1) + sp.eye_array(x.size, k=x.size - 1)
    free = x > 0
    face = sp.csc_array(sp.diags_array(3 * x**2 + 3) - behind)[free][:, free]
    found = np.zeros((2, x.size))
    found[:, free] = spsolve(face.T, direction[free]), spsolve(face, direction[free])
    return found


def in_torch(torch, fun, load, direction, over=None, dtype=None, **options):
    """The answer, the gradient by the load, and the response to it."""
    load, direction = (torch.tensor(array, dtype=dtype) for array in (load, direction))

    def answer(load):
        return vi.torch.solve(fun, torch.zeros_like(load), over, (load,), **options)

    x, pull = torch.func.vjp(answer, load)
    found = x, pull(direction)[0], torch.func.jvp(answer, (load,), (direction,))[1]
    return np.array([part.numpy() for part in found], float)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-9), ("float32", 1e-5)])
def test_torch_differentiates_a_large_problem(torch, dtype, error):
    load, direction = data(LARGE)
    load += np.sign(load)  # far from kinks, which single precision could not place
    x, *found = in_torch(torch, ring, load, direction, sets.Orthant(), getattr(torch, dtype))
    np.testing.assert_allclose(found, exact_in_the_orthant(x, direction), rtol=0, atol=error)


def test_jax_differentiates_a_large_problem(jax):
    load, direction = data(LARGE)

    def answer(load):
        return vi.jax.solve(ring, np.zeros(LARGE), sets.Orthant(), (load,))

    x, response = jax.jvp(answer, [load], [direction])
    gradient = jax.jit(jax.grad(lambda load: answer(load) @ direction))(load)
    exact = exact_in_the_orthant(np.asarray(x), direction)
    np.testing.assert_allclose([gradient, response], exact, rtol=0, atol=1e-9)


def test_torch_differentiates_the_projection_on_a_simplex(torch):
    load, direction = data(LARGEST_MATRIX + 1)
    x, *found = in_torch(torch, lambda x, load: x - load, load, direction, sets.Simplex(1000))
    exact = (direction - direction[x > 0].mean()) * (x > 0)
    np.testing.assert_allclose(found, [exact, exact], rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", SETS)
def test_torch_gives_the_same_by_products_as_by_a_matrix(torch, kind):
    problem = torch, ring, *data(SMALL), SETS[kind]
    found, expected = in_torch(*problem, **NO_MATRIX), in_torch(*problem)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("size", [3, SMALL])
def test_torch_keeps_the_products_of_the_function_as_it_was(torch, size):
    load, rates = torch.ones(size, requires_grad=True), [torch.full((size,), 2.0)]
    x = vi.torch.solve(lambda x: rates[0] * x - load, torch.zeros(size), dense_limit=8)
    rates[0].mul_(5)
    rates[0] = None
    for _ in range(2):
        (gradient,) = torch.autograd.grad(x.sum(), load, retain_graph=True)
        assert gradient.numpy() == pytest.approx(0.5)


def test_torch_batches_products(torch):
    def answer(load):
        return vi.torch.solve(lambda x, b: 4 * x - b, torch.zeros(2), args=(load,), dense_limit=8)

    batched = torch.vmap(torch.func.jacrev(answer))(torch.ones(3, 2))
    vectorised = torch.autograd.functional.jacobian(answer, torch.ones(2), vectorize=True)
    for jacobian in (*batched, vectorised):
        assert jacobian.numpy() == pytest.approx(np.eye(2) / 4)


def test_torch_warns_of_a_detached_x(torch):
    load = torch.ones(SMALL, requires_grad=True)
    x = vi.torch.solve(lambda x: 3 * x + x.detach() - load, torch.zeros(SMALL), **NO_MATRIX)
    with pytest.warns(vi.ConvergenceWarning, match="detach"):
        x.sum().backward()


def test_torch_warns_of_a_kink(torch):
    load = torch.arange(SMALL, dtype=torch.float64, requires_grad=True)
    x = vi.torch.solve(lambda x: x - load, 0 * load.detach(), sets.Orthant(), **NO_MATRIX)
    with pytest.warns(vi.ConvergenceWarning, match=r"kink at .*x\[0\]"):
        x.sum().backward()


def test_torch_warns_if_gmres_stagnates(torch):
    """A cyclic shift is regular, but GMRES gains nothing on it until the last step."""
    load = torch.ones(SMALL, dtype=torch.float64, requires_grad=True)
    x = vi.torch.solve(lambda x: x.roll(1) - load, load.detach(), **NO_MATRIX)
    with pytest.warns(vi.ConvergenceWarning, match="GMRES did not converge"):
        x[0].backward()


def test_torch_warns_only_of_what_is_not_unique(torch):
    load = torch.tensor(data(SMALL)[0], requires_grad=True)

    def centred(x):
        return x - x.mean()

    x = vi.torch.solve(lambda x: centred(x - load), 0 * load.detach(), **NO_MATRIX)
    (gradient,) = torch.autograd.grad(x[0] - x[1], load, retain_graph=True)
    assert gradient.numpy() == pytest.approx(np.eye(SMALL)[0] - np.eye(SMALL)[1], abs=1e-7)
    with pytest.warns(vi.ConvergenceWarning, match="not unique"):
        (gradient,) = torch.autograd.grad(x[0], load)
    assert gradient.numpy() == pytest.approx(centred(np.eye(SMALL)[0]), abs=1e-3)


def model(matrix, constraints):
    x, level = cp.Variable(SMALL), cp.Parameter(value=2.0)
    problem = vi.Problem({x: vi.Affine(matrix, data(SMALL)[0])}, constraints(x, level))
    problem.solve()
    return problem, x, level


BAND = sp.csr_array(3 * sp.eye_array(SMALL) - sp.eye_array(SMALL, k=1))
CONSTRAINTS = {
    "simplex": lambda x, level: [x >= 0, cp.sum(x) == level],
    "cone": lambda x, level: [cp.SOC(level, x)],
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_model_has_the_same_derivatives_with_a_linear_operator(kind):
    found = []
    for matrix in (BAND, aslinearoperator(BAND)):
        problem, x, level = model(matrix, CONSTRAINTS[kind])
        x.gradient, level.delta = data(SMALL)[1], 1.0
        problem.backward()
        problem.derivative()
        found.append([level.gradient, *x.delta, *problem.sensitivity(x, level)])
    np.testing.assert_allclose(*found, rtol=0, atol=1e-6)


def test_a_model_finds_a_null_space_by_products():
    slopes = sp.diags_array(np.append(0.0, np.ones(SMALL - 1)))
    x, level = cp.Variable(SMALL), cp.Parameter(value=2.0)
    problem = vi.Problem({x: vi.Affine(aslinearoperator(slopes))}, [x[1] >= level])
    problem.solve()
    assert problem.sensitivity(x[1], level) == pytest.approx(1)
    with pytest.warns(vi.ConvergenceWarning, match="not unique"):
        problem.sensitivity(x[0], level)


def test_products_without_a_transpose_are_refused():
    one_way = LinearOperator(BAND.shape, BAND.__matmul__, dtype=float)
    problem, x, level = model(one_way, CONSTRAINTS["simplex"])
    with pytest.raises(vi.ModelError, match="rmatvec"):
        problem.sensitivity(x, level)
