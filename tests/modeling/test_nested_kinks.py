"""Random nests of kinks against NumPy, with planted answers on the kinks and off them."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi

SIZE = 4
KNOTS, LEVELS = [-2, -1, 0, 1, 3], [-1, -1, 0, 1, 0]


def largest(a, count):
    shares = np.clip(count - np.arange(a.size), 0, 1)
    return shares @ np.sort(a)[::-1]


# Each is written for CVXPY and for NumPy, and changes by at most the most that an argument does.
ATOMS = [
    (lambda a, b: cp.abs(a), lambda a, b: np.abs(a)),
    (lambda a, b: cp.pos(a), lambda a, b: np.maximum(a, 0)),
    (lambda a, b: cp.neg(a), lambda a, b: np.maximum(-a, 0)),
    (cp.maximum, np.maximum),
    (cp.minimum, np.minimum),
    (lambda a, b: cp.minimum(cp.maximum(a, -1), 1), lambda a, b: np.clip(a, -1, 1)),
    (lambda a, b: cp.pos(a) - cp.pos(a - 1), lambda a, b: np.clip(a, 0, 1)),
    (lambda a, b: cp.maximum(a, b, 1), lambda a, b: np.maximum(np.maximum(a, b), 1)),
    (lambda a, b: (b + cp.max(a)) / 2, lambda a, b: (b + a.max()) / 2),
    (lambda a, b: (b + cp.min(a)) / 2, lambda a, b: (b + a.min()) / 2),
    (lambda a, b: (b + cp.norm1(a) / 4) / 2, lambda a, b: (b + np.abs(a).mean()) / 2),
    (lambda a, b: (b + cp.norm_inf(a)) / 2, lambda a, b: (b + np.abs(a).max()) / 2),
    (lambda a, b: (b + cp.sum_largest(a, 2)) / 3, lambda a, b: (b + largest(a, 2)) / 3),
    (lambda a, b: (b + cp.cvar(a, 0.6)) / 2, lambda a, b: (b + largest(a, 1.6) / 1.6) / 2),
    (lambda a, b: cp.cummax(a), lambda a, b: np.maximum.accumulate(a)),
    (lambda a, b: vi.interp(a, KNOTS, LEVELS), lambda a, b: np.interp(a, KNOTS, LEVELS)),
]


def nest(rng, depth):
    """Whole numbers put a whole point on many kinks."""
    if not depth:
        order, signs, shift = rng.permutation(SIZE), rng.choice([1, -1]), rng.integers(-1, 2, SIZE)
        return (lambda x: signs * x[order] + shift,) * 2
    atom, parts = (
        ATOMS[rng.integers(len(ATOMS))],
        (nest(rng, depth - 1), nest(rng, rng.integers(depth))),
    )
    return tuple(lambda x, k=k: atom[k](*(part[k](x) for part in parts)) for k in range(2))


def planted(seed):
    """x − 0.8 g(x) has one root, since 0.8 g is a contraction."""
    rng = np.random.default_rng(seed)
    symbolic, numeric = nest(rng, rng.integers(1, 4))
    is_on_kinks = seed % 2
    answer = rng.integers(-2, 3, SIZE).astype(float) if is_on_kinks else 2 * rng.normal(size=SIZE)
    unit, money = 2.0 ** rng.integers(-20, 20, 2)
    x = cp.Variable(SIZE)
    excess = x / unit - 0.8 * symbolic(x / unit) - (answer - 0.8 * numeric(answer))
    return vi.Problem({x: money * excess}), x, unit * answer, unit


@pytest.mark.parametrize("seed", range(120))
def test_the_planted_answer_is_found(seed):
    problem, x, answer, unit = planted(seed)
    result = problem.solve()
    np.testing.assert_allclose(x.value, answer, rtol=0, atol=1e-9 * unit)
    assert result.x.shape == result.marginal().shape == result.error().shape == (SIZE,)
    assert "many" not in result.message
