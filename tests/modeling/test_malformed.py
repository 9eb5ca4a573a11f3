"""Models that mean nothing are refused by name."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import vimodel as vi


@pytest.mark.parametrize("by_parameter", [False, True])
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x, big: x >= big,
        lambda x, big: cp.sum(x) <= -big,
        lambda x, big: cp.norm1(x) <= -big,
        lambda x, big: cp.norm(x) <= -big,
        lambda x, big: cp.exp(x) <= -big,
        lambda x, big: cp.sum(cp.log(x)) >= big,
        lambda x, big: cp.sum_squares(x) + big <= 1,
        lambda x, big: cp.NonNeg(cp.sqrt(x) - big),
        lambda x, big: x[0] * x[1] == big,
        lambda x, big: x[0] * x[1] >= big,
    ],
)
def test_an_impossible_infinite_limit(constraint, by_parameter):
    x, big = cp.Variable(3), cp.Parameter(value=np.inf) if by_parameter else np.inf
    with pytest.raises(vi.ModelError, match=r"constraints\[0\]"):
        vi.Problem({x: x - 2}, [constraint(x, big)], nlp=True).solve()


def test_a_parameter_may_lift_a_limit_but_not_make_it_impossible():
    x, room = cp.Variable(), cp.Parameter(value=np.inf)
    problem = vi.Problem({x: x - 2}, [cp.square(x) - room <= 0])
    assert problem.solve().x == pytest.approx(2)
    room.value = -np.inf
    with pytest.raises(vi.ModelError, match="infinite limit"):
        problem.solve()
    room.value = 1.0
    assert problem.solve().x == pytest.approx(1)


def test_impossible_bounds_and_rows():
    x = cp.Variable(name="stock", bounds=[1e20, None])
    with pytest.raises(vi.ModelError, match="stock"):
        vi.Problem({x: x})
    with pytest.raises(vi.ModelError, match=r"b_ub\[1\]"):
        vi.sets.Polyhedron(A_ub=np.eye(2), b_ub=[1, -np.inf])


@pytest.mark.parametrize(
    "model",
    [
        lambda x, cap: vi.Problem({x: x - 2}, [cp.square(x) <= vi.given(cap + x)]),
        lambda x, cap: vi.Problem({x: x - 2}, [x <= vi.given(cap), cap >= 0]),
        lambda x, cap: vi.Problem({x: x}, penalty=cp.abs(x - vi.given(cap))),
        lambda x, cap: vi.Problem({cp.Variable(bounds=[0, vi.given(cap)]): -1}),
        lambda x, cap: vi.Saddle(x**2, minimize=x, constraints=[x >= vi.given(cap)]),
    ],
)
def test_a_given_that_nothing_determines(model):
    with pytest.raises(vi.ModelError, match="Nothing determines cap"):
        model(cp.Variable(), cp.Variable(name="cap"))


def test_a_given_that_an_equation_determines():
    x, cap = cp.Variable(), cp.Variable()
    assert vi.Problem({x: x - 2}, [x <= vi.given(cap), cap == 1]).solve().x == pytest.approx(1)


@pytest.mark.parametrize("empty", [[], (), np.zeros((0, 2))])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_an_empty_condition(empty, shape):
    with pytest.raises(vi.ModelError, match="operator of rent is empty"):
        vi.Problem({cp.Variable(shape, name="rent"): empty})


TURN = np.array([[2, 1j], [0, 2]])


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: vi.solve(lambda z: TURN @ z - 1, np.zeros(2)),
        lambda x: vi.solve(lambda z: np.array([z[0] - 1j, z[1]], object), np.zeros(2)),
        lambda x: vi.solve(lambda z: z - 1, np.zeros(2), jac=lambda z: aslinearoperator(TURN)),
        lambda x: vi.Affine(TURN),
        lambda x: vi.Affine(sp.csr_array(TURN)),
        lambda x: vi.Affine(aslinearoperator(TURN)),
        lambda x: vi.Affine(np.eye(2), [1j, 0]),
        lambda x: vi.solve(vi.Affine(LinearOperator((2, 2), TURN.dot, dtype=float), 1), [0, 0]),
        lambda x: vi.Problem({x: TURN @ x - 1}).solve(),
        lambda x: vi.Problem({x: sp.csr_array(TURN) @ x - 1}).solve(),
        lambda x: vi.Problem({x: x - 1j}).solve(),
        lambda x: vi.Problem({x: x / 2j}).solve(),
        lambda x: vi.Problem({x: [1j, 1]}).solve(),
        lambda x: vi.Problem({x: x - cp.Parameter(complex=True, value=1j)}).solve(),
        lambda x: vi.Problem({x: cp.Parameter((2, 2), complex=True, value=TURN) @ x}).solve(),
        lambda x: vi.Problem({x: cp.kron(np.array([[1j]]), x[:, None])}).solve(),
        lambda x: vi.Problem({x: cp.convolve(np.array([1j]), x)}).solve(),
        lambda x: vi.Problem({x: x}, [TURN @ x == 1]).solve(),
        lambda x: vi.Game([vi.Player(x, cp.sum_squares(x - 1j))]).solve(),
        lambda x: vi.Game([vi.Player(x, cp.sum(cp.abs(x - 1j)))]).solve(),
        lambda x: vi.Game([vi.Player(x, cp.quad_form(x, np.array([[2, 1j], [-1j, 2]])))]).solve(),
    ],
)
def test_a_complex_operator(solve):
    with pytest.raises(vi.ModelError, match="complex"):
        solve(cp.Variable(2))
