"""What users read: printed models, messages, labels, and the examples in docstrings."""

import doctest
import inspect
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import vimodel as vi
from vimodel.modeling.expressions.algebra import algebra

x, y = cp.Variable(3, name="x"), cp.Variable(3, name="y")
TEXTS = [
    "x - 2 * y + 1",
    "-(x + y) / 4",
    "x - (y - 1)",
    "x[0] * (y[1:] + [1, 2]) >= 0",
    "sum(x**2) <= norm(y, 3)",
    "sum_squares(x - y) == exp(x[[0, 2]]) @ y[:2]",
    "huber(x, 5) + geo_mean(y, [1, 3, 2]) + sum_largest(y, 2) <= 1000001",
    "(x + 1)**3 - x / (2 * y)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_an_expression_is_written_as_it_was_typed(text):
    assert algebra(eval(text, vars(cp) | {"x": x, "y": y})) == text


def test_a_model_prints_as_algebra_with_names_by_place():
    a, b, level = cp.Variable(nonneg=True), cp.Variable(2, name="<b>"), cp.Parameter()
    problem = vi.Problem({a: a - level, b: np.exp}, [a + cp.sum(b) <= 1], penalty=cp.abs(a))
    assert str(problem).splitlines()[1:] == [
        "  x1 >= 0: x1 - p1",
        "  <b> (2): exp(<b>)",
        "penalty",
        "  abs(x1)",
        "subject to",
        "  x1 + sum(<b>) <= 1",
    ]
    assert "<b>" not in problem._repr_html_() and "&lt;b&gt;" in problem._repr_html_()
    assert str(pickle.loads(pickle.dumps(problem))) == str(problem)
    with pytest.raises(vi.ModelError, match="parameter p1 has no value"):
        problem.solve()


def test_a_large_game_is_cut_short():
    outputs = [cp.Variable() for _ in range(200)]
    total = sum(outputs)
    text = str(vi.Game([vi.Player(q, q * total) for q in outputs], [total <= 1]))
    assert len(text) < 8000 and "... and 188 more" in text and "var" not in text
    assert "greatest over y (3)" in str(vi.Saddle(x @ y, x, y))


def test_messages_use_the_same_names():
    a, b = cp.Variable(2), cp.Variable()
    game = vi.Game([vi.Player(a, a @ a, [cp.sum(a) >= 3]), vi.Player(b, b**2)], [a <= 1])
    with pytest.warns(vi.ConvergenceWarning) as seen:
        result = game.solve()
    assert "the player of x1: constraints[0] (sum(x1) >= 3)" in result.message
    assert seen[0].filename == __file__ and "var" not in str(result)


@pytest.mark.filterwarnings("ignore:\\s*This use of")
def test_slips_get_their_remedy():
    slips = {
        "cp.multiply": lambda: vi.Problem({x: np.arange(3.0) * x}),
        "Python function, but": lambda: vi.Player(x, lambda x: x @ x),
        "variables come first": lambda: vi.Player(x @ x, x),
        "operators come first": lambda: vi.Problem([x >= 0], {x: x}),
        "variable: operator": lambda: vi.Problem({x - 1: x}),
        "For an objective": lambda: vi.Problem(cp.Minimize(x @ x)),
        "function comes first": lambda: vi.Saddle(x, x @ y, y),
        "list of players first": lambda: vi.Game(vi.Player(x, x @ x), vi.Player(y, y @ y)),
        "wrong order": lambda: vi.solve(np.zeros(2), np.exp),
        r"vi.solve\(F, x0, over\)": lambda: vi.solve(np.exp, vi.sets.Orthant(), np.zeros(2)),
        "CVXPY expression": lambda: vi.solve(x - 1, np.zeros(3)),
    }
    for words, slip in slips.items():
        with pytest.raises(vi.ModelError, match=words):
            slip()


def test_a_constraint_that_is_not_to_blame_is_not_named():
    a, b = cp.Variable(name="a", nonneg=True), cp.Variable(name="b", nonneg=True)
    rules = [a + b <= 1e7, a + b >= 900, a + 2 * b <= 800, a - b <= 5000]
    with pytest.warns(vi.ConvergenceWarning):
        message = vi.Problem({a: a - 1, b: b}, rules).solve().message
    assert [k for k in range(4) if f"constraints[{k}]" in message] == [1, 2]


def test_labels_reach_the_result_and_its_messages():
    start = pd.Series(0.0, ["wheat", "<rye>"])
    result = vi.solve(lambda x: x - [2, -1], start, vi.sets.Orthant())
    table = pickle.loads(pickle.dumps(result)).to_frame()
    assert table.loc["wheat", "value"] == 2 and table.loc["<rye>", "marginal"] == 1
    assert type(result.x) is np.ndarray and "x[wheat]: 2" in str(result)
    assert "x[&lt;rye&gt;]" in result._repr_html_()
    land = pd.DataFrame([[1, 1]], ["land"], start.index)
    with pytest.warns(vi.ConvergenceWarning, match=r"row land of A_ub.*x\[wheat\] >= 1"):
        vi.solve(lambda x: x, [0, 0], vi.sets.Polyhedron(land, [1], lower=1))
    grid = pd.DataFrame(0.0, ["a", "b"], ["u", "v"])
    frame = vi.solve(lambda X: X - [[1, 2], [3, 4]], grid).to_frame()
    assert frame.loc[("b", "u"), "value"] == pytest.approx(3)


def test_a_table_of_a_models_variables():
    price = cp.Variable(name="price")
    result = vi.Problem({x: x - [1, 2, 3], price: price - 7}).solve()
    assert result.to_frame(x)["value"].tolist() == pytest.approx([1, 2, 3])
    assert result.to_frame().index.tolist() == ["x[0]", "x[1]", "x[2]", "price"]
    cap = x <= 2
    assert vi.Problem({x: x - 3}, [cap]).solve().to_frame(cap)["dual value"].tolist() == [1, 1, 1]
    assert result.to_frame()["error"].max() < 1e-12


@pytest.mark.parametrize("part", ["", ".sets", ".methods", ".backends", ".plot", ".torch", ".jax"])
def test_every_public_name_has_an_example_that_runs(part):
    module = pytest.importorskip(f"vimodel{part}")
    names = {"vi": vi, "vimodel": vi, "np": np, "cp": cp}
    if part in (".torch", ".jax"):
        names[part[1:]] = pytest.importorskip(part[1:])
    for name in (name for name in module.__all__ if callable(getattr(module, name))):
        text = inspect.cleandoc(getattr(module, name).__doc__)
        example = doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
        assert example.examples and not doctest.DocTestRunner().run(example).failed, name
