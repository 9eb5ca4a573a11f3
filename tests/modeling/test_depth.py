"""An expression that is nested far beyond Python's recursion limit, in every place of a model."""

import copy
import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


def nested(expression):
    """The same value, 1,200 levels down."""
    for _ in range(300):
        expression = -(-(expression + 1) + 1)
    return expression


def declared(declare, *leaves):
    """CVXPY itself needs a higher limit to write most of these. It is back for vimodel."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(20_000)
    try:
        return declare(*leaves)
    finally:
        sys.setrecursionlimit(limit)


def built(first, second):
    if isinstance(first, dict):
        return vi.Problem(first, second)
    return vi.Game([vi.Player(second, first)])


# The operator or the cost, and the constraints. The answer of each is x = p = 2.
MODELS = {
    "parameter": lambda x, p: ({x: x - nested(p)}, []),
    "constant": lambda x, p: ({x: x - p + nested(cp.Constant(0.0))}, []),
    "coefficient": lambda x, p: ({x: nested(p) * x - p**2}, []),
    "limit": lambda x, p: ({x: x - 5}, [x <= nested(p)]),
    "curved limit": lambda x, p: ({x: x - 5}, [cp.exp(x) <= cp.exp(nested(p))]),
    "curved constraint": lambda x, p: ({x: x - 5}, [cp.exp(nested(x)) <= cp.exp(p)]),
    "exponent": lambda x, p: ({x: vi.power(3, nested(x)) - vi.power(3, nested(p))}, []),
    "power": lambda x, p: (vi.power(x - p, nested(cp.Constant(2.0))), x),
    "cost": lambda x, p: (nested(x**2 / 2 + cp.abs(x) - (p + 1) * x), x),
}
# These go through CVXPY's own reductions, which recurse.
REFUSED = {
    "cone": lambda x, p: ({x: x - 5}, [cp.abs(nested(x)) <= nested(p)]),
    "domain": lambda x, p: ({x: x - 1}, [cp.sqrt(nested(x)) >= cp.sqrt(p)]),
    "logarithm": lambda x, p: (x - nested(p) * cp.log(nested(x)), x),
}


@pytest.mark.parametrize("place", MODELS)
def test_it_is_solved_differentiated_and_stored(place):
    x, p = cp.Variable(value=1.0), cp.Parameter(value=2.0)
    model = built(*declared(MODELS[place], x, p))
    assert model.solve().x == pytest.approx(2) and model.sensitivity(x, p) == pytest.approx(1)
    assert all(np.isfinite(player.value) for player in getattr(model, "players", ()))
    twin = copy.deepcopy(pickle.loads(pickle.dumps(model)))
    assert twin.solve().x == pytest.approx(2)


@pytest.mark.parametrize("place", REFUSED)
def test_what_cvxpy_cannot_follow_is_refused(place):
    parts = declared(REFUSED[place], cp.Variable(value=1.0), cp.Parameter(value=2.0))
    with pytest.raises(vi.ModelError, match="nested deeper"):
        built(*parts)


def test_shared_parts_are_evaluated_once():
    x, level = cp.Variable(), cp.Parameter(value=3.0)
    for _ in range(80):
        level = -(-level - level)
    assert vi.Problem({x: x - level}).solve().x == pytest.approx(3 * 2.0**80)
