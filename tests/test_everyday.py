"""Labelled and masked data, exact meanings, and messages that help."""

import ast
import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import vimodel as vi
from scripts import ROOT
from vimodel import sets

AB, BA = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 2.0, "a": 1.0})
TABLE = pd.DataFrame([[2.0, 0], [0, 1]], AB.index, AB.index)
MASKED = np.ma.masked_values([1, -999.0], -999.0)


def sweep(first, second):
    x, p, q = cp.Variable(), cp.Parameter(name="p"), cp.Parameter(np.shape(second)[1:], name="q")
    vi.Problem({x: x - p - cp.sum(q)}).sweep({p: first, q: second})


@pytest.mark.parametrize(
    ("call", "first", "second"),
    [
        (lambda: vi.Affine(TABLE, BA), "rows of M", "q"),
        (lambda: vi.Affine(TABLE[["b", "a"]]), "rows of M", "columns of M"),
        (lambda: vi.solve(vi.Affine(TABLE), BA), "x0", "M"),
        (lambda: sets.Box(AB, BA), "lower", "upper"),
        (lambda: vi.solve(vi.Affine(np.eye(2), AB), [0, 0], sets.Box(BA)), "lower", "q"),
        (lambda: vi.solve(np.sinh, AB.to_frame(), sets.Ball(BA)), "x0", "center"),
        (lambda: vi.solve(np.sinh, TABLE, sets.Box(TABLE.iloc[::-1])), "x0", "lower"),
        (lambda: sets.Polyhedron(TABLE, BA), "rows of A_ub", "b_ub"),
        (lambda: sets.Polyhedron(TABLE, AB, BA, 1), "columns of A_ub", "A_eq"),
        (lambda: vi.solve(lambda x: x - BA, AB), "x0", r"F\(x\)"),
        (lambda: vi.solve(lambda x: x - BA, [0, 0], jac=lambda x: TABLE), r"F\(x\)", "jac"),
        (lambda: vi.solve(np.sinh, AB, sets.Projection(lambda x: x + 0 * BA)), "x0", "project"),
        (lambda: vi.solve(np.sinh, AB, sets.Inequalities(np.sum, lambda x: BA)), "x0", "jac"),
        (lambda: sweep(AB, BA), "values for p", "values for q"),
        (lambda: sweep([1, 2], [AB, BA]), "value 0 for q", "value 1 for q"),
    ],
)
def test_the_same_labels_in_another_order_are_refused(call, first, second):
    with pytest.raises(vi.ModelError, match=f"{first}.* and .*{second}.*different orders"):
        call()


def test_labels_that_agree_or_index_other_things_are_read_by_position():
    assert vi.solve(vi.Affine(TABLE, -AB), AB, sets.Box(0 * AB)).x == pytest.approx([0.5, 2])
    rows = sets.Polyhedron(TABLE.iloc[::-1], BA)  # its rows need not be in the order of x
    assert vi.solve(vi.Affine(np.eye(2), -9), AB, rows).x == pytest.approx([0.5, 2])
    blocks = sets.Product([(sets.Box(AB), 2), (sets.Box(BA), 2)])
    assert vi.solve(np.sinh, pd.concat([AB, BA]), blocks).x == pytest.approx([1, 2, 2, 1])
    with pytest.raises(vi.ModelError, match="different orders"):
        vi.solve(np.sinh, pd.concat([AB, AB]), blocks)


@pytest.mark.parametrize(
    "call",
    [
        lambda: vi.solve(np.sinh, MASKED),
        lambda: vi.Affine(np.eye(2), MASKED),
        lambda: vi.Affine([MASKED.data, MASKED]),
        lambda: sets.Box(MASKED),
        lambda: vi.Problem({cp.Variable(2): MASKED}),
        lambda: vi.Problem({cp.Variable(2, bounds=[MASKED, None]): 1}),
    ],
)
def test_a_masked_entry_is_refused(call):
    with pytest.raises(vi.ModelError, match=r"1\] is nan or masked"):
        call()


def test_a_masked_value_of_a_function_is_not_a_number():
    assert vi.solve(lambda x: np.ma.log(x) + 3, np.ma.array([2.0])).x == pytest.approx(np.exp(-3))


def test_a_stack_of_diagonal_matrices():
    X, target = cp.Variable((2, 3, 3), diag=True), np.arange(18.0).reshape(2, 3, 3)
    np.testing.assert_allclose(vi.Problem({X: X - target}).solve().x, target * np.eye(3))


def test_weights_and_exponents_are_not_rounded():
    x, y, point, weights = cp.Variable(2), cp.Variable(2), np.array([90, 2.0]), [0.1429, 0.8571]
    means = cp.hstack([cp.geo_mean(x, weights), cp.pnorm(x, 1.3333)])
    vi.Problem({x: x - point, y: y - means}).solve()
    np.testing.assert_allclose(
        y.value, [np.prod(point**weights), np.linalg.norm(point, 1.3333)], 1e-9
    )


