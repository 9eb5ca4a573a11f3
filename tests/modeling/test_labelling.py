"""``vi.variable``: its labels in messages, printing and tables."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import vimodel as vi

ZONES, FUELS = ["DE", "FR"], ["coal", "wind", "var1"]
TARGET = np.arange(6.0).reshape(2, 3)


def market():
    price, p = vi.variable(ZONES, FUELS, name="price", nonneg=True), cp.Parameter(value=1.0)
    return vi.Problem({price: price - p * TARGET}, [price[1, 2] <= 9]), price, p


@pytest.mark.parametrize(
    "clone", [lambda item: item, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_models_and_results_keep_the_labels(clone):
    problem, price, p = market()
    first, problem, price, p = clone((problem.solve(), problem, price, p))
    assert type(price) is cp.Variable
    assert "price ([DE, FR] x [coal, wind, var1]) >= 0" in str(problem)
    assert "price[FR, var1] <= 9" in str(problem)
    with ThreadPoolExecutor(1) as pool:
        [swept] = problem.sweep({p: [1.0]}, pool)
    for result in (first, problem.solve(), swept):
        assert "price[FR, wind]: 4\n" in str(result)
        for table in (result.to_frame(price), result.to_frame()):
            assert table.loc[("FR", "wind"), "value"] == pytest.approx(4)


@pytest.mark.parametrize(
    "axis",
    [
        ("a", "b"),
        range(2030, 2032),
        np.array([0.5, 1.5]),
        pd.Index(["b", "a"]),
        [("a", 1), ("b", 2)],
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
        pd.date_range("2030-01-01", periods=2, tz="UTC"),
        ["a", 1],
    ],
)
def test_kinds_of_labels(axis):
    x, y, z = vi.variable(axis, name="x"), vi.variable(axis, ZONES), cp.Variable(2, name="z")
    result = vi.Problem({x: x - [1, 2], y: y, z: z}).solve()
    assert list(result.to_frame(x).index) == list(axis)
    assert result.to_frame(x).loc[axis[1], "value"] == pytest.approx(2)
    assert result.to_frame(y).index[2] == (axis[1], "DE")
    assert list(result.to_frame().index[[1, -1]]) == [f"x[{list(axis)[1]}]", "z[1]"]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (np.s_[-1], "FR"),
        (np.s_[:, 1:], ":, [wind, var1]"),
        (np.s_[..., 0], "..., coal"),
        (np.s_[None, 0], "None, DE"),
        (np.s_[[1, 0], 1], "[FR, DE], wind"),
        (np.s_[0, np.array([True, False, False])], "DE, [coal]"),
        (TARGET > 4, "[[0, 0, 0], [0, 0, 1]]"),
    ],
)
def test_an_index_prints_with_labels(key, text):
    price = market()[1]
    assert f"sum(price[{text}])" in str(vi.Player(price, cp.sum(price[key])))


@pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")
def test_messages_name_entries_by_label():
    x = vi.variable(ZONES, name="x", nonneg=True)
    assert "x[FR]" in vi.Problem({x: np.array([1, -1])}).solve().message
    x.value = None
    message = vi.Problem({x: x}, [x >= [0, 5], cp.sum(x) <= 1]).solve().message
    assert "entry [FR] of constraints[0]" in message
    limit = cp.Parameter(2, value=[1, -1])
    y = vi.variable(ZONES, name="y", bounds=[0, limit])
    assert "entry [FR] of the bound" in vi.Problem({y: y}).solve().message


@pytest.mark.parametrize(
    ("labels", "attributes", "message"),
    [
        (["price"], {}, "not the string 'price'"),
        ([ZONES, 3], {}, r"axis 1 .* range\(3\)"),
        ([[]], {}, "empty"),
        ([["a", "b", "a"]], {}, "a is repeated"),
        ([{"a", "b"}], {}, "no order"),
        ([[ZONES, FUELS]], {}, "hashable"),
        ([None], {}, "flat list"),
        ([TARGET], {}, "flat list"),
        ([ZONES], {"shape": 2}, "leave out shape="),
        ([ZONES], {"value": [1, 2, 3]}, r"shape \(2,\)"),
        ([ZONES], {"nonnegative": True}, "nonnegative"),
        ([ZONES], {"value": pd.Series([1, 2], ZONES[::-1])}, "different orders"),
        ([ZONES], {"bounds": (0, pd.Series([1, 2], ZONES[::-1]))}, "different orders"),
        ([ZONES, FUELS], {"value": pd.DataFrame(TARGET, ZONES, FUELS[::-1])}, "different orders"),
        ([ZONES, ["a", "b"]], {"value": pd.DataFrame(np.eye(2), ["a", "b"], ZONES)}, "transp"),
    ],
)
def test_mistakes(labels, attributes, message):
    with pytest.raises(vi.ModelError, match=message):
        vi.variable(*labels, **attributes)


def test_pandas_data_in_the_same_order_is_read():
    table = pd.DataFrame(TARGET, ZONES, FUELS)
    x = vi.variable(ZONES, FUELS, value=table, bounds=[table, None])
    assert np.array_equal(x.value, TARGET)
    np.testing.assert_allclose(vi.Problem({x: x + 1}).solve()[x], TARGET)


def test_dual_values_have_the_labels_of_their_constraint():
    load = vi.variable(["north", "south"], name="load")
    balance = load == [3, 5]
    table = vi.Problem({load: load - 1}, [balance]).solve().to_frame(balance)
    assert table["dual value"].round(9).to_dict() == {"north": -2, "south": -4}
