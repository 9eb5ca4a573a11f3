import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import vimodel as vi
from problems import Cubic


@pytest.mark.parametrize("shape", [(2, 2), (30, 7), (200, 200)])
@pytest.mark.parametrize("degenerate", [False, True])
def test_matrix_games_match_their_linear_program(shape, degenerate):
    rng, (m, n) = np.random.default_rng(0), shape
    A = rng.integers(-1, 2, shape) if degenerate else rng.normal(size=shape)
    rows, sums = np.hstack([A.T, -np.ones((n, 1))]), [[1] * m + [0]]
    value = linprog([0] * m + [1], rows, np.zeros(n), sums, [1], [(0, 1)] * m + [(None, None)]).fun
    x, y = cp.Variable(m, nonneg=True), cp.Variable(n, nonneg=True)
    game = vi.Saddle(x @ A @ y, [x], [y], [cp.sum(x) == 1, cp.sum(y) == 1])
    game.solve()
    for found in (game.value, (x.value @ A).max(), (A @ y.value).min()):
        assert found == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("n", [10, 150])
def test_the_papers_problem_as_a_saddle(n):
    cubic = Cubic(n)
    x, y = cp.Variable(n), cp.Variable(n)
    f = cubic.lipschitz / 6 * cp.norm(x) ** 3 + y @ (cubic.A @ x - cubic.b)
    result = vi.Saddle(f, minimize=[x], maximize=[y]).solve()
    assert result.backend == "linear"
    np.testing.assert_allclose(result.x, cubic.solution(), atol=1e-8)


@pytest.mark.parametrize("bounded", [True, False])
def test_five_firm_cournot_market(bounded):
    q = [cp.Variable() for _ in range(5)]
    price = 5000 ** (1 / 1.1) * sum(q) ** (-1 / 1.1)
    players = []
    for own, c, beta in zip(q, [10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8], strict=True):
        cost = c * own + 5 * beta / (1 + beta) * (own / 5) ** (1 + 1 / beta)
        players.append(vi.Player(own, cp.Maximize(price * own - cost), [own >= 0] * bounded))
    result = vi.Game(players).solve()
    np.testing.assert_allclose(result.x, [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=1e-4)
    assert players[0].value == pytest.approx(199.93, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_no_player_gains_by_a_best_response(seed):
    rng = np.random.default_rng(seed)
    couplings, targets = 0.15 * rng.normal(size=(3, 4, 12)), rng.uniform(1, 4, (3, 4))

    def cost(k, parts):
        others = cp.hstack([part if j != k else np.zeros(4) for j, part in enumerate(parts)])
        own = parts[k]
        smooth = cp.sum_squares(own - targets[k]) + own @ (couplings[k] @ others)
        return smooth + cp.sum(cp.exp(own / 3)) + 0.5 * cp.norm1(own - 1) + 0.2 * cp.norm(own)

    def shared(parts):
        return [sum(parts) <= 3, cp.sum_squares(cp.hstack(parts)) <= 10]

    parts = [cp.Variable(4) for _ in range(3)]
    players = [vi.Player(parts[k], cost(k, parts), [parts[k] >= 0.2]) for k in range(3)]
    limits = shared(parts)
    vi.Game(players, limits).solve()
    for k, player in enumerate(players):
        mixed = [cp.Variable(4) if j == k else parts[j].value for j in range(3)]
        response = cp.Problem(cp.Minimize(cost(k, mixed)), [mixed[k] >= 0.2, *shared(mixed)])
        assert player.value - response.solve("CLARABEL") <= 1e-6
        # Facing the common prices instead of the constraints, the player does the same.
        bill = sum(
            cp.sum(cp.multiply(old.dual_value, new.expr))
            for old, new in zip(limits, shared(mixed), strict=True)
        )
        cp.Problem(cp.Minimize(cost(k, mixed) + bill), [mixed[k] >= 0.2]).solve("CLARABEL")
        np.testing.assert_allclose(mixed[k].value, parts[k].value, atol=1e-3)


def test_a_player_with_several_variables_and_a_nonsmooth_saddle():
    a, b, y = cp.Variable(), cp.Variable(2), cp.Variable()
    f = (a - 3) ** 2 / 2 + cp.sum_squares(b - a) + cp.abs(a) + a * y - y**2 / 2 - 0.5 * cp.abs(y)
    result = vi.Saddle(f, [a, b], y).solve()
    np.testing.assert_allclose(result.x, [1.25, 1.25, 1.25, 0.75], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "culprit"),
    [
        (lambda x, y: vi.Game([vi.Player(x, x**2, [y <= 1]), vi.Player(y, y**2)]), "no variable"),
        (lambda x, y: vi.Game([vi.Player(x, x**2), vi.Player([x, y], y**2)]), "x has two owners"),
        (lambda x, y: vi.Game([vi.Player(x, x * y)]), "No player owns y"),
        (lambda x, y: vi.Game([vi.Player(x, x**2)], [x <= y]), "No player owns y"),
        (lambda x, y: vi.Saddle(x * y, [x], [x, y]), "x has two owners"),
        (lambda x, y: vi.Saddle(cp.abs(x - y), [x], [y]), "abs"),
        (lambda x, y: vi.Player(x, cp.hstack([x, y])), "scalar"),
    ],
)
def test_malformed_games(build, culprit):
    with pytest.raises(vi.ModelError, match=culprit):
        build(cp.Variable(name="x"), cp.Variable(name="y"))
