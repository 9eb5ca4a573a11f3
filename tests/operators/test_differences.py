from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import problems
import vimodel as vi
from vimodel.operators.careful_differences import careful_jacobian, central_jacobian
from vimodel.operators.differences import forward_jacobian
from vimodel.operators.sparse_differences import SparseDifferences


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


@pytest.mark.parametrize("over", [None, vi.sets.Box(0, 0.3)], ids=["free", "box"])
@pytest.mark.parametrize(("given", "most"), [(False, 1000), (True, 500)])
def test_a_five_point_problem_takes_few_evaluations(given, most, over):
    M = problems.obstacle(100)[0]
    F = Counted(lambda u: M @ u + (np.exp(u) + u**3 - 20) / 101**2)
    result = vi.solve(F, np.zeros(10_000), over, jac_sparsity=M if given else None)
    assert result.stats.operator_evaluations == F.calls <= most
    step = result.x - F(result.x)
    assert result.x == pytest.approx(np.clip(step, 0, 0.3) if over else step, abs=1e-9)


@pytest.mark.parametrize("given", [None, sp.eye_array(900)], ids=["learnt", "given"])
def test_a_pattern_that_is_incomplete_at_the_start_is_mended(given):
    M, level = problems.obstacle(30)[0], np.linspace(0, 40, 900)
    far = sp.eye_array(900) - sp.eye_array(900, k=411) - sp.eye_array(900, k=-489)
    F = Counted(lambda u: M @ u + u + 50 * far.T @ np.maximum(far @ u - 1, 0) ** 2 - level)
    result = vi.solve(F, np.zeros(900), jac_sparsity=given)
    assert F.calls < 3000 and result.subproblem_solves < 40
    assert np.abs(F(result.x)).max() < 1e-6


@pytest.mark.parametrize("density", [0.0, 0.003, 0.03, 0.5])
def test_jacobians_are_right_at_any_density_and_stay_within_bounds(density):
    rng = np.random.default_rng(0)
    A = sp.random_array((400, 400), density=density, rng=rng, format="csr")
    differences, lower, upper = SparseDifferences(None), np.zeros(400), np.ones(400)

    def F(x):
        assert (lower <= x).all() and (x <= upper).all()
        return A @ x**2

    for x in (np.zeros(400), np.clip(rng.normal(size=400), 0, 1), rng.random(400)):
        found = sp.csr_array(differences.jacobian(F, x, lower, upper, 2e-16))
        assert abs(found - A * (2 * x)).max() < 1e-4


def test_an_operator_takes_a_pattern_and_a_wrong_one_is_refused():
    x = cp.Variable(300)
    F = Counted(lambda v: v**3 + v - 2)
    vi.Problem({x: vi.Operator(F, jac_sparsity=np.eye(300, dtype=bool))}).solve(dense_limit=1e5)
    assert x.value == pytest.approx(1) and F.calls < 150
    with pytest.raises(vi.ModelError, match="jac_sparsity has shape"):
        vi.solve(F, np.zeros(3), jac_sparsity=np.eye(2))
    with pytest.raises(vi.ModelError, match="not both"):
        vi.solve(F, np.zeros(3), jac=np.diag, jac_sparsity=np.eye(3))


@pytest.mark.parametrize(
    "centre, radius", [((5e5, 4.6e6), 300.0), ((-73.98, 40.75), 0.02), ((1000.0, 2000.0), 1.0)]
)
def test_a_disc_on_a_map_needs_no_jac(centre, radius):
    centre = np.array(centre)
    disc = vi.sets.Inequalities(lambda x: np.hypot(*(x - centre)) - radius)
    result = vi.solve(lambda x: x - centre - radius * np.array([3, 4]), centre + radius / 10, disc)
    np.testing.assert_allclose((result.x - centre) / radius, [0.6, 0.8], rtol=1e-8)


def test_shorter_central_steps_are_not_taken_into_noise():
    def cancelling(x):
        return (1e6 + np.array([x[0] ** 2 + x[1], np.sin(x[0])])) - 1e6

    slopes = central_jacobian(cancelling, np.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [[2, 1], [np.cos(1), 0]], atol=1e-5)


SHAPES = {
    "rounded corner": (lambda u: np.logaddexp(0, u), lambda u: 1 / (1 + np.exp(-u))),
    "hyperbola": (lambda u: 2 * u + np.hypot(1, u), lambda u: 2 + u / np.hypot(1, u)),
    "onset": (lambda u: np.maximum(u, 0) ** 2, lambda u: 2 * np.maximum(u, 0)),
    "exponential": (np.exp, np.exp),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("centre, width", [(0, 1), (101325, 0.05), (4.6e6, 1), (1.7e9, 20)])
def test_steps_do_not_reach_past_a_bend(shape, centre, width):
    curve, slope = SHAPES[shape]
    free = np.full(1, np.inf)

    def function(x):
        return width * curve((x - centre) / width)

    for x in centre + width * np.array([[-4.0], [0.5]]):
        true = slope((x - centre) / width)
        with np.errstate(all="ignore"):
            careful = careful_jacobian(
                partial(forward_jacobian, function, x, -free, free), 2e-16, 1
            )
            np.testing.assert_allclose(central_jacobian(function, x)[0], true, rtol=1e-9)
        np.testing.assert_allclose(sp.csr_array(careful).toarray()[0], true, rtol=1e-3)
