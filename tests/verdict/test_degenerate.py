"""Right answers that are degenerate: many of them, no interior, or a cone shrunk to a point."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


def laplacian(seed, nodes, degree):
    links = np.triu(np.random.default_rng(seed).random((nodes, nodes)) < degree / nodes, 1)
    links = 1.0 * (links + links.T)
    return np.diag(links.sum(axis=1)) - links


def solved_like_clarabel(x, cost, constraints):
    least = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x))), constraints).solve("CLARABEL")
    x.value = None
    result = vi.Problem({x: cost}, constraints).solve(max_iter=40)
    assert np.sum(cost * x.value) == pytest.approx(least, rel=1e-4)
    return result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_dual", [False, True])
def test_a_cut_of_a_graph_with_isolated_nodes(seed, is_dual):
    L = laplacian(seed, 24, 1.8)
    assert not L.any(axis=1).all()
    if is_dual:
        x = cp.Variable(24)
        result = solved_like_clarabel(x, np.ones(24), [cp.diag(x) >> L / 4])
    else:
        X = cp.Variable((24, 24), PSD=True)
        result = solved_like_clarabel(X, -L / 4, [cp.diag(X) == 1])
    assert result.error().max() < 1e-6


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(2))
def test_a_set_with_no_interior_names_the_dual_value_that_has_no_digits(seed):
    X = cp.Variable((16, 16), PSD=True)
    result = solved_like_clarabel(X, laplacian(seed, 16, 5), [cp.diag(X) == 1, cp.sum(X) == 0])
    assert "dual values of constraints[1]" in result.message
    assert np.isfinite(result.error()).all()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(2))
def test_an_unbounded_variable_on_which_f_does_not_act_has_an_infinite_error(seed):
    x = cp.Variable(21, name="price")
    slack = cp.diag(x[1:]) + x[0] * np.ones((20, 20)) + laplacian(seed, 20, 5)
    result = solved_like_clarabel(x, np.append(0, np.ones(20)), [slack >> 0])
    assert "No digit is certain in price[0]" in result.message
    assert np.isinf(result.error(x)[0]) and np.isfinite(result.error(x)[1:]).all()


@pytest.mark.parametrize("seed", range(2))
def test_a_covariance_with_a_variance_of_zero(seed):
    rng, X = np.random.default_rng(seed), cp.Variable((5, 5), PSD=True)
    cost, variances, rest = (
        rng.normal(size=(5, 5)),
        rng.uniform(1, 3, 4),
        cp.Variable((4, 4), PSD=True),
    )
    cost = cost + cost.T
    smaller = cp.Problem(cp.Minimize(cp.trace(cost[1:, 1:] @ rest)), [cp.diag(rest) == variances])
    vi.Problem({X: cost}, [cp.diag(X) == np.append(0, variances)]).solve(max_iter=100)
    assert np.sum(cost * X.value) == pytest.approx(smaller.solve("CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("seed", range(25))
def test_open_contacts_have_no_friction(seed):
    """A row of blocks on springs, in newtons and microns, of which some touch a sliding floor."""
    rng, count = np.random.default_rng(seed), 12
    compliance = 0.6 ** np.abs(np.subtract.outer(*[np.arange(count)] * 2)) / 40
    coupling = 0.15 * (np.triu(compliance, 1) - np.tril(compliance, -1))
    gap, slide, mu = rng.uniform(-8, 10, count), rng.uniform(0.5, 5), rng.uniform(0.2, 0.7)
    pressure, shear = cp.Variable(count, nonneg=True), cp.Variable(count)
    opening = gap + compliance @ pressure + coupling @ shear
    slip = slide + compliance @ shear - coupling @ pressure
    law = [cp.abs(shear) <= mu * vi.given(pressure)]
    result = vi.Problem({pressure: opening, shear: slip}, law).solve(max_iter=60)
    limit = mu * pressure.value
    assert np.abs(np.minimum(pressure.value, opening.value)).max() < 1e-10
    assert shear.value == pytest.approx(np.clip(shear.value - slip.value, -limit, limit), abs=1e-10)
    assert result.success and (limit == 0).any()
