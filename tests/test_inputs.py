"""Input as people really pass it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import vimodel as vi
from planted import boundary_case
from vimodel import sets

M, Q = np.array([[2.0, 1, 0], [-1, 2, 0], [0, 0, 1]]), np.array([-4.0, -3, 2])
ROWS, LIMITS = np.array([[1.0, 1, 1]]), np.array([2.0])
ANSWER = [0.75, 1.25, 0]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


VECTORS = {
    "list": np.ndarray.tolist,
    "integers": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "column": lambda a: a[:, None],
    "np.matrix": lambda a: np.matrix(a).T,
    "Series": lambda a: pd.Series(a, index=np.arange(a.size)[::-1]),
    "DataFrame": pd.DataFrame,
    "read-only": read_only,
}
MATRICES = {
    name: VECTORS[name] for name in ("list", "integers", "float32", "DataFrame", "read-only")
}
MATRICES |= {"np.matrix": np.matrix, "Fortran": np.asfortranarray}
MATRICES |= {
    f"{kind}_{family}": getattr(sp, f"{kind}_{family}")
    for kind in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for family in ("matrix", "array")
}
pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


@pytest.mark.parametrize("name", VECTORS)
def test_vectors(name):
    form = VECTORS[name]
    start, over = form(np.zeros(3)), sets.Polyhedron(ROWS, form(LIMITS), lower=form(np.zeros(3)))
    result = vi.solve(vi.Affine(M, form(Q)), start, over)
    assert result.x.shape == np.shape(start)
    np.testing.assert_allclose(result.x.ravel(), ANSWER, atol=1e-8)
    if name != "integers":
        result = vi.solve(lambda x: form(M @ x + Q), np.zeros(3), over)
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-6)


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name):
    form = MATRICES[name]
    over = sets.Polyhedron(form(ROWS), 2, lower=0)
    for result in (
        vi.solve(vi.Affine(form(M), Q), [0, 0, 0], over),
        vi.solve(lambda x: M @ x + Q, [0, 0, 0], over, lambda x: form(M)),
    ):
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-8)
        np.testing.assert_allclose(result.multipliers, [1.25], atol=1e-7)


def test_scalars():
    result = vi.solve(lambda x: x**3 - 8, 0, sets.Box(-1, None), lambda x: 3 * x**2)
    assert result.x.shape == ()
    assert result.x == pytest.approx(2)
    assert vi.solve(vi.Affine(2, -1), 0.0).x == pytest.approx(0.5)


def test_an_operator_computed_in_single_precision():
    planted, over, _ = boundary_case("box")
    result = vi.solve(lambda x: planted.F(x.astype("f")).astype("f"), np.zeros(8), over)
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-5)


@pytest.mark.parametrize("jacobian", ["none", "dense", "sparse", "products"])
def test_functions_that_reuse_buffers_and_alter_arguments(jacobian):
    planted, over, _ = boundary_case("projection")
    buffer, matrix, stored = np.empty(8), np.empty((8, 8)), sp.csr_array(np.ones((8, 8)))

    def spoiling(function, out):
        def wrapped(x):
            out[...] = function(x)
            x[:] = np.nan
            return out

        return wrapped

    def sparse(x):
        stored.data[:] = spoiling(planted.jac, matrix)(x).ravel()
        return stored

    def products(x):
        return LinearOperator((8, 8), spoiling(planted.jac(x).__matmul__, buffer), dtype=float)

    jac = {"dense": spoiling(planted.jac, matrix), "sparse": sparse, "products": products}
    over = sets.Projection(spoiling(over.project, buffer))
    result = vi.solve(spoiling(planted.F, buffer), np.zeros(8), over, jac.get(jacobian))
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-6)


def test_users_arrays_are_left_alone():
    untidy = sp.csr_array(([1.0, 1, 0, 1, 2, -1, 1], [1, 0, 2, 0, 1, 0, 2], [0, 4, 6, 7]))
    start, upper = np.array([-1.0, 5, 2]), np.full(3, 1e20)
    arrays = untidy.data, untidy.indices, start, upper
    copies = [array.copy() for array in arrays]
    result = vi.solve(
        vi.Affine(untidy, Q), start, sets.Polyhedron(untidy, 50, lower=0, upper=upper)
    )
    np.testing.assert_allclose(result.x, [1, 2, 0], atol=1e-8)
    assert all(map(np.array_equal, arrays, copies))


@pytest.mark.parametrize("dense_limit", [None, 100])
@pytest.mark.parametrize("backend", ["auto", "tseng"])
def test_finite_differences_stay_inside_the_bounds(dense_limit, backend):
    lower, upper = np.array([0, 0, 1, 2, -1.0]), np.array([1, 1e-10, 1, np.inf, 1])

    def F(x):
        assert (lower <= x).all() and (x <= upper).all()
        return x**3 + x - [10, 1, 0, 2, 0.625]

    options = {"dense_limit": dense_limit, "backend": backend}
    result = vi.solve(F, np.full(5, 7), sets.Box(lower, upper), **options)
    np.testing.assert_allclose(result.x, [1, 1e-10, 1, 2, 0.5], rtol=1e-6)
    assert (result.stats.jacobian_products > 0) == bool(dense_limit)


def test_a_product_of_every_set():
    blocks = [
        (sets.Reals(), [-3], [-3]),
        (sets.Box([0, 2], [1, 2]), [5, 5], [1, 2]),
        (sets.Simplex(2), [3, 2, -9], [1.5, 0.5, 0]),
        (sets.PSDCone(), [0, 2, 2, 0], [1, 1, 1, 1]),
        (sets.Inequalities(lambda x: [x @ x - 1, x[0] - 9]), [3, 4], [0.6, 0.8]),
        (sets.Ball([1, 1], 5), [7, 9], [4, 5]),
        (sets.SecondOrderCone(), [0, 2], [1, 1]),
        (sets.Polyhedron(A_eq=[1, 1], b_eq=1), [2, 2], [0.5, 0.5]),
    ]
    over = sets.Product([(part, len(target)) for part, target, _ in blocks])
    target, nearest = (np.concatenate([block[k] for block in blocks]) for k in (1, 2))
    for backend in ("interior", "tseng"):
        result = vi.solve(
            vi.Affine(np.eye(target.size), -target), 0 * target, over, backend=backend
        )
        np.testing.assert_allclose(result.x, nearest, atol=1e-6)
        np.testing.assert_allclose(result.multipliers, [2, 0, 1.5], atol=1e-6)


def F(x):
    return x


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: vi.solve(F, [1, np.nan]), r"x0\[1\] is nan"),
        (lambda: vi.solve(F, []), "x0 is empty"),
        (lambda: vi.solve(F, ["a"]), "x0 must be"),
        (lambda: vi.solve(F, [1j]), "x0 must be"),
        (lambda: vi.solve(M, [1]), "F must be a function"),
        (lambda: vi.solve(lambda x: x[:1], [1, 2]), r"F\(x\) has shape \(1,\)"),
        (lambda: vi.solve(lambda x: None, [1, 2]), r"F\(x\) is None"),
        (lambda: vi.solve(lambda x: x * [1, np.nan], [1, 2]), r"x\[1\].* is nan"),
        (lambda: vi.solve(F, [1, 2], jac=F), r"jac\(x\) has shape"),
        (lambda: vi.solve(F, [1, 2], over=(0, 1)), "over must be"),
        (lambda: vi.Affine(ROWS), "square"),
        (lambda: vi.Affine(M, [1, 2]), "q has 2 entries"),
        (lambda: vi.Affine(sp.csr_array([[1, np.inf], [0, 1]])), r"M\[0, 1\] is inf"),
        (lambda: vi.solve(vi.Affine(M), [1, 2]), "x has 2 entries"),
        (lambda: sets.Box([0, 2], [1, 1]), r"x\[1\] are crossed"),
        (lambda: sets.Box(np.nan), "lower is nan"),
        (lambda: vi.solve(F, [1, 2], sets.Box([0, 0, 0])), "lower has shape"),
        (lambda: sets.Simplex(-1), "total"),
        (lambda: sets.Ball(0, -1), "radius"),
        (lambda: sets.Polyhedron(ROWS), "b_ub"),
        (lambda: sets.Polyhedron(M, [1, 2]), "b_ub has 2 entries"),
        (lambda: vi.solve(F, [1, 2], sets.Polyhedron(ROWS, 1)), "A_ub has 3 columns"),
        (lambda: vi.solve(F, [1, 2], sets.PSDCone()), "square"),
        (lambda: vi.solve(F, M, sets.PSDCone()), "symmetric"),
        (lambda: vi.solve(F, [1, 2], sets.Product([(sets.Reals(), 3)])), "sum to 3"),
        (lambda: vi.solve(F, [1, 2], sets.Projection(np.sum)), r"project\(x\) has shape"),
        (lambda: vi.solve(F, [1], max_iters=3), "Did you mean 'max_iter'"),
        (lambda: vi.solve(F, [1], tol=0), "tol"),
        (lambda: vi.solve(F, [1], max_iter=1.5), "max_iter"),
        (lambda: vi.solve(F, [1], backend="path"), "Unknown backend 'path'"),
        (lambda: vi.solve(F, [1], method="newton"), "Unknown method"),
        (
            lambda: vi.solve(F, np.eye(300), sets.PSDCone(), lambda x: sp.eye_array(90_000)),
            "GiB.*tseng",
        ),
        (lambda: vi.solve(F, np.ones(10**5), sets.Orthant(), backend="interior"), "dense_limit"),
        (lambda: vi.solve(F, np.ones(99), sets.Inequalities(F), dense_limit=99), "dense_limit"),
        (lambda: vi.solve(vi.Affine(aslinearoperator(M)), Q, backend="scs"), "matrix-free"),
    ],
)
def test_bad_input_names_the_culprit(call, culprit):
    with pytest.raises(vi.ModelError, match=culprit):
        call()


def test_an_exception_in_a_users_function_keeps_its_traceback():
    def broken(x):
        return x - 5 if x[0] < 1 else {}["missing"]

    with pytest.raises(KeyError) as caught:
        vi.solve(broken, [0.0])
    assert caught.traceback[-1].name == "broken"


def test_separate_problems_in_separate_threads():
    from planted import solve_model

    def error(seed):
        planted, _, constraints = boundary_case(("polyhedron", "ball", "PSD cone")[seed % 3], seed)
        result = solve_model(planted, constraints, backend=("interior", "cvxpy")[seed % 2])
        return np.abs(result.x - planted.solution).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(error, range(12))) < 1e-6


def test_numpy_users_never_load_cvxpy():
    code = (
        "import sys, vimodel as vi; vi.solve(lambda x: x + 1, [1.0], vi.sets.Simplex());"
        "print({'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], encoding="utf-8").strip() == "set()"
    )
