"""Good starts, operators that are not monotone, and errors in users' functions."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import classics
import vimodel as vi

GLOBALISATION = {"damped", "perturb", "retry"}


def kinds(result):
    return {row.kind for row in result.history}


def planted(seed, rows, monotone):
    """A well-conditioned solution at which some bounds, and half of the rows, are active."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 30))
    frame = np.linalg.qr(rng.normal(size=(n, n)))[0]
    skew = rng.normal(size=(n, n)) / n
    signs = 1.0 if monotone else rng.choice([-1.0, 1.0], n)
    M = frame * (signs * rng.uniform(1, 3, n)) @ frame.T + skew - skew.T
    x, side = rng.uniform(1, 2, n), rng.choice([-1, 0, 0, 0, 1], n)
    A, binding = rng.normal(size=(rows, n)), np.arange(rows) < rows / 2
    push = -side * rng.uniform(0.5, 2, n) - binding * rng.uniform(0.5, 2, rows) @ A
    free, tight = side == 0, A[binding][:, side == 0]
    kkt = np.block([[M[free][:, free], tight.T], [tight, np.zeros((len(tight),) * 2)]])
    assume(free.any() and np.linalg.cond(kkt) < 30)
    bounds = {"lower": x - (side >= 0), "upper": x + (side <= 0)}
    over = vi.sets.Polyhedron(*((A, A @ x + ~binding) if rows else ()), **bounds)
    start = x + 1e-3 * rng.uniform(-1, 1, n)
    return lambda z: M @ (z - x) + np.sin(z - x) ** 2 + push, start, over, x


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 6]), st.booleans())
def test_a_start_near_a_solution_ends_there_in_five_solves(seed, rows, monotone):
    F, start, over, solution = planted(seed, rows, monotone)
    result = vi.solve(F, start, over)
    assert result.subproblem_solves <= 5
    assert result.x == pytest.approx(solution, abs=1e-7)


def test_a_poor_start_costs_little():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(200, 200))
    F = vi.Affine(root @ root.T / 200, rng.normal(size=200))
    none, poor = (vi.solve(F, np.full(200, x), vi.sets.Orthant()) for x in (0.0, 1.0))
    assert poor.stats.factorisations <= none.stats.factorisations + 3


@pytest.mark.parametrize("make", classics.ALL, ids=lambda make: make.__name__)
def test_classic_problems_are_solved(make):
    problem = make()
    for start in (problem.start, problem.seeded_start(1)):
        assert problem.is_solution(problem.solve(start).x)


def test_published_answers():
    taxed, firms = classics.shoven_whalley(), classics.oligopoly()
    assert taxed.solve(taxed.start).x[1:4] == pytest.approx([1.128, 1.467, 1.006], abs=1e-3)
    assert firms.solve(firms.start).x == pytest.approx(
        [36.93, 41.82, 43.71, 42.66, 39.18], abs=0.01
    )


@pytest.mark.parametrize("price", [0.5, 1, 2, 5])
def test_prices_do_not_run_off_to_where_nobody_buys(price):
    problem = classics.choi()
    assert problem.is_solution(problem.solve(np.full(14, price)).x)


@pytest.mark.parametrize("backend", ["interior", "clarabel", "tseng"])
def test_a_local_minimum_of_the_residual_is_left_with_any_backend(backend, capsys):
    result = classics.billups().solve(np.zeros(1), backend=backend, verbose=True)
    assert result.x == pytest.approx(1 + 1.01**0.5) and result.backend == backend
    assert "perturb" in kinds(result) and "perturb" in capsys.readouterr().out


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1e6, 1), (-1, -1e-6)])
@pytest.mark.parametrize("order", [1, -1])
def test_the_signs_units_and_order_of_equations_do_not_matter(signs, order):
    result = vi.solve(lambda z: np.multiply(signs, [z @ z - 1, z[0] - z[1]])[::order], [0.0, 0.0])
    assert abs(result.x) == pytest.approx([0.5**0.5] * 2)


def test_a_monotone_problem_that_fails_is_not_globalised():
    with pytest.warns(vi.ConvergenceWarning):
        result = vi.solve(lambda x: np.arctan(x) + 2, [0.0])
    assert result.status == "no_solution" and not kinds(result) & GLOBALISATION


@pytest.mark.parametrize(("over", "advice"), [(None, False), (vi.sets.Orthant(), True)])
def test_globalisation_is_bounded_and_signs_are_blamed_only_where_they_matter(over, advice):
    with pytest.warns(vi.ConvergenceWarning):
        result = vi.solve(lambda x: np.cos(x) - 2, [1.0], over)
    assert result.status == "not_monotone" and kinds(result) >= GLOBALISATION
    assert result.subproblem_solves < 1500
    assert ("signs" in result.message) == advice


@pytest.mark.parametrize(
    ("F", "start", "answer"),
    [
        (lambda x: [math.log(x[0]) + 5], 1.0, math.exp(-5)),
        (lambda x: [math.exp(x[0]) - 1e6], -20.0, math.log(1e6)),
        (lambda x: [2 - 1 / float(x[0])], 0.0, 0.5),
    ],
)
def test_a_domain_error_counts_as_not_finite(F, start, answer):
    assert vi.solve(F, [start]).x == pytest.approx(answer)


def test_domain_errors_in_derivatives_and_constraints():
    result = vi.solve(np.sqrt, [4.0], vi.sets.Box(0, 9), lambda x: [[0.5 / math.sqrt(x[0])]])
    assert result.x == pytest.approx(0)
    over = vi.sets.Inequalities(lambda x: [-math.log(x[0]) - 3])
    assert vi.solve(lambda x: x + 1, [0.0], over).x == pytest.approx(math.exp(-3))


def test_a_failure_quotes_the_domain_error():
    with pytest.warns(vi.ConvergenceWarning, match="F.x. raised ValueError"):
        vi.solve(lambda x: [math.sqrt(x[0]) + 1], [1.0])
    with pytest.raises(vi.ModelError, match="ZeroDivisionError") as caught:
        vi.solve(lambda x: [1 / 0], [1.0])
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    with pytest.raises(ValueError, match="could not convert"):
        vi.solve(lambda x: [float("one")], [1.0])


def test_a_row_that_has_died_away_does_not_pass_on_an_old_jacobian():
    problem = classics.choi()
    result = problem.solve(problem.seeded_start(15))
    assert result.success and problem.is_solution(result.x)
