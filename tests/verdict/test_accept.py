"""``accept`` on points that no search has shaped."""

import numpy as np
import pytest
from scipy.special import expit

import vimodel as vi
from vimodel.functional import Posed
from vimodel.options import Options
from vimodel.polish.algebra import LinearAlgebra
from vimodel.reduction.evaluation import Evaluator
from vimodel.reduction.lifting import Lifted
from vimodel.result import Stats
from vimodel.verdict.accept import accept
from vimodel_backends.work import Work


def verdict(operator, point, over=None, multipliers=()):
    lifted = Lifted(Posed(operator, np.ones(len(point)), over, Options()).model)
    evaluator, point = Evaluator(lifted, Stats(), Work()), np.append(point, multipliers)
    with np.errstate(all="ignore"):
        return accept(evaluator, evaluator.pair(point, 0 * point), LinearAlgebra(Work()))


@pytest.mark.parametrize(
    "fading",
    [
        lambda x: np.tanh(x) - 1,
        lambda x: x / (x + 5) - 1,
        lambda x: np.arctan(x) - np.pi / 2,
        lambda x: expit(x) - 1,
        lambda x: -np.exp(-x),
        lambda x: -1 / (1 + x),
        lambda x: 40 * (x - 2) / x**2 - 40 / x,
        lambda x: x / np.hypot(1, x) - 1,
    ],
)
def test_no_point_answers_a_force_that_only_fades(fading):
    points = 10 ** np.random.default_rng(0).uniform(0, 20, 40)
    operator, over = vi.Operator(fading), vi.sets.Orthant()
    assert [x for x in points if verdict(operator, [x], over).passes] == []


@pytest.mark.parametrize("rates", [[100.0, 200.0], [40.0, 55.0, 900.0]])
@pytest.mark.parametrize("slack", 10.0 ** np.arange(-15, -5))
def test_no_point_answers_queues_that_are_filled_to_capacity(rates, slack):
    rates = np.array(rates)
    waiting = vi.Operator(lambda x: 1 / (rates - x), lambda x: np.diag((rates - x) ** -2.0))
    over = vi.sets.Polyhedron(A_eq=np.ones((1, rates.size)), b_eq=[rates.sum()], upper=rates)
    room = slack * rates.max()
    assert not verdict(waiting, rates - room, over, [-1 / room]).passes


@pytest.mark.parametrize("link", [np.exp, expit])
@pytest.mark.parametrize("effect", [-30, -700, -744, -745.5, -748, -760, -1e5, -1e304])
def test_no_point_fits_a_group_that_has_no_events(link, effect):
    """The other coefficients are the limits that they tend to."""
    ages = np.linspace(0.2, 0.8, 12)
    table = np.column_stack([np.ones(12), ages, np.arange(12) < 3])
    events = link(0.3 + ages) * (1 - table[:, 2])
    score = vi.Operator(lambda w: table.T @ (link(table @ w) - events))
    assert not verdict(score, [0.3, 1.0, effect]).passes
