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