@pytest.mark.parametrize(
    ("smooth", "value"),
    [
        (lambda u: cp.sum_squares(cp.pos(u)), 4),
        (lambda u: cp.sum_squares(cp.neg(u)), 9),
        (lambda u: cp.sum(cp.square(cp.neg(u))), 9),
        (lambda u: cp.sum(cp.minimum(u, 0) ** 2), 9),
        (lambda u: cp.sum(cp.neg(u) ** 1.5), 3**1.5),
        (lambda u: cp.norm(cp.pos(u)) ** 2, 4),
        (lambda u: cp.quad_over_lin(cp.abs(u), 2), 6.5),
    ],
)
def test_squares_of_one_sided_parts_are_smooth(smooth, value):
    u, y = cp.Variable(2), cp.Variable()
    vi.Problem({u: u - np.array([2, -3]), y: y - smooth(u)}).solve()
    assert y.value == pytest.approx(value)
    assert "nothing" in vi.Game([vi.Player(u, smooth(u))]).explain().splitlines()[2]


def test_scalar_duals_can_be_rounded():
    x, y = cp.Variable(), cp.Variable(3)
    limits = [x <= 1, y[0] + y[1] == 2, cp.square(y[2]) <= 1]
    result = vi.Problem({x: x - 2, y: y - 3}, limits).solve()
    assert [round(limit.dual_value, 3) for limit in limits] == [1, 2, 1]
    assert all(type(result[limit]) is np.float64 for limit in limits)


def test_copies_of_a_result_find_their_variables():
    x = cp.Variable()
    cap = x <= 1
    result = vi.Problem({x: x - 3}, [cap]).solve()
    for copier in (copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))):
        twin, *keys = copier([result, x, cap])
        *more, again = copier([*keys, twin])
        assert [twin[key] for key in (*keys, x, cap)] == pytest.approx([1, 2, 1, 2])
        assert [again[key] for key in more] == pytest.approx([1, 2])


def test_every_message_is_ascii():
    for file in [*ROOT.glob("vimodel/**/*.py"), *ROOT.glob("backends/**/*.py")]:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings]
        foreign = [text for text in texts if isinstance(text, str) and not text.isascii()]
        assert foreign == ["residual ‖F + ν‖"] * (file.name == "curves.py")  # an axis label


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_nan_in_a_jacobian_is_located(form):
    J = np.eye(4)
    J[2, 0] = np.nan
    with pytest.raises(vi.ModelError, match=r"row of x\[2\] and the column of x\[0\]"):
        vi.solve(lambda x: x - 1, np.zeros(4), jac=lambda x: form(J))


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda x: vi.Problem({x: 2 * x >= 1}), "lhs - rhs"),
        (lambda x: vi.Problem({x: [x[0] >= 1, x[1] == 0]}), "lhs - rhs"),
        (lambda x: vi.solve(lambda z: z >= 1, [0, 0]), "lhs - rhs"),
        (lambda x: vi.solve(lambda z: (z, np.eye(2)), [0, 0]), "as jac"),
        (lambda x: vi.solve(lambda z: (z, sp.eye_array(3)), [0, 0, 0]), "as jac"),
        (lambda x: vi.solve(lambda z: (z[0], 1.0), [0]), "as jac"),
    ],
)
def test_usual_mistakes_get_advice(call, advice):
    with pytest.raises(vi.ModelError, match=advice):
        call(cp.Variable(2))


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
@pytest.mark.parametrize("verbose", [False, True])
def test_a_solver_can_be_verbose(solver, verbose, capfd):
    backend = vi.backends.Cvxpy(solver, {"verbose": verbose})
    assert vi.solve(lambda x: x - 1, [0.0], sets.Orthant(), backend=backend).success
    assert bool(capfd.readouterr().out) == verbose


def test_plots_on_log_axes_and_fixed_ticks():
    F = vi.Affine(np.eye(2), [-30, -0.2])
    result, (figure, axes) = vi.solve(F, [1, 1], sets.Orthant()), plt.subplots(3)
    axes[0].set_xscale("log")
    axes[1].set_xticks([0, 2])
    axes[2].set(xscale="log", yscale="log")
    result.plot(axes[0]), result.plot(axes[1]), vi.plot.field(F, sets.Orthant(), result, ax=axes[2])
    figure.canvas.draw()
    assert axes[0].get_xscale() == "log" and axes[1].get_xticks().tolist() == [0, 2]
    assert 0 < axes[2].get_ylim()[0] < 0.2
    plt.close(figure)


def test_without_ecos_the_message_says_how_to_get_it():
    code = (
        "import sys; sys.modules['ecos'] = None; import vimodel as vi\n"
        "assert 'ecos' not in vi.backends.available()\n"
        "vi.solve(abs, [1.0], backend='ecos')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8")
    assert "ModelError" in done.stderr and "pip install ecos" in done.stderr
