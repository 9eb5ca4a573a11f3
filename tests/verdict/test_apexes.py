"""Beside the apex of a homogeneous atom, slopes are so large that any residual looks small."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


@pytest.mark.parametrize("mean", [cp.geo_mean, cp.harmonic_mean, lambda z: cp.pnorm(z, -2)])
def test_bargainers_split_what_is_beyond_their_outside_options(mean):
    x, outside = cp.Variable(2), cp.Parameter(2)
    game = vi.Game([vi.Player(x, cp.Maximize(mean(x - outside)), [cp.sum(x) <= 100])])
    for outside.value in np.array([[10.0, 20], [70, 10], [5, 80]]):
        assert game.solve().success
        np.testing.assert_allclose(x.value, outside.value + (100 - outside.value.sum()) / 2)


@pytest.mark.parametrize("wage", [15.0, 25.0, 50.0])
def test_a_worker_does_better_than_subsistence(wage):
    food, hours = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    utility = cp.Maximize(cp.geo_mean(cp.hstack([food - 2 * wage, 24 - hours])))
    assert vi.Game([vi.Player([food, hours], utility, [food <= wage * hours])]).solve().success
    assert (food.value, hours.value) == pytest.approx((13 * wage, 13))


def test_an_unbounded_profit_does_not_rest_at_its_apex():
    x = cp.Variable(2)
    profit = cp.Maximize(5 * cp.geo_mean(x - np.array([15.0, 9])) - cp.sum(x))
    with pytest.warns(vi.ConvergenceWarning):
        assert not vi.Game([vi.Player(x, profit)]).solve(max_iter=300).success


def test_a_firm_that_loses_money_does_rest_there():
    x, least = cp.Variable(2), np.array([3.0, 4])
    assert vi.Game([vi.Player(x, cp.Maximize(cp.geo_mean(x - least) - cp.sum(x)))]).solve().success
    np.testing.assert_allclose(x.value, least)


@pytest.mark.parametrize("price, capacity", [(1.0, 100.0), (1.9, 353.0)])
def test_a_firm_that_loses_money_at_constant_returns_shuts_down(price, capacity):
    x = cp.Variable(2, nonneg=True)
    profit = cp.Maximize(price * cp.geo_mean(x) - cp.sum(x))
    assert vi.Game([vi.Player(x, profit, [cp.sum(x) <= capacity])]).solve().success
    np.testing.assert_allclose(x.value, 0, atol=1e-9)
