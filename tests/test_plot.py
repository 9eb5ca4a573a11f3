import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import vimodel as vi

F, DISC = vi.Affine([[1, 1], [-1, 1]], [-3, 0]), vi.sets.Ball(0, 1)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_residual_curves_are_the_histories(ax):
    results = [vi.solve(F, [0, 0], DISC, backend=backend) for backend in ("interior", "tseng")]
    assert results[0].plot(ax) is ax
    assert vi.plot.compare(results[1:], ax) is ax
    for line, result in zip(ax.lines, results, strict=True):
        assert line.get_label() == result.backend
        assert list(line.get_ydata()) == [row.residual for row in result.history if row.residual]


def test_the_field_shows_the_set_and_the_iterates(ax):
    result = vi.solve(F, [-0.5, 0], DISC)
    assert vi.plot.field(F, DISC, result, ax=ax) is ax
    np.testing.assert_allclose(np.linalg.norm(ax.patches[0].get_xy(), axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[-0.5, 0], result.x])
    with pytest.raises(vi.ModelError, match="two unknowns"):
        vi.plot.field(F, result=vi.solve(lambda x: x, [1, 2, 3]), ax=ax)


def test_names_are_escaped_in_the_notebook_table():
    x = cp.Variable(name="<script>")
    table = vi.Problem({x: x - 1}).solve()._repr_html_()
    assert "&lt;script&gt;" in table and "<script>" not in table


def test_a_declared_model_with_several_paths_and_a_race_by_evaluations():
    def model():
        x = cp.Variable(2, nonneg=True, name="x")
        return vi.Problem({x: x - [3, 2]}, [cp.sum(x) <= 3])

    results = [model().solve(method=name, tol=1e-7) for name in ("popov", "extragradient")]
    paths = vi.plot.field(model(), result=results).lines
    assert [line.get_label() for line in paths] == ["popov", "extragradient", "answer"]
    np.testing.assert_allclose([line.get_xydata()[-1] for line in paths], [[2, 1]] * 3, atol=1e-6)
    for line, result in zip(
        vi.plot.compare(results, against="evaluations").lines, results, strict=True
    ):
        assert 0 < line.get_xdata()[-1] <= result.stats.operator_evaluations


def test_a_barrier_step_is_drawn_at_its_natural_residual():
    F, rows = vi.Affine([[1, 3], [-3, 1]], [-3, 5]), []
    vi.solve(lambda x: F(x), [0, 0], vi.sets.Box(0, 2), tol=1e-6, callback=rows.append)
    inside = [row for row in rows if row.gap]
    expected = [np.linalg.norm(row.x - np.clip(row.x - F(row.x), 0, 2)) for row in inside]
    assert inside and [row.residual for row in inside] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method, label", [("hipnex", "subproblem solves"), ("popov", "steps")])
def test_one_result_is_drawn_against_what_its_method_counts(method, label):
    assert vi.plot.compare(vi.solve(np.arctan, [5.0], method=method)).get_xlabel() == label
