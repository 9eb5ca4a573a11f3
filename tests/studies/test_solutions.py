"""problem.solutions(), against support enumeration, all active sets, and closed forms."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from several import matrix_game
from vimodel.studies.enumeration import Relaxation


def assert_same(found, true, atol=1e-8):
    found, true = (np.reshape(points, (len(points), -1)) for points in (found, true))
    assert len(found) == len(true)
    assert all(np.abs(found - point).max(1).min() <= atol for point in true)


def by_supports(A, B):
    """Each player's weights on one support make all choices on the other's pay alike, and best."""

    def weights(payoffs, own, rivals):
        found = np.zeros((len(own), payoffs.shape[1]))
        blocks = payoffs[own[:, :, None], rivals[:, None, :]]
        np.put_along_axis(found, rivals, np.linalg.inv(blocks).sum(2), 1)
        return found, (found.min(1) >= 0) & ((found @ payoffs.T).max(1) <= 1 + 1e-10)

    for size in range(1, min(A.shape) + 1):
        supports = itertools.product(*(itertools.combinations(range(n), size) for n in A.shape))
        rows, columns = np.array(list(supports)).swapaxes(0, 1)
        (x, first), (y, second) = weights(B.T + 1, columns, rows), weights(A + 1, rows, columns)
        for pair in np.flatnonzero(first & second):
            yield np.append(x[pair] / x[pair].sum(), y[pair] / y[pair].sum())


@pytest.mark.parametrize("block", range(4))
def test_100_matrix_games_have_the_equilibria_of_support_enumeration(block):
    for seed in range(25 * block, 25 * (block + 1)):
        rng = np.random.default_rng(seed)
        A, B = rng.random((2, *(rng.integers(2, 9, 2) if seed % 10 else (8, 8))))
        found = matrix_game(A, B).solutions()
        assert found.complete
        assert_same([result.x for result in found], list(by_supports(A, B)))


@pytest.mark.parametrize("seed", range(6))
def test_a_box_in_mixed_units_has_the_answers_of_all_its_faces(seed):
    rng, true = np.random.default_rng(seed), []
    M, q, units = rng.normal(size=(4, 4)), rng.normal(size=4) / 3, 10.0 ** rng.integers(-5, 6, 4)
    for sides in itertools.product([-1.0, 0.0, 1.0], repeat=4):
        is_free, z = np.array(sides) == 0, np.array(sides)
        z[is_free] = np.linalg.solve(M[is_free][:, is_free], -(M @ z + q)[is_free])
        true += [z] * bool((np.abs(z) <= 1).all() and (sides * (M @ z + q) <= 0).all())
    x = cp.Variable(4, bounds=[-units, units])
    found = vi.Problem({x: cp.multiply(1e3 / units, M @ (x / units) + q)}).solutions()
    assert found.complete
    assert_same([result.x / units for result in found], true)


@pytest.mark.parametrize("scaling", ["numeraire", "sum"])
@pytest.mark.parametrize("has_start", [False, True])
def test_kehoes_three_equilibria(scaling, has_start):
    tastes = np.array([[52, 40, 4, 4], [86, 10, 2, 2], [50, 20, 29.75, 0.25], [6, 25, 0.25, 68.75]])
    activities, owned = np.array([[6, -1, -4, -1], [-1, 3, -1, -1]]), np.array([5, 5, 40, 40])
    prices, levels = cp.Variable(4, nonneg=True), cp.Variable(2, nonneg=True)
    prices.value = np.ones(4) if has_start else None
    supply = owned + levels @ activities - cp.multiply(owned, prices) @ tastes / 100 / prices
    scale = prices[0] == 1 if scaling == "numeraire" else cp.sum(prices) == 1
    found = vi.Problem({prices: supply, levels: -activities @ prices}, [scale]).solutions()
    published = [[0.25] * 4, [0.15942, 0.25, 0.03865, 0.55193], [0.27514, 0.25, 0.30865, 0.16621]]
    assert_same([result[prices] / result[prices].sum() for result in found], published, 1e-5)
    assert not found.complete


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_roots_that_are_close_unstable_or_double_are_each_found_once(unit):
    x = cp.Variable(value=unit)
    roots = [-3, 0.5, 0.51, 2]
    u = x / unit
    found = vi.Problem({x: (u + 3) * (u - 0.5) * (u - 0.51) * (u - 2) ** 2}).solutions()
    assert_same([result.x / unit for result in found], roots, 1e-5)


def test_both_branches_of_bratus_problem():
    u = cp.Variable(199)
    found = vi.Problem({u: -cp.diff(cp.hstack([0, u, 0]), 2) * 200**2 - cp.exp(u)}).solutions()
    assert_same([result.x.max() for result in found], [0.140539, 4.091467], 1e-3)


def test_kinks_are_enumerated_and_the_model_is_left_alone():
    x, cap = cp.Variable(value=0.25), cp.Parameter(value=5.0)
    problem = vi.Problem({x: x - 2 * cp.maximum(cp.minimum(x, 1), -1)}, [limit := x <= cap])
    first = problem.solve()
    found = problem.solutions()
    assert found.complete and x.value == first.x and limit.dual_value == 0
    np.testing.assert_allclose([result[x] for result in found], [-2, 0, 2], atol=1e-12)
    assert problem.sensitivity(x, cap) == 0
    stored = pickle.loads(pickle.dumps(found))
    assert stored.complete and stored.message == found.message and stored[2][x] == found[2][x]


def test_a_monotone_model_stops_at_its_only_answer():
    x, made = cp.Variable(3, nonneg=True), cp.Variable(40, bounds=[0, 1])
    assert vi.Problem({x: x + cp.exp(x) - 2}, [cp.norm(x) <= 0.5]).solutions().complete
    found = vi.Problem({made: np.arange(1.0, 41)}, [cp.sum(made) == 20]).solutions()
    assert found.complete and len(found) == 1 and found[0].x.tolist() == [1] * 20 + [0] * 20


def test_a_continuum_gives_one_point_for_each_piece():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2)
    segment = vi.Problem({x: [1, 1]}, [cp.sum(x) == 1]).solutions()
    # The first player is indifferent against the second column, which is best below a third.
    game = matrix_game(np.array([[1.0, 0], [0, 0]]), np.array([[2.0, 0], [0, 1]])).solutions()
    radius = cp.sum_squares(y)
    circles = vi.Problem({y: y * (radius - 1) * (radius - 4)}).solutions()
    for found, count in ((segment, 1), (game, 2), (circles, 4)):
        assert len(found) <= count and not found.complete and "continuum" in found.message
    assert game[0].x[0] <= 1 / 3 + 1e-9 and "continuum" in game[0].message
    assert game[1].x.tolist() == [1, 0, 1, 0] and "continuum" not in game[1].message
    assert {np.linalg.norm(result.x).round(8) for result in circles} == {0, 1, 2}


def test_a_game_of_zeros_is_one_piece():
    found = matrix_game(np.zeros((6, 6)), np.ones((6, 1)) * np.eye(6)[:1]).solutions(time_limit=20)
    assert len(found) == 1 and not found.complete


def test_a_point_at_which_a_player_gains_is_left_out():
    x, y = cp.Variable(bounds=[-1, 1]), cp.Variable()
    found = vi.Game([vi.Player(x, -(x**2)), vi.Player(y, (y - x) ** 2)]).solutions()
    assert_same([result.x for result in found], [[-1, -1], [1, 1]])
    assert found.complete and "1 stationary point" in found.message


def test_no_answer_is_complete_only_with_a_proof():
    x = cp.Variable(nonneg=True)
    for problem in (vi.Problem({x: -x - 1}), vi.Problem({x: x}, [x <= -1])):
        assert problem.solutions() == [] and problem.solutions().complete
    with pytest.warns(vi.ConvergenceWarning, match="Found no answers. There may be some"):
        assert not vi.Problem({x: -1 - x**2}).solutions(max_iter=20).complete


def test_limits_and_ctrl_c_return_what_has_been_found(monkeypatch):
    game = matrix_game(np.eye(4), np.eye(4))
    assert len(game.solutions(15)) == 15 and game.solutions(15).complete
    few = game.solutions(limit=3)
    assert len(few) == 3 and not few.complete and "limit=3" in few.message
    with pytest.warns(vi.ConvergenceWarning, match="time_limit"):
        assert not game.solutions(time_limit=0).complete
    calls, solved = itertools.count(), Relaxation._solved

    def interrupted(*arguments):
        if next(calls) == 40:
            raise KeyboardInterrupt
        return solved(*arguments)

    monkeypatch.setattr(Relaxation, "_solved", interrupted)
    with pytest.warns(vi.ConvergenceWarning, match="interrupted"):
        found = game.solutions()
    assert 0 < len(found) < 15 and all(result.success for result in found) and not found.complete
    with pytest.raises(vi.ModelError, match="limit must be"):
        game.solutions(limit=0)


def test_a_terminal_shows_long_work(monkeypatch, capsys):
    monkeypatch.setattr("vimodel.display.progress.QUIET", 0.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    x, push = cp.Variable(bounds=[-1, 1]), cp.Parameter(value=0.0)
    vi.Problem({x: push - x}).solutions(), vi.Problem({x: x - push}).trace(push, 2)
    shown = capsys.readouterr().err
    assert "\rsolutions [" in shown and "\rtrace [" in shown and shown.endswith("\n")


@pytest.mark.parametrize("offset", [1e6, 1e7, 1e9, 1e12])
def test_a_constant_added_to_all_payoffs_never_makes_a_short_list_complete(offset):
    """Column 2 is dominated, and a tie in column 0 leaves no mixed equilibrium."""
    A, B = np.array([[1, 1, 0], [1, 2, 1.0]]), np.array([[2, 2, 0], [1, 2, 1.0]])
    found = matrix_game(A + offset, B + offset).solutions()
    if found.complete or offset < 1e8:
        assert_same([result.x for result in found], [[1, 0, 1, 0, 0], [0, 1, 0, 1, 0]], 1e-6)


def test_pieces_are_joined_where_multipliers_have_no_bounds():
    """Row 0 and column 0 are weakly best, and the equilibria are two segments that meet there."""
    found = matrix_game(np.array([[1, 1], [1, 0.0]]), np.array([[1, 1], [1, 0.0]])).solutions()
    assert len(found) == 1 and not found.complete and "Rounding" not in found.message
