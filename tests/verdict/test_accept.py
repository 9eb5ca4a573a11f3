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
