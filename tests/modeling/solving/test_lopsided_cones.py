"""Cones whose entries differ by many orders keep their digits, their errors and their slopes."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

import vimodel as vi


@pytest.mark.parametrize("trips", [1e3, 1e5, 1e6])
def test_a_logit_split_in_exponential_cones(trips):
    times, total = np.array([0.5, 2.0, 3.0, 6.5]), cp.Parameter(value=trips)
    flow, entropy = cp.Variable(4), cp.Variable(4)
    constraints = [cp.ExpCone(entropy, flow, np.ones(4)), cp.sum(flow) == total]
    problem, shares = vi.Problem({entropy: -1, flow: times}, constraints), softmax(-times)
    result = problem.solve()
    assert result.success
    assert (np.abs(flow.value - trips * shares) <= 100 * result.error(flow)).all()
    np.testing.assert_allclose(problem.sensitivity(flow, total), shares, atol=1e-6)


@pytest.mark.parametrize("megawatts", [10.0, 1e3, 3e3])
def test_squares_in_rotated_cones(megawatts):
    costs, demand = np.array([3.0, 1.0, 2.0]), cp.Parameter(value=megawatts)
    output, square = cp.Variable(3), cp.Variable(3)
    cones = cp.SOC(square + 1, cp.vstack([2 * output, square - 1]), axis=0)
    problem = vi.Problem({square: costs, output: 0}, [cp.sum(output) == demand, cones])
    assert problem.solve().success
    shares = 1 / costs / np.sum(1 / costs)
    np.testing.assert_allclose(problem.sensitivity(output, demand), shares, rtol=1e-6)
    output.gradient, square.gradient = np.eye(3)[0], np.zeros(3)
    problem.backward()
    assert demand.gradient == pytest.approx(shares[0], rel=1e-6)


@pytest.mark.parametrize("radius", [2.5, 10.0])
def test_a_ball_that_is_not_reached_bends_no_slope(radius):
    x, target = cp.Variable(3), cp.Parameter(3, value=[1.0, -2.0, 0.5])
    t = cp.Variable()
    problem = vi.Problem({x: 3 * (x - target), t: 2 * (t - radius)}, [cp.SOC(t, x)])
    assert problem.solve().success
    np.testing.assert_allclose(problem.sensitivity(x, target), np.eye(3), atol=1e-12)


def order_quantity(setup):
    """Minimise holding · x + setup / x, with the product of x and t at least 1 as a cone."""
    x, t, holding = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    cone = cp.norm(cp.hstack([x - t, 2])) <= x + t
    return vi.Problem({x: holding, t: setup}, [cone]), x, holding


@pytest.mark.parametrize("setup", 10 ** np.array([9.75, 10, 11, 11.5, 12]))
def test_the_error_of_a_product_in_a_cone_is_not_understated(setup):
    problem, x, _ = order_quantity(setup)
    result = problem.solve()
    assert result.success
    assert abs(x.value - setup**0.5) <= min(10 * result.error(x), 1e-3 * setup**0.5)


def test_a_risk_budget_that_is_cut_by_five_orders_keeps_its_digits():
    risk = [0.022874711337878814, 0.12691767683292485, 0.07502226798806941, 0.006746656047186293]
    gain = [0.013707742125443262, 0.02468564517266223, 0.011361588871480753, 0.0033995472827958763]
    risk, gain, x, budget = np.array(risk), np.array(gain), cp.Variable(4), cp.Parameter()
    problem = vi.Problem({x: -gain}, [cp.norm(cp.multiply(risk, x)) <= budget])
    for budget.value in (985151864.4244462, 664428019.365263, 5299.899212300388):
        result = problem.solve()
        true = budget.value * gain / risk**2 / np.linalg.norm(gain / risk)
        assert np.abs(x.value - true).max() <= 10 * result.error().max()
