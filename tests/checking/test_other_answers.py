"""``undetermined`` against the range of each entry over all answers, from linear programs."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import vimodel as vi


def entries_that_vary(cost, A, b):
    """Of the primal and the dual answers of min cost·x with Ax ≥ b and x ≥ 0."""
    rows, columns = A.shape
    blocks = [[-A, np.zeros((rows, rows))], [np.zeros((columns, columns)), A.T], [cost, -b]]
    optimal = {"A_ub": np.block(blocks), "b_ub": np.concatenate([-b, cost, [0]])}
    ends = [
        [linprog(sign * unit, **optimal) for sign in (1, -1)] for unit in np.eye(rows + columns)
    ]
    return {k for k, (low, high) in enumerate(ends) if high.status or -high.fun - low.fun > 1e-6}


def linear_market(seed):
    """Small whole numbers make ties common. Every second one starts at a vertex."""
    rng = np.random.default_rng(seed)
    A, cost, b = rng.integers(0, 3, (3, 5)), rng.integers(1, 4, 5), rng.integers(1, 4, 3)
    A[:, 0] = np.maximum(A[:, 0], 1)
    units, money = 10 ** rng.uniform(-3, 3, 8), 10 ** rng.uniform(-3, 6)
    z = cp.Variable(8, nonneg=True, name="z")
    x, price = (cp.multiply(units, z)[part] for part in (slice(5), slice(5, 8)))
    problem = vi.Problem(
        {z: cp.multiply(money * units, cp.hstack([cost - A.T @ price, A @ x - b]))}
    )
    if seed % 2:
        vertex = linprog(cost, -A, -b)
        z.value = np.append(vertex.x, -vertex.ineqlin.marginals) / units
    return problem, {f"z[{k}]" for k in entries_that_vary(cost, A, b)}


@pytest.mark.parametrize("seed", range(40))
def test_the_entries_named_are_those_that_vary(seed):
    problem, expected = linear_market(seed)
    message = problem.solve().message
    findings = problem.check().findings
    assert {name for f in findings if f.kind == "undetermined" for name in f.names} == expected
    assert expected or "one of many" not in message
