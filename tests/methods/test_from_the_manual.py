"""HIPNEX, coded from docs/method.md alone, is what ``adaptive=False`` runs."""

from itertools import product

import numpy as np
import pytest
from numpy.linalg import norm

import vimodel as vi

M = np.array([[0.2, 1.0, 0.0], [-1.0, 0.1, 0.5], [0.0, -0.5, 0.3]])
Q = np.array([-4.0, 2.0, 3.0])
LIPSCHITZ = 0.65  # the largest |arctan''| is 3√3/8
TOL = 1e-6


def operator(x):
    return M @ x + np.arctan(x) + Q


def jacobian(x):
    return M + np.diag(1 / (1 + x**2))


def over_reals(matrix, offset):
    return np.linalg.solve(matrix, -offset)


def over_unit_box(matrix, offset):
    """The solution of the affine VI on [−1, 1]ⁿ, found by trying every active set."""
    for sides in product([0.0, -1.0, 1.0], repeat=offset.size):
        z = np.array(sides)
        free = z == 0
        z[free] = np.linalg.solve(matrix[np.ix_(free, free)], -(matrix @ z + offset)[free])
        if np.allclose(z, np.clip(z - (matrix @ z + offset), -1, 1), rtol=0, atol=1e-11):
            return z
    raise AssertionError("A strongly monotone VI has a solution.")


def passes_of_the_manual(start, solve_affine, theta=0.5, sigma=0.95):
    """The kind, λ, y and x of each pass, with σ̂ = 0. The names are the page's symbols."""
    theta_hat = theta**2
    eta = 2 * theta_hat / (sigma * LIPSCHITZ)
    b = 2 * theta + eta * LIPSCHITZ / 2
    tau = 2 * (theta - theta_hat) / (b + np.sqrt(b**2 - 4 * theta * (theta - theta_hat)))

    x, y, nu = start, start, np.zeros_like(start)
    lam = np.sqrt(2 * theta / (LIPSCHITZ * norm(operator(start))))
    while norm(operator(y) + nu) > TOL:
        delta = lam * LIPSCHITZ / 2 * norm(lam * (operator(y) + nu) + y - x)
        if delta > theta_hat:
            matrix = lam * jacobian(y) + np.eye(y.size)  # G(z) = matrix @ z + offset
            offset = lam * (operator(y) - jacobian(y) @ y) - x
            y = solve_affine(matrix, offset)
            nu = -(matrix @ y + offset) / lam
        if lam * norm(y - x) >= eta:
            yield "large", lam, y, x
            x = x - tau * lam * (operator(y) + nu)
            lam = (1 - tau) * lam
        else:
            yield "null", lam, y, x
            lam = lam / (1 - tau)


@pytest.mark.parametrize("constants", [{}, {"theta": 0.3, "sigma": 0.6}], ids=["default", "chosen"])
@pytest.mark.parametrize(
    ("over", "solve_affine", "active_bounds"),
    [(None, over_reals, 0), (vi.sets.Box(-1, 1), over_unit_box, 2)],
    ids=["unconstrained", "box"],
)
def test_the_manual_gives_the_same_passes(over, solve_affine, active_bounds, constants):
    start, seen = np.array([-0.9, 0.8, 0.7]), []
    method = vi.methods.Hipnex(lipschitz=LIPSCHITZ, adaptive=False, **constants)
    result = vi.solve(
        operator, start, over, jac=jacobian, method=method, tol=TOL, callback=seen.append
    )
    kinds, step_sizes, points, anchors = zip(
        *passes_of_the_manual(start, solve_affine, **constants), strict=True
    )

    assert result.status == "solved"
    assert np.count_nonzero(np.abs(result.x) == 1) == active_bounds
    assert set(kinds) == {"large", "null"}
    assert tuple(row.kind for row in seen) == kinds
    np.testing.assert_allclose([row.step_size for row in seen], step_sizes, rtol=1e-12)
    np.testing.assert_allclose([row.point for row in seen], points, rtol=0, atol=1e-8)
    np.testing.assert_allclose([row.anchor for row in seen], anchors, rtol=0, atol=1e-8)
