"""vi.Layer, and members that are solved together. Gradients come from the layer's NumPy core."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

import layered
import vimodel as vi
from vimodel.driver.session import Session


@pytest.fixture
def runs(monkeypatch):
    """A list that grows with each member that is solved alone."""
    seen, run = [], Session.run
    monkeypatch.setattr(Session, "run", lambda *args: seen.append(1) or run(*args))
    return seen


def gradients(layer, values, weights):
    core = layer._core.at_call()
    *outputs, state = core.solve(*values)
    return outputs, core.pull(*values, state, *weights)


def planted(rng, count, n=5, m=3, bend=0.0):
    """Members with known answers, duals and gradients of a weighted x by q, and their layer."""
    root, turn = rng.normal(size=(2, n, n))
    M, G = root @ root.T / n + turn - turn.T + np.eye(n), rng.normal(size=(m, n))
    x, q, h, low = cp.Variable(n), cp.Parameter(n), cp.Parameter(m), cp.Parameter(n)
    rows, floor = G @ x <= h, x >= low
    problem = vi.Problem({x: M @ x + q + bend * x**3 if bend else M @ x + q}, [rows, floor])
    answers, weights = rng.normal(size=(2, count, n))
    duals = rng.uniform(0.1, 1, (count, m)) * (rng.random((count, m)) < 0.4)
    prices = rng.uniform(0.1, 1, (count, n)) * (np.arange(n) < rng.integers(3, size=(count, 1)))
    values = [
        prices - answers @ M.T - bend * answers**3 - duals @ G,
        answers @ G.T + (duals == 0),
        answers - (prices == 0),
    ]
    slopes = []
    for answer, dual, price, weight in zip(answers, duals, prices, weights, strict=True):
        tight = np.vstack([G[dual > 0], np.eye(n)[price > 0]])
        J = M + np.diag(3 * bend * answer**2)
        K = np.block([[J, tight.T], [tight, np.zeros((len(tight),) * 2)]])
        slopes.append(-np.linalg.solve(K.T, np.append(weight, np.zeros(len(tight))))[:n])
    layer = vi.Layer(problem, [q, h, low], [x, rows, floor], on_failure="nan")
    return layer, values, [answers, duals, prices], [weights, 0 * duals, 0 * prices], slopes


@pytest.mark.parametrize("bend", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_a_member_does_not_depend_on_the_rest_of_its_batch(seed, bend):
    rng = np.random.default_rng(seed)
    layer, values, true, weights, slopes = planted(rng, 12, bend=bend)
    strangers = [np.vstack([1e6 * v[:2], 1e-6 * v[:2], np.nan * v[:1]]) for v in values]
    for chosen in (np.arange(12), rng.permutation(12)[:5], np.array([7])):
        order = rng.permutation(chosen.size + 5)
        mixed = [np.vstack([v[chosen], s])[order] for v, s in zip(values, strangers, strict=True)]
        directions = [np.vstack([w[chosen], w[:5]])[order] for w in weights]
        with pytest.warns(vi.ConvergenceWarning, match="NaN"):
            outputs, pulled = gradients(layer, mixed, directions)
        own = np.argsort(order)[: chosen.size]
        for found, known in zip(outputs, true, strict=True):
            np.testing.assert_allclose(found[own], known[chosen], atol=1e-9)
            assert np.isnan(found).any(axis=1).sum() == 1
        np.testing.assert_allclose(pulled[0][own], np.array(slopes)[chosen], atol=1e-8)


@pytest.mark.parametrize(("n", "m"), [(5, 3), (30, 10)])
def test_only_the_first_member_is_solved_alone(n, m, runs):
    layer, values, true, _, _ = planted(np.random.default_rng(n), 200, n, m)
    np.testing.assert_allclose(layer(*values)[0], true[0], atol=1e-9)
    for member in range(5):
        np.testing.assert_allclose(
            layer(*(v[member] for v in values))[2], true[2][member], atol=1e-9
        )
    assert len(runs) == 1


@pytest.mark.parametrize("kind", ["bounds", "equation", "curved", "moving"])
def test_derivatives_of_a_stack_match_differences_both_ways(kind, runs):
    problem, parameters, outputs, values = layered.constrained(kind)
    layer, rng = vi.Layer(problem, parameters, outputs), np.random.default_rng(0)
    layer(*values)
    batch = [value + 0.02 * rng.normal(size=(3, *value.shape)) for value in values]
    changes, core = [rng.normal(size=value.shape) for value in batch], layer._core.at_call()
    *found, state = core.solve(*batch)
    pushed = core.push(*batch, state, *changes)
    ends = [layer(*(v + t * c for v, c in zip(batch, changes, strict=True))) for t in (1e-6, -1e-6)]
    for slope, ahead, behind in zip(pushed, *ends, strict=True):
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)
    weights = [rng.normal(size=output.shape) for output in found]
    pulled = core.pull(*batch, state, *weights)
    assert sum(map(np.vdot, pulled, changes)) == pytest.approx(sum(map(np.vdot, weights, pushed)))
    assert len(runs) == 1


def test_many_more_rows_than_unknowns_are_still_solved_together(runs):
    rng = np.random.default_rng(0)
    G, x, q = rng.normal(size=(30, 6)), cp.Variable(6), cp.Parameter(6)
    rows, targets = G @ x <= 1, 5 * rng.normal(size=(60, 6))
    found, duals = vi.Layer(vi.Problem({x: x - q}, [rows]), [q], [x, rows])(targets)
    np.testing.assert_allclose(found + duals @ G, targets, atol=1e-12)
    np.testing.assert_allclose(np.minimum(duals, 1 - found @ G.T), 0, atol=1e-12)
    assert len(runs) == 1


def test_shares_under_a_logarithm_are_solved_together(runs):
    share, cost = cp.Variable(4, nonneg=True), cp.Parameter(4)
    layer = vi.Layer(vi.Problem({share: cost + cp.log(share)}, [cp.sum(share) == 1]), cost, share)
    costs = np.random.default_rng(0).normal(size=(50, 4))
    np.testing.assert_allclose(layer(costs)[0], np.exp(-costs) / np.exp(-costs).sum(1)[:, None])
    assert len(runs) <= 5


def test_zeros_that_equations_force_are_no_obstacle(runs):
    x, q = cp.Variable(3), cp.Parameter(3)
    problem = vi.Problem({x: layered.TURN[:3, :3] @ x + q}, [x[0] + x[1] == 0, x[0] == 3 * x[1]])
    values = np.random.default_rng(0).normal(size=(20, 3))
    true = np.column_stack([np.zeros((20, 2)), -values[:, 2] / 2])
    np.testing.assert_allclose(vi.Layer(problem, [q], [x])(values)[0], true, atol=1e-15)
    assert len(runs) == 1


def test_a_member_at_a_kink_still_warns_and_gets_its_gradient():
    layer = vi.Layer(*layered.supply())
    values = [np.array([2.0, 2, 0, 8]), np.full(4, 3.0)]
    with pytest.warns(vi.ConvergenceWarning, match="Member 2 of the batch: There is a kink"):
        _, (by_price, by_capacity) = gradients(layer, values, [np.ones(4)])
    np.testing.assert_allclose(
        [by_price[[0, 1, 3]], by_capacity[[0, 1, 3]]], [[0.5, 0.5, 0], [0, 0, 1]]
    )


def test_redundant_equations_are_not_taken_for_regular():
    x, total = cp.Variable(2), cp.Parameter(2)
    problem = vi.Problem({x: x}, [cp.sum(x) == total[0], 2 * cp.sum(x) == total[1]])
    layer = vi.Layer(problem, [total], [x], on_failure="nan")
    with pytest.warns(vi.ConvergenceWarning, match="Member 2 .* infeasible"):
        (found,) = layer([[2, 4], [4, 8], [4, 8.001]])
    np.testing.assert_allclose(found, [[1, 1], [2, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("force", [lambda x: cp.exp(-x), lambda x: 1 / (1 + cp.exp(x))])
def test_a_force_that_only_fades_is_no_answer(force):
    x, level = cp.Variable(value=800.0), cp.Parameter()
    layer = vi.Layer(vi.Problem({x: level - force(x)}), level, x, on_failure="nan", max_iter=60)
    with pytest.warns(vi.ConvergenceWarning, match="Member 1"):
        (found,) = layer([0.25, 0.0])
    assert np.isfinite(found[0]) and np.isnan(found[1])


def test_the_start_picks_among_several_answers():
    x, tilt = cp.Variable(), cp.Parameter()
    layer = vi.Layer(vi.Problem({x: x**3 - x - tilt}), tilt, x)
    for x.value in (1.2, -1.2):
        (found,) = layer([3.0, -3.0, 0.0, 0.0])
        np.testing.assert_allclose(found[2:], np.sign(x.value))


def test_a_player_whose_cost_turns_concave_is_reported(runs):
    x, y, bend = cp.Variable(bounds=[-1, 1]), cp.Variable(), cp.Parameter()
    game = vi.Game([vi.Player(x, bend * x**2 + x * y / 10), vi.Player(y, (y - 1) ** 2)])
    layer = vi.Layer(game, [bend], [x])
    np.testing.assert_allclose(layer([1.0, 2.0, 0.5])[0], [-0.05, -0.025, -0.1])
    assert len(runs) == 1
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        (found,) = layer([1.0, -1.0])
    assert abs(found[1]) == 1 or "only stationary" in str(seen[0].message)
    assert len(runs) > 1


def test_failures_raise_or_give_nan_with_one_warning_and_no_gradient():
    x, least = cp.Variable(), cp.Parameter()
    problem, values = vi.Problem({x: x}, [x >= least, x <= 1]), np.array([3, 0.5, 2, -1])
    with pytest.raises(vi.ModelError, match="Member 0 of the batch: The status is infeasible"):
        vi.Layer(problem, [least], [x])(values)
    layer = vi.Layer(problem, [least], [x], on_failure="nan")
    with pytest.warns(vi.ConvergenceWarning, match="Member 0.* 1 more of 4 have failed") as seen:
        (found,), (slopes,) = gradients(layer, [values], [np.array([np.nan, 1, 1, 1])])
    np.testing.assert_array_equal([found, slopes], [[np.nan, 0.5, np.nan, 0], [0, 1, 0, 0]])
    assert len(seen) == 1
    with pytest.warns(vi.ConvergenceWarning, match="infeasible"):
        assert np.isnan(pickle.loads(pickle.dumps(layer))(2.0)[0])


def test_unlisted_parameters_are_read_at_each_call_and_nothing_is_written():
    problem, (price, capacity), outputs = layered.supply()
    layer, given = vi.Layer(problem, [price], outputs, on_failure="nan"), np.array([2.0, 10.0])
    for capacity.value in (3.0, 4.0, 0.5):
        np.testing.assert_allclose(layer(given)[0], np.minimum([1, 5], capacity.value))
        assert layer(10.0)[0] == capacity.value
    assert price.value is None and outputs[0].value is None and given.tolist() == [2, 10]
    capacity.value = None
    with pytest.raises(vi.ModelError, match="has no value"):
        layer(1.0)


def test_bad_input_is_named_also_on_the_short_path():
    x, price = cp.Variable(2), cp.Parameter(2, nonneg=True, name="price")
    problem = vi.Problem({x: x - price})
    layer = vi.Layer(problem, [price], [x])
    assert layer([1, 2])[0].tolist() == [1, 2] and layer(np.zeros((0, 2)))[0].shape == (0, 2)
    for values, cause in [
        ([[1, -2]], "price has the wrong sign"),
        ([[1, np.nan]], "NaN"),
        ([[[1, 2], [1, -2]]], "Member 1 .* wrong sign"),
        ([[1, 2, 3]], "has shape"),
        ([[1j, 2]], "price must be an array of real numbers"),
        ([], "takes 1 values"),
    ]:
        with pytest.raises(vi.ModelError, match=cause):
            layer(*values)
    with pytest.raises(vi.ModelError, match="on_failure must be"):
        vi.Layer(problem, [price], [x], on_failure="skip")


def test_a_named_backend_solves_every_member(runs):
    layer = vi.Layer(*layered.supply(), backend="interior")
    np.testing.assert_allclose(layer([1.0, 2.0, 9.0], 3.0)[0], [0.5, 1, 3])
    assert len(runs) == 3


@pytest.mark.parametrize("size", [cp.abs, cp.norm_inf])
def test_a_limit_on_a_magnitude_is_two_bounds_with_no_kink_at_zero(size, runs):
    x, target = cp.Variable(2), cp.Parameter(2)
    limit = size(x) <= 1
    layer = vi.Layer(vi.Problem({x: x - target}, [limit]), [target], [x, limit])
    targets, true = np.array([[0.0, 0], [3, -4], [0, -2]]), np.array([[0, 0], [2, 3], [0, 1]])
    weights = [np.ones((3, 2)), np.zeros((3, *limit.shape))]
    (found, duals), (slopes,) = gradients(layer, [targets], weights)
    np.testing.assert_allclose(found, np.clip(targets, -1, 1), atol=1e-15)
    np.testing.assert_allclose(duals, true if limit.shape else true.sum(1), atol=1e-15)
    np.testing.assert_allclose(slopes, [[1, 1], [0, 0], [1, 0]], atol=1e-15)
    assert len(runs) == 1


def test_a_merit_order_and_roads_with_no_start_are_solved_together(runs):
    made, flow, demand = (
        cp.Variable(3, bounds=[0, 100]),
        cp.Variable(2, nonneg=True),
        cp.Parameter(),
    )
    demands, balance = np.array([30.0, 250, 120, 70, 290]), cp.sum(made) == demand
    market = vi.Problem({made: [10, 20, 35]}, [balance])
    np.testing.assert_allclose(
        vi.Layer(market, demand, balance)(demands)[0], [-10, -35, -20, -10, -35]
    )
    roads = vi.Problem(
        {flow: 5 + cp.multiply([1, 16], (flow / 100) ** 4)}, [cp.sum(flow) == demand]
    )
    np.testing.assert_allclose(vi.Layer(roads, demand, flow)(demands)[0][:, 1], demands / 3)
    assert len(runs) == 2
