"""An expression that is nested far beyond Python's recursion limit, in every place of a model."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


def nested(expression):
    """The same value, 1,200 levels down."""
    for _ in range(300):
        expression = -(-(expression + 1) + 1)
        expression.is_complex(), expression.is_imag()  # or CVXPY itself could not go on with it
    return expression


# The answer of each is x = p = 2.
MODELS = {
    "parameter": lambda x, p: vi.Problem({x: x - nested(p)}),
    "constant": lambda x, p: vi.Problem({x: x - p + nested(cp.Constant(0.0))}),
    "coefficient": lambda x, p: vi.Problem({x: nested(p) * x - p**2}),
    "limit": lambda x, p: vi.Problem({x: x - 5}, [x <= nested(p)]),
    "curved limit": lambda x, p: vi.Problem({x: x - 5}, [cp.exp(x) <= cp.exp(nested(p))]),
    "curved constraint": lambda x, p: vi.Problem({x: x - 5}, [cp.exp(nested(x)) <= cp.exp(p)]),
    "cone": lambda x, p: vi.Problem({x: x - 5}, [cp.abs(nested(x)) <= nested(p)]),
    "domain": lambda x, p: vi.Problem({x: x - 1}, [cp.sqrt(nested(x)) >= cp.sqrt(p)]),
    "penalty": lambda x, p: vi.Problem({x: x - p - 1}, penalty=cp.abs(nested(x))),
    "exponent": lambda x, p: vi.Problem({x: vi.power(3, nested(x)) - vi.power(3, nested(p))}),
    "power": lambda x, p: vi.Game([vi.Player(x, vi.power(x - p, nested(cp.Constant(2.0))))]),
    "cost": lambda x, p: vi.Game([vi.Player(x, nested(x**2 / 2 + cp.abs(x) - (p + 1) * x))]),
    "logarithm": lambda x, p: vi.Game([vi.Player(x, x - nested(p) * cp.log(nested(x)))]),
}


@pytest.mark.parametrize("place", MODELS)
def test_it_is_solved_differentiated_and_stored(place):
    x, p = cp.Variable(value=1.0), cp.Parameter(value=2.0)
    model = MODELS[place](x, p)
    assert model.solve().x == pytest.approx(2) and model.sensitivity(x, p) == pytest.approx(1)
    assert all(np.isfinite(player.value) for player in getattr(model, "players", ()))
    twin = copy.deepcopy(pickle.loads(pickle.dumps(model)))
    assert twin.solve().x == pytest.approx(2)


def test_shared_parts_are_evaluated_once():
    x, level = cp.Variable(), cp.Parameter(value=3.0)
    for _ in range(80):
        level = (level + level) / 2
    assert vi.Problem({x: x - level}).solve().x == pytest.approx(3)
