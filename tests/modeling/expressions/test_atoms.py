"""Values against CVXPY's own evaluation, and derivatives against differences of it."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import vimodel as vi
from vimodel.autodiff.forms import Form
from vimodel.autodiff.graph import Graph
from vimodel.autodiff.tape import Tape
from vimodel.modeling.expressions.translate import Translator
from vimodel_backends.linalg.matrices import LowRank, to_dense

RNG = np.random.default_rng(0)
A, B, CUBE = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 2)), RNG.normal(size=(2, 4, 3))
P = cp.Parameter((4, 3), value=A)
EXPONENT = cp.Parameter(value=1.7)


def compile_tape(X, expression, gradient=False):
    graph = Graph(X.size, np.inf)
    form = Translator(graph, {id(X): Form.of_slots(0, X.size)}).translate(expression, str)
    tape = Tape(graph, graph.gradient(form, np.arange(X.size)) if gradient else form, True)
    tape.load({node: np.ravel(node.data.value) for node in graph.nodes if node.kind == "data"})
    return tape


def differences(function, x):
    steps = 1e-6 * np.eye(x.size)
    return np.column_stack([(function(x + step) - function(x - step)) / 2e-6 for step in steps])


def check(X, expression, x):
    def reference(point):
        X.value = point.reshape(X.shape)
        value = expression.value
        return np.ravel(value.toarray() if sp.issparse(value) else value)

    def close(actual, expected, tolerance):
        assert np.abs(actual - expected).max() <= tolerance * (1 + np.abs(expected).max())

    tape = compile_tape(X, expression)
    close(tape.value(x), reference(x), 1e-11)
    close(to_dense(tape.jacobian(x)), differences(reference, x), 1e-6)
    weights = np.cos(np.arange(expression.size))
    gradient = compile_tape(X, weights @ cp.vec(expression, order="C"), gradient=True)
    close(gradient.value(x), weights @ to_dense(tape.jacobian(x)), 1e-11)
    close(to_dense(gradient.jacobian(x)), differences(gradient.value, x), 1e-6)


def definite(X):
    return X @ X.T + np.eye(3)


ATOMS = {
    "indexing": lambda X: cp.hstack([X[1], X[::-1, 2], X[[0, 2], [1, 1]], X[A.T > 0], X[0, 0]]),
    "stacking": lambda X: cp.bmat([[X, np.ones((3, 1))], [X[:1], X[:1, :1]]]),
    "concatenate": lambda X: cp.concatenate([X, 2 * X], axis=1),
    "reshape": lambda X: cp.reshape(X, (2, 6), "F") + cp.reshape(X.T, (2, 6), "C"),
    "broadcast": lambda X: cp.broadcast_to(X[0], (2, 3, 4)) + X[1, 1] + X[:, :1],
    "diagonals": lambda X: cp.diag(X[0], 1)[:2, 2] + cp.diag(X[:, :3], -1) + cp.trace(X[:, 1:]),
    "triangle": lambda X: cp.vec_to_upper_tri(cp.upper_tri(X[:, :3])),
    "sums": lambda X: cp.sum(X, 0) + cp.sum(X, 1, keepdims=True) + cp.mean(X),
    "sums of a cube": lambda X: cp.sum(cp.reshape(X, (2, 3, 2), "C"), axis=(0, 2)),
    "permute": lambda X: cp.transpose(cp.reshape(X, (2, 3, 2), "C"), (1, 2, 0)),
    "cumsum and diff": lambda X: cp.diff(cp.cumsum(X, axis=1) + cp.cumsum(X), axis=0),
    "matmul": lambda X: A @ X @ B + sp.csr_array(A) @ X[:, :2] + (X[0] @ B)[None],
    "batched matmul": lambda X: CUBE @ X,
    "quadratic matmul": lambda X: X @ X.T + X[0] @ X[1] + cp.outer(X[:, 0], X[:, 1]),
    "kron": lambda X: cp.kron(B, X) + cp.kron(X, B),
    "convolve": lambda X: cp.convolve(B[:, 0], X[0]),
    "partial trace": lambda X: cp.partial_trace(cp.vstack([X, X[:1]]), (2, 2)),
    "einsum": lambda X: cp.einsum("ij,jk->ik", X, B),
    "wraps": lambda X: cp.real(cp.conj(X)) + cp.psd_wrap(X[:, :3])[0, 1],
    "products": lambda X: cp.multiply(sp.csr_array(A.T), X) + cp.multiply(X, X[0]) / 3,
    "quotients": lambda X: X / cp.sum(X) + 1 / X + cp.inv_pos(X),
    "powers": lambda X: (X - 2) ** 3 + cp.sqrt(X) + X**-1.5 + X**0 + X**1 + cp.square(X) + 2**X,
    "smoothed kinks": lambda X: (
        cp.abs(X - 0.5) ** 3 + cp.pos(X - 0.5) ** 2 + cp.huber(X - 0.5, 0.2)
    ),
    "exp and log": lambda X: cp.exp(X) + cp.log(2 * X) + cp.log1p(X) + cp.logistic(X) + cp.xexp(X),
    "entropies": lambda X: cp.entr(X) + cp.rel_entr(X, X[0]) + cp.kl_div(2 * X, X[::-1]),
    "trigonometric": lambda X: cp.nlp.sin(X) + cp.nlp.cos(2 * X) + cp.nlp.tan(X),
    "hyperbolic": lambda X: cp.nlp.sinh(X) + cp.nlp.tanh(X) + cp.nlp.asinh(X) + cp.nlp.atanh(X),
    "normal cdf": lambda X: cp.nlp.normcdf(X),
    "norms": lambda X: cp.norm(X, axis=0) + cp.norm(X, "fro") + cp.pnorm(X[0] - 0.5, 3) * X[0],
    "concave norms": lambda X: cp.pnorm(X, 0.5) + cp.harmonic_mean(X[0]),
    "quadratic forms": lambda X: cp.quad_form(X[0], A @ A.T - np.eye(4)) + cp.sum_squares(X),
    "quad_over_lin": lambda X: cp.quad_over_lin(X, X[0, 0], axis=1) + cp.var(X) + cp.std(X),
    "log_sum_exp": lambda X: cp.log_sum_exp(X, axis=1) + cp.log_sum_exp(900 * X) / 900,
    "prod": lambda X: cp.prod(X, axis=0) + cp.prod(X) + cp.cumprod(X, axis=1),
    "geo_mean": lambda X: cp.geo_mean(X[0], [1, 0, 2, 3]) + cp.geo_mean(X) + cp.inv_prod(X[1]),
    "log_det": lambda X: cp.log_det(definite(X)),
    "inverses": lambda X: cp.matrix_frac(X, definite(X)) + cp.tr_inv(definite(X)),
    "parameters": lambda X: P @ X + cp.power(X[0], EXPONENT) / EXPONENT + cp.max(P) * X[1],
}


@pytest.mark.parametrize("name", ATOMS)
def test_atom(name):
    X = cp.Variable((3, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check(X, ATOMS[name](X), np.random.default_rng(1).uniform(0.1, 0.9, 12))


UNARY = [
    lambda e: cp.exp(cp.nlp.tanh(e)),
    lambda e: cp.log(1 + e**2),
    lambda e: cp.nlp.sin(e),
    lambda e: cp.nlp.asinh(e) ** 3,
    lambda e: e[::-1] - 0.3,
    lambda e: cp.cumsum(e) / e.size,
    lambda e: cp.norm(cp.hstack([e, 1])) * cp.nlp.cos(e),
    lambda e: e - cp.log_sum_exp(e),
    lambda e: cp.nlp.cos(cp.mean(e)) * e,
    lambda e: sp.diags_array([1.0, -0.5], offsets=[0, 1], shape=(e.size, e.size)) @ e,
]
BINARY = [
    lambda a, b: a - 2 * b,
    lambda a, b: cp.multiply(a, cp.nlp.sin(b)),
    lambda a, b: a / (1 + b**2),
    lambda a, b: cp.nlp.tanh(a @ b / a.size) + a,
]
TREES = st.recursive(
    st.just(lambda x: x),
    lambda trees: (
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), trees)
        | st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), trees, trees)
    ),
    max_leaves=6,
)


@settings(max_examples=60)
@given(TREES, st.sampled_from([1, 4, 120]))
def test_random_trees_match_finite_differences(tree, size):
    x = cp.Variable(size)
    check(x, tree(x), np.random.default_rng(size).normal(size=size))


def test_sums_stay_out_of_a_large_jacobian():
    x, point = cp.Variable(100_000), np.linspace(1, 2, 100_000)
    jacobian = compile_tape(x, x / cp.sum(x) + cp.norm(x) * x).jacobian(point)
    assert isinstance(jacobian, LowRank)
    assert jacobian.right.shape[0] == 2
    # The first term is homogeneous of degree 0 and the second of degree 2.
    np.testing.assert_allclose(jacobian @ point, 2 * np.linalg.norm(point) * point)


@pytest.mark.parametrize("atom", [cp.ceil, cp.floor])
def test_an_atom_that_jumps_is_refused_by_name(atom):
    x = cp.Variable(2, name="x")
    with pytest.raises(vi.ModelError, match=f"{type(atom(x)).__name__} in the operator of x"):
        vi.Problem({x: x + atom(x)})
