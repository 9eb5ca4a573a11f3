"""Every public class, as each release pickled it before and after use. See write_pickles.py."""

import copy
import importlib.util
import io
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi

HERE = Path(__file__).parent
RELEASES = ["8907657", "f9069de", "5c8e153"]

spec = importlib.util.spec_from_file_location("write_pickles", HERE / "write_pickles.py")
writer = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(writer)

# The answer of each model, in closed form, as its parameter varies.
MODELS = {
    "Problem": lambda p: [(p - 1) / 2, (3 - p) / 2],
    "penalty": lambda p: [(p - 1) / 2, (p - 1) / 2, 1],
    "function": lambda p: [(p - 1.5) / 2, (p - 2.5) / 2],
    "Game": lambda p: [(p - 1.5) / 2, (3.5 - p) / 2],
    "Saddle": lambda p: [p / 2, p / 2],
}
# The projection of (2, 1.5) on each set. Operators, methods and backends have none.
NEAREST = {
    "Box": [1, 1.5],
    "Simplex": [0.75, 0.25],
    "Ball": [0.8, 0.6],
    "Polyhedron": [0.75, 0.25],
    "PSDCone": [[1, 0], [0, 0]],
    "Inequalities": [0.8, 0.6],
    "Projection": [1, 1],
    "Product": [1, 1.5],
}


def stored(release, name, stage):
    return pickle.loads((HERE / "pickles" / release / f"{name}.pickle").read_bytes())[stage]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("stage", ["unused", "used"])
@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_solves_differentiates_and_is_stored_again(release, stage, name):
    loaded, truth = pickle.loads(stored(release, name, stage)), MODELS[name]
    for given in (pickle.loads(pickle.dumps(loaded)), copy.deepcopy(loaded), loaded):
        model, p = given["model"], given["p"]
        assert model.solve().x == pytest.approx(truth(3))
        first = given["z" if name in ("penalty", "function") else "x"]
        assert model.sensitivity(first, p) == pytest.approx(0.5)
        assert model.sweep({p: [3.25]})[0].x == pytest.approx(truth(3.25))


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_game_keeps_its_last_answer(release):
    given = pickle.loads(stored(release, "Game", "used"))
    one, two = given["model"].players
    assert one.name == "one" and one.variables[0] is given["x"]
    last = [given["x"].value, given["cap"].dual_value, one.value, two.value]
    assert last == pytest.approx([0.75, 3.5, 2.25**2 + 0.75, -(1.75**2)])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", writer.arguments())
def test_stored_arguments_and_their_results(release, name):
    truth = np.array(NEAREST.get(name, [2, 1.5]))
    for stage in ("unused", "used"):
        result = writer.use(pickle.loads(stored(release, name, stage)))
        assert result.success and result.x == pytest.approx(truth, abs=1e-6)
    result = pickle.loads(stored(release, name, "result"))
    assert result.x == pytest.approx(truth, abs=1e-5)
    has_estimate = RELEASES.index(release) >= RELEASES.index("5c8e153")
    assert (np.isfinite(result.error()) == has_estimate).all()


@pytest.mark.parametrize("release", RELEASES)
def test_stored_statuses_errors_and_answers(release):
    status, *errors, answer = pickle.loads((HERE / f"pickles/{release}/others.pickle").read_bytes())
    kinds = [vi.ModelError, vi.ConvergenceWarning, vi.backends.SubproblemError]
    assert status is vi.Status.STALLED and list(map(type, errors)) == kinds
    assert answer.accurate and list(answer.normal) == [-2, -1.5]


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_model_loads_in_a_process_that_has_imported_nothing(release):
    code = "import pickle, sys; print(*pickle.load(sys.stdin.buffer)['model'].solve().x)"
    given = stored(release, "penalty", "unused")
    printed = subprocess.check_output([sys.executable, "-c", code], input=given)
    assert list(map(float, printed.split())) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("name", [*MODELS, *writer.arguments()])
def test_a_new_pickle_names_only_public_modules(name):
    given, named = (writer.models() | writer.arguments())[name], set()
    writer.use(given)

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(given))).load()
    ours = {module for module in named if module.startswith("vimodel")}
    assert ours and ours <= {"vimodel", "vimodel.sets", "vimodel.methods", "vimodel.backends"}


def test_labels_and_duals_are_stored_under_public_names():
    data = pickle.dumps(writer.labelled())
    given = pickle.loads(data)
    assert b"vimodel.modeling" not in data and b"vimodel_backends" not in data
    assert given["result"][given["rent"]] == pytest.approx(6)
    assert "price[FR]" in str(given["model"]) and "price[FR]" in str(given["result"])


def test_a_later_format_is_refused(monkeypatch):
    game = writer.models()["Game"]["model"]
    things = [game, game.players[0], game.solve(), vi.sets.Box(), vi.methods.GO2()]
    with monkeypatch.context() as patch:
        patch.setattr("vimodel.data.storing.FORMAT", 99)
        later = list(map(pickle.dumps, [*things, vi.Affine([[1]])]))
    for data in later:
        with pytest.raises(vi.ModelError, match=r"format 99.*Upgrade vimodel"):
            pickle.loads(data)


def test_deep_models_are_copied_and_stored():
    x = deep = cp.Variable()
    for _ in range(1500):
        deep = -(deep + 1)
    for model in (vi.Problem({x: deep - 2}), vi.Game([vi.Player(x, x**2 - 5 * x + deep)])):
        for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert twin.solve().x == pytest.approx(2)


def test_a_model_keeps_attributes_of_the_user_even_in_a_circle():
    game = writer.models()["Game"]["model"]
    game.note, game.players[0].game = "base case", game
    again = pickle.loads(pickle.dumps(game.players[0])).game
    assert again.note == "base case" and again.solve().x == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_result_evaluates_only_what_needs_no_parameter(release):
    given = pickle.loads(stored(release, "Problem", "used"))
    loaded = pickle.loads(stored(release, "Problem", "result"))
    for result in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        assert result[3 * given["x"] + vi.dual(given["cap"])] == pytest.approx(5)
        with pytest.raises(vi.ModelError, match=r"earlier release.* none for p"):
            result[given["p"] * given["x"]]
    assert given["model"].solve()[given["p"] * given["x"]] == pytest.approx(3)
