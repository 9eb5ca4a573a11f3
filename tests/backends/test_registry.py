import numpy as np
import pytest

import vimodel as vi
from planted import boundary_case
from plugin_backend import ProjectedGradient
from vimodel_backends import registry


@pytest.fixture(autouse=True)
def empty_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


def test_the_example_plug_in_conforms_and_runs_by_name():
    assert vi.backends.check_conformance(ProjectedGradient(), [1e-3, 1.0]) > 0
    vi.backends.register(ProjectedGradient())
    planted, over, _ = boundary_case("box")
    result = planted.solve(over, backend="gradient")
    assert result.backend == "gradient"
    np.testing.assert_allclose(result.x, planted.solution, atol=1e-6)
    assert planted.solve(over).backend == "interior"


def test_auto_takes_a_plug_in_of_higher_priority():
    class Eager(ProjectedGradient):
        name, priority = "eager", 100

    vi.backends.register(Eager())
    planted, over, _ = boundary_case("box")
    assert planted.solve(over).backend == "eager"


@pytest.mark.parametrize("backend", [vi.backends.Tseng(), vi.backends.Backend(), object()])
def test_register_refuses_taken_names_and_other_objects(backend):
    with pytest.raises(vi.ModelError):
        vi.backends.register(backend)
