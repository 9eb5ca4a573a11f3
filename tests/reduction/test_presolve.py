"""Presolve changes no answer, dual or derivative. The truth is planted."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import vimodel as vi
from vimodel.driver import presolving, session


def padded(seed, curved):
    """A strongly monotone model in which every kind of reduction applies."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 12))
    x, z, w = cp.Variable(n, bounds=[-1, 2]), cp.Variable(6, nonneg=True), cp.Variable(2)
    level, push = cp.Parameter(value=rng.uniform(0.5, 1)), cp.Parameter(n, value=rng.normal(size=n))
    skew, row = rng.normal(size=(n, n)), rng.uniform(0.5, 2, n) * 10.0 ** rng.integers(-3, 4)
    F = (np.eye(n) + skew - skew.T) @ x + 3 * push + (x**3 if curved else 0)
    constraints = [
        z[0] == level,
        z[1] - 2 * z[0] == 0.25,  # single once the first is fixed
        x[0] + z[1] <= 2.5,  # and then so is this
        z[2] + z[3] <= 9,  # empty, after the next
        z[2] + 3 * z[3] <= 0,  # forcing
        row @ x <= 0.1 * row.sum(),
        3 * row @ x <= 0.6 * row.sum(),  # repeated
        w[0] == x[1] - 2 * x[2] + level,
        w[1] == 4 * z[4] + z[2],
        cp.sum(x) + z[4] + z[5] == 1,
    ]
    operators = {x: F, z: z + rng.normal(size=6), w: w + rng.normal(size=2)}
    return vi.Problem(operators, constraints), (x, z, w), constraints, level, push


def findings(seed, curved):
    problem, variables, constraints, level, push = padded(seed, curved)
    found = []
    for factor in (1.0, 0.6):
        level.value, push.value = factor * level.value, push.value / factor
        result = problem.solve()
        assert result.success
        found += [result[v] for v in variables] + [result.marginal(variables[0])]
        found += [c.dual_value for c in constraints[:4] + constraints[5:]]  # the fifth's is a range
        found += [problem.sensitivity(variables[0], to) for to in (level, push)]
    return np.concatenate([np.ravel(part) for part in found]), problem.explain()


@pytest.mark.filterwarnings("ignore:There is a kink")  # a forcing row's price may be its least
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_it_changes_no_answer_dual_or_derivative(seed, curved):
    reduced, text = findings(seed, curved)
    assert all(
        word in text for word in ("fixed", "defines", "empty", "single", "forcing", "repeat")
    )
    with pytest.MonkeyPatch.context() as patch:
        for module in (session, presolving):
            patch.setattr(module, "reductions", lambda *_: None)
        whole, text = findings(seed, curved)
    assert "Presolve" not in text and reduced == pytest.approx(whole, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_way_back_needs_no_further_solve(seed, monkeypatch):
    counts, solution = [], presolving._solution

    def counted(run, *rest):
        found = solution(run, *rest)
        counts.append(run.budget.solves)
        return found

    monkeypatch.setattr(presolving, "_solution", counted)
    assert [padded(seed, seed % 2)[0].solve().subproblem_solves] == counts


def test_a_contradiction_is_named_as_it_was_written():
    x = cp.Variable(4, nonneg=True, name="stock")
    with pytest.warns(vi.ConvergenceWarning, match=r"constraints\[1\]"):
        result = vi.Problem({x: x}, [x[0] + x[1] <= 0, x[0] + x[1] + x[2] == 2, x[2] <= 1]).solve()
    assert result.status == "infeasible"


def test_nothing_may_be_left():
    x = cp.Variable(3)
    chain = [x[0] == 2, x[1] == 3 * x[0], x[2] + x[1] == 1]
    assert vi.Problem({x: x}, chain).solve().x == pytest.approx([2, 6, -5])
    assert [row.dual_value for row in chain] == pytest.approx([-35, -11, 5])


def test_routes_that_differ_in_nothing_have_a_multiplier_of_zero():
    rng = np.random.default_rng(0)
    detours = rng.integers(-1, 2, (30, 120)) * (rng.random((30, 120)) < 0.1) * (np.arange(120) > 39)
    y, pairs = cp.Variable(120, nonneg=True), np.kron(np.eye(60), np.ones(2))
    demand = pairs @ y == rng.uniform(1, 30, 60)
    result = vi.Problem({y: detours.T @ (1 + ((500 + detours @ y) / 400) ** 4)}, [demand]).solve()
    assert result.success and not demand.dual_value[:20].any()


@pytest.mark.parametrize("free", [True, False])
def test_a_set_that_is_then_projected_on(free):
    over = vi.sets.Product([(vi.sets.Simplex(), 3), (vi.sets.Box(1, 1), 2)])
    F = vi.Affine(aslinearoperator(np.eye(5)) if free else np.eye(5), [-1, -1, 3, 0, 0])
    result = vi.solve(F, np.zeros(5), over, backend="auto" if free else "tseng")
    assert result.x == pytest.approx([0.5, 0.5, 0, 1, 1], abs=1e-6)
