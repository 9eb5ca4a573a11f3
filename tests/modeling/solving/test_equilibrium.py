"""The warning that a point is only stationary: when it comes, and the move that it names."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from nonconvex_games import FAMILIES, survey
from vimodel.modeling.expressions.terms import Cost
from vimodel.modeling.solving import equilibrium
from vimodel.modeling.solving.convexity import is_proved_convex

either_way = pytest.mark.parametrize("nlp", [False, True])
# A method that stays at a stationary start, even with nlp=True.
STAYING = {"method": vi.methods.Hipnex(1.0, adaptive=False)}


def warning_of(game, **options):
    with pytest.warns(vi.ConvergenceWarning, match="only stationary") as caught:
        result = game.solve(**options)
    assert result.status == "solved" and str(caught[0].message) == result.message
    return result.message.partition("only stationary: ")[2]


def gain_in(game, **options):
    return float(re.search(r"gains (\S+) by", warning_of(game, **options))[1])


def is_silent(game, **options):
    result = game.solve(**options)
    return result.success and "stationary" not in result.message


def alone(x, cost, constraints=(), **options):
    return vi.Game([vi.Player(x, cost, constraints, name="Ann")], **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_random_games_against_brute_force(family):
    verdicts = survey(family, range(4)) + survey(family, range(4, 6), nlp=True)
    false_alarms, misses = verdicts[True, True], verdicts[False, False]
    assert (false_alarms, misses) == (0, 0) and verdicts[None] <= 2


def test_a_maximum_is_named_with_its_player():
    x, y = cp.Variable(name="x", value=0.0), cp.Variable(name="y")
    game = vi.Game([vi.Player(y, (y - x) ** 2), vi.Player(x, -(x**2), [x >= -1, x <= 2])])
    assert warning_of(game) == "the player of x gains 4 by moving x from 0 to 2."


@either_way
@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e-6, 1e9), (1e7, 1e-8)])
def test_the_wrong_end_of_an_interval_in_any_units(unit, money, nlp):
    x = cp.Variable(name="x", value=-unit)
    game = alone(x, -money * (x / unit) ** 2, [x >= -unit, x <= 3 * unit], nlp=nlp)
    expected = f"Ann gains {8 * money:.4g} by moving x from {-unit:.4g} to {3 * unit:.4g}."
    assert warning_of(game) == expected
    x.value = 3 * unit
    assert is_silent(pickle.loads(pickle.dumps(game)))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
def test_a_firm_that_is_shut_would_rather_enter(unit):
    q = cp.Variable(name="q", nonneg=True, value=0.0)
    setup = 6 * (1 - cp.exp(-2 * q / unit))
    assert gain_in(alone(q, setup - (10 - q / unit) * q / unit)) == pytest.approx(19, rel=1e-3)


@either_way
def test_wells_of_equal_depth_and_a_slight_tilt(nlp):
    x, tilt = cp.Variable(value=0.8), cp.Parameter(value=0.0)
    game = alone(x, x**4 - x**2 + tilt * x, nlp=nlp)
    assert is_silent(game)
    tilt.value = 1e-5
    assert gain_in(game) == pytest.approx(2**0.5 * 1e-5, rel=1e-2)
    tilt.value = -1e-5
    assert is_silent(game)


def test_a_maximum_without_curvature():
    x = cp.Variable(value=0.0, bounds=[-1, 1])
    assert gain_in(alone(x, -(x**4))) == 1


@either_way
def test_curvature_that_bounds_forbid(nlp):
    x = cp.Variable(2, nonneg=True, value=[0.0, 0.0])
    assert is_silent(alone(x, x[0] * x[1], nlp=nlp), **STAYING)
    y = cp.Variable(2, value=[0.0, 0.0])
    assert is_silent(alone(y, y[0] ** 2 - y[1] ** 2, [y[0] >= y[1], y[0] >= -y[1]], nlp=nlp))
    assert is_silent(alone(y, 2 * y[0] ** 2 - y[1] ** 2, [y[0] == y[1]], nlp=nlp))


def test_a_move_to_another_vertex_of_a_simplex():
    x = cp.Variable(3, name="x", value=[1.0, 0.0, 0.0])
    game = alone(x, -np.array([2, 1, 3]) @ x**2, [x >= 0, cp.sum(x) == 1])
    assert warning_of(game) == "Ann gains 1 by moving x[0] from 1 to 0 and x[2] from 0 to 1."


@pytest.mark.parametrize("ball", [lambda x: cp.norm(x) <= 1, lambda x: cp.sum_squares(x) <= 1])
def test_a_saddle_on_the_boundary_of_a_ball(ball):
    x = cp.Variable(2, value=[0.0, 1.0])
    # The cost rises along every straight move from (0, 1), and falls along the boundary.
    game = alone(x, -1.2 * x[0] ** 2 - 2 * x[1], [ball(x)])
    assert 0.01 < gain_in(game) <= 1 / 30 and x.value[0] == pytest.approx(0)
    assert is_silent(alone(x, -0.8 * x[0] ** 2 - 2 * x[1], [ball(x)]))


@pytest.mark.parametrize("size", [30, 2000])
def test_a_saddle_among_many_entries(size):
    x = cp.Variable(size, value=np.zeros(size), bounds=[-1, 1])
    cost = cp.sum(x**2) + 3 * x[7] * x[11]
    assert gain_in(alone(x, cost, [cp.sum(x) == 0])) > 0


def test_one_player_among_many():
    x = [cp.Variable(name=f"x{k}", value=0.0, bounds=[-1, 1]) for k in range(100)]
    costs = [
        cp.exp(own) * x[k - 1] ** 2 + (-1 if k == 37 else 1) * own**2 for k, own in enumerate(x)
    ]
    game = vi.Game([vi.Player(own, cost) for own, cost in zip(x, costs, strict=True)])
    assert "moving x37 from 0" in warning_of(game)


def test_shared_constraints_bind_a_move_and_those_of_rivals_do_not():
    x, y = cp.Variable(name="x", value=-1.0, bounds=[-1, 9]), cp.Variable(name="y", value=2.0)
    ann, bob = vi.Player(x, -(x**2), name="Ann"), vi.Player(y, (y - 2) ** 2)
    assert is_silent(vi.Game([ann, bob], [x + y <= 3]))
    assert warning_of(vi.Game([ann, bob], [x + y <= 5])) == "Ann gains 8 by moving x from -1 to 3."
    assert gain_in(vi.Game([ann, vi.Player(y, (y - 2) ** 2, [x + y <= 3])])) == 80


@pytest.mark.parametrize("others", [1.0, 1e7])
def test_rounding_in_a_shared_constraint_is_no_room_to_move(others):
    x, y = cp.Variable(nonneg=True), cp.Variable(bounds=[others / 3, others / 3])
    players = [vi.Player(x, -x * (x + 1)), vi.Player(y, y)]
    assert is_silent(vi.Game(players, [0.7 * x + 0.3 * y - 0.1 * others - 1e-3 <= 0]))


def test_what_is_given_stays_as_it_is():
    x = cp.Variable(value=1.0, bounds=[-3, 3])
    assert is_silent(alone(x, (x**2 - vi.given(x**2)) ** 2 + (x - 1) ** 2 / 9 - vi.given(x**2)))
    x.value = -1.0
    assert gain_in(alone(x, -(x**2), [x >= -1, x <= 3 + vi.given(x)])) == 3


def test_kinks_and_domains_count_as_written():
    x = cp.Variable(name="x", value=0.0, bounds=[-1, 3])
    assert warning_of(alone(x, 2 * cp.abs(x) - x**2)) == "Ann gains 3 by moving x from 0 to 3."
    x.value = 0.0
    assert is_silent(alone(x, 2 * cp.abs(x) - x**2, [cp.abs(x) <= 1.5]))
    y = cp.Variable(2, value=[1.0, 1.0])
    assert is_silent(alone(y, cp.inv_pos(cp.sum(y)) + cp.sum((y - 1) ** 2 / (2 + y[0] ** 2))))


def test_a_matrix_stays_semidefinite():
    X = cp.Variable((2, 2), PSD=True, name="X", value=np.diag([1.0, 0.0]))
    assert is_silent(alone(X, -(X[0, 0] ** 2) - X[0, 1] ** 2, [cp.trace(X) == 1]))
    Y = cp.Variable((2, 2), symmetric=True, name="Y", value=np.zeros((2, 2)))
    game = alone(Y, cp.sum(cp.diag(Y) ** 2) - Y[0, 1] ** 2, [Y >= -1, Y <= 2])
    assert warning_of(game) == "Ann gains 4 by moving Y[0, 1] from 0 to 2."


@either_way
def test_the_other_side_of_a_saddle(nlp):
    x, y = cp.Variable(name="x"), cp.Variable(name="y", value=-1.0, bounds=[-1, 2])
    saddle = vi.Saddle(x**2 + y**2, minimize=x, maximize=y, nlp=nlp)
    assert warning_of(saddle) == "the maximiser gains 3 by moving y from -1 to 2."


def test_the_far_side_of_an_obstacle():
    x = cp.Variable(name="x", value=-2.0)
    assert gain_in(alone(x, (x - 0.5) ** 2, [x**2 >= 1], nlp=True)) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_error_of_a_loose_answer_is_no_gain(tol):
    x, y = (cp.Variable(bounds=[0.01, 9], value=start) for start in (0.3, 4.0))
    players = [vi.Player(x, x - 5 * x / (x + y)), vi.Player(y, y - 8 * y / (x + y))]
    assert is_silent(vi.Game(players), tol=tol)


@either_way
def test_players_who_are_proved_convex_are_not_searched(nlp, monkeypatch):
    monkeypatch.delattr(equilibrium, "best_deviation")
    x, y, z = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Variable()
    w = cp.Variable(2)
    players = [
        vi.Player(x, (cp.sum(x) + y - 9) * cp.sum(x) + cp.sum_squares(x)),
        vi.Player(y, cp.exp(y - z) * (1 + x[0]) - cp.log(1 + y + x[1]) + y * z),
        vi.Player(z, cp.abs(z) + (z - y * x[0]) ** 2),
        vi.Player(w, cp.Maximize(w @ (9 - w - x) - cp.sum(cp.exp(w)))),
    ]
    assert is_silent(vi.Game(players, nlp=nlp))


@pytest.mark.parametrize(
    ("cost", "is_convex"),
    [
        (lambda x, y: (x[0] + y) * y + cp.exp(x[1] * y), True),
        (lambda x, y: (y + 2 * x) @ (x - 1), True),
        (lambda x, y: (y - x) @ x, False),
        (lambda x, y: (y * x) @ x, False),
        (lambda x, y: x @ x[::-1], False),
        (lambda x, y: x[0] * x[1], False),
        (lambda x, y: cp.sum(x) * x[0], False),
        (lambda x, y: cp.multiply([1, -1], x) @ x, False),
        (lambda x, y: 0 * cp.exp(x[0]) + x[1], True),
        (lambda x, y: y * cp.exp(x[0]), False),
        (lambda x, y: y**2 * cp.exp(x[0]), True),
        (lambda x, y: y**3 * cp.exp(x[0]), False),
        (lambda x, y: (x[0] - y) ** 3, False),
        (lambda x, y: y**2 / x[0], False),
    ],
)
def test_what_is_proved_convex(cost, is_convex):
    x, y = cp.Variable(2), cp.Variable()
    assert is_proved_convex(Cost([x], "", [cost(x, y)]), nlp=False) == is_convex
