"""A shortcut may cost some solves, and never the answer. Only counts are asserted."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import ndtri

import promise
import vimodel as vi
from vimodel.methods import control


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_planted_monotone_problems_are_all_solved(first):
    trials = [promise.trial(seed) for seed in range(first, first + 30)]
    assert [found for found in trials if not found.is_right] == []
    assert np.median([found.solves for found in trials]) <= 30


def test_the_planted_answers_answer_and_the_judge_can_refuse():
    for planted in map(promise.draw, range(20)):
        step = 1e-6 * planted.units * np.cos(np.arange(planted.units.size))
        change = planted.operator(planted.answer + step) - planted.operator(planted.answer - step)
        slopes = planted.jacobian(planted.answer) @ (2 * step)
        assert np.abs((change - slopes) * planted.units).max() <= 1e-9 * planted.gain
        assert change @ step > 0
        assert not planted.is_right(planted.answer + 1e3 * step)


def stocks(seed, count=40):
    """Orders in units, at prices in dollars, that each meet their own share of normal demand."""
    rng = np.random.default_rng(seed)
    demand = 10 ** rng.uniform(1, 5, count)
    deviation, served = demand * rng.uniform(0.05, 0.3, count), rng.uniform(0.1, 0.95, count)
    order = cp.Variable(count, nonneg=True)
    shortfall = cp.nlp.normcdf((order - demand) / deviation) - served
    problem = vi.Problem({order: cp.multiply(rng.uniform(2, 200, count), shortfall)})
    return problem, demand + deviation * ndtri(served)


@pytest.mark.parametrize("seed", range(6))
def test_no_order_is_thrown_out_to_where_demand_is_flat(seed):
    problem, true = stocks(seed)
    result = problem.solve()
    np.testing.assert_allclose(result.x, true, rtol=1e-9)
    assert result.subproblem_solves <= 70


def test_a_shortcut_that_strays_costs_solves_and_not_the_answer(monkeypatch, capsys):
    def astray(self):
        yield from ()
        return self._context.nearest(self._context.start.point + 1e120, np.zeros(2))

    monkeypatch.setattr(control.Bold, "_shortcut", astray)
    result = vi.solve(lambda x: np.tanh(x - [3, -40]), [0.0, 0.0], verbose=True)
    assert result.x == pytest.approx([3, -40])
    assert "beginning again at the start without them" in capsys.readouterr().out


@pytest.mark.parametrize("in_squares", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_ring_of_pipes_that_starts_without_flow_or_slope(seed, in_squares):
    """Pressures in pascals fall by the square of the flow; for a gas, their squares do."""
    rng, count = np.random.default_rng(seed), 8
    ends = np.eye(count) - np.roll(np.eye(count), 1, axis=1)
    supply, power = (6e6, 2) if in_squares else (4e5, 1)
    drag = supply**power * 10 ** rng.uniform(-5.5, -4.5, count)
    drawn = rng.uniform(1, 10, count - 1)

    def imbalance(z):
        flow, pressure = z[:count], np.append(supply, z[count:])
        losses = drag * flow * np.abs(flow) - ends @ pressure**power
        return np.append(losses, (flow @ ends)[1:] + drawn)

    result = vi.solve(imbalance, np.append(np.zeros(count), np.full(count - 1, supply)))
    flow = result.x[:count]
    assert drag @ (flow * np.abs(flow)) == pytest.approx(0, abs=1e-9 * drag @ flow**2)
    assert -(flow @ ends)[1:] == pytest.approx(drawn)
    assert result.subproblem_solves <= 25


def test_the_solves_hardly_grow_with_the_number_of_periods():
    periods = 2500
    years = 50 * np.arange(periods) / periods
    income = 4e4 * 50 / periods * np.where(years < 35, 1 + 0.02 * years, 0.4)
    saved = cp.Variable(periods - 1, nonneg=True)
    spent = income + cp.hstack([0, saved]) - cp.hstack([saved, 0])
    result = vi.Problem({saved: spent[:-1] ** -2 - spent[1:] ** -2}).solve()
    # Without borrowing, spending is the slope of the convex hull below the income so far.
    means = np.cumsum(income[::-1])[::-1] / np.arange(periods, 0, -1)
    level = means[np.argmax(income >= means)]
    np.testing.assert_allclose(spent.value, np.minimum(level, np.maximum.accumulate(income)), 1e-7)
    assert result.subproblem_solves <= 60


def test_a_small_model_that_cannot_be_solved_ends_soon():
    x = cp.Variable(2, nonneg=True)
    with pytest.warns(vi.ConvergenceWarning):
        result = vi.Problem({x: np.array([[0, 1], [1, 0]]) @ x + [1, -1]}).solve()
    assert result.status == "not_monotone"
    assert result.stats.factorisations < 8000
