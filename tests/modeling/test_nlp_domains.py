"""With ``nlp=True``, an atom has one domain, whether or not the DCP rules hold."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


def nearest(start, target, constraint):
    x = cp.Variable(2, value=np.array(start, float))
    player = vi.Player(x, cp.sum_squares(x - np.array(target, float)), [constraint(x)])
    assert vi.Game([player], nlp=True).solve().success
    return x.value


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: x[0] ** 5 <= x[1],
        lambda x: x[0] ** 6 <= x[1],
        lambda x: x[0] ** -2 <= x[1],
        lambda x: cp.exp(x[0] ** 3) <= x[1],
        lambda x: cp.sum(vi.power(x, [3, 2])) <= 20,
        lambda x: x[0] ** 3 + cp.abs(x[1]) <= 4,
        lambda x: cp.maximum(x[0] ** 3, x[1]) <= 5,
    ],
)
def test_a_whole_power_adds_no_bound(constraint):
    np.testing.assert_allclose(nearest([-0.9, 3], [-1.1, 4], constraint), [-1.1, 4], atol=1e-7)


def test_a_cube_is_not_taken_to_be_nonnegative():
    found = nearest([1, 0], [-5, 0], lambda x: cp.abs(x[0] ** 3) <= 8)
    np.testing.assert_allclose(found, [-2, 0], atol=1e-7)


def test_costs_and_penalties_have_the_same_domains():
    x = cp.Variable(value=0.0)
    assert vi.Game([vi.Player(x, x**6 + 6 * x)], nlp=True).solve().x == pytest.approx(-1)
    x.value = 0.0
    assert vi.Problem({x: 9 * x + 6}, penalty=x**3, nlp=True).solve().x == pytest.approx(-1)
    assert vi.Problem({x: 9 * x + 6}, penalty=x**3).solve().x == pytest.approx(0)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (lambda x: cp.power(x[0], 1.5) >= x[1], [0, -6]),
        (lambda x: cp.power(x[0] + x[1] + 6, 1.5) >= x[1], [-1, -5]),
        (lambda x: cp.xexp(x[0] ** 3 + 1) >= x[1], [-1, -6]),
    ],
)
def test_a_domain_binds_outside_the_dcp_rules(constraint, expected):
    np.testing.assert_allclose(nearest([1, 0], [-2, -6], constraint), expected, atol=1e-6)


def test_a_reciprocal_keeps_to_its_branch():
    found = nearest([-1, -1], [2, 2], lambda x: cp.inv_pos(x[0]) == x[1] - 1.5)
    np.testing.assert_allclose(found, [2, 2], atol=1e-7)
