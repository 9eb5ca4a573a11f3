"""What is proved monotone, what is disproved, and what the report says of the rest."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import vimodel as vi

RNG = np.random.default_rng(0)
B, D = RNG.normal(size=(3, 3)), RNG.random((5, 3))
SKEW = B - B.T


def verdict(problem):
    report = problem.check()
    return "strict" if "unique" in str(report).split("monotone: ")[-1] else report.monotone


@pytest.mark.parametrize("seed", range(60))
def test_an_affine_operator_is_decided_exactly_in_any_units(seed):
    rng = np.random.default_rng(seed)
    size, least = rng.choice([2, 5, 150]), [0.0, 1e-6, -1e-6][seed % 3]
    frame, skew = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(size, size))
    M = frame * np.append(least, rng.random(size - 1) + 0.1) @ frame.T + skew - skew.T
    units, x = 10 ** rng.uniform(-5, 5, size), cp.Variable(size)
    M = units[:, None] * M * units
    operator = vi.Affine(M) if seed % 2 else M @ x
    assert verdict(vi.Problem({x: operator})) == [True, "strict", False][seed % 3]


def test_rounding_in_a_skew_matrix_is_no_fall():
    frame, x = np.linalg.qr(B)[0], cp.Variable(3)
    assert verdict(vi.Problem({x: frame @ SKEW @ frame.T @ x})) is True


@pytest.mark.parametrize("shift, expected", [(0.0, True), (1e-4, "strict"), (-1e-4, False)])
def test_a_large_sparse_matrix_that_is_not_dominant(shift, expected):
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(998, 1000))
    x = cp.Variable(1000)
    assert verdict(vi.Problem({x: (second.T @ second) @ x + shift * x})) == expected


@pytest.mark.parametrize("factor, expected", [(0.9, "strict"), (1.1, False)])
def test_a_long_sum_is_decided_without_multiplying_it_out(factor, expected):
    """I + u vᵀ with orthogonal u and v is monotone up to ‖u‖‖v‖ = 2."""
    size = 20_000
    x, signs = cp.Variable(size), np.tile([1.0, -1.0], size // 2)
    assert (
        verdict(vi.Problem({x: x + cp.multiply(2 * factor / size * signs, cp.sum(x))})) == expected
    )


@pytest.mark.parametrize(
    "operator, on_the_orthant, everywhere",
    [
        (lambda x: SKEW @ x + cp.exp(x), "strict", "strict"),
        (lambda x: x**2, "strict", False),
        (lambda x: x**3, "strict", "strict"),
        (lambda x: -1 / x, "strict", None),
        (lambda x: x / (1 + x), "strict", None),
        (lambda x: x**2 / (4 + x**2), "strict", False),
        (lambda x: cp.multiply(x, cp.exp(x)), "strict", False),
        (lambda x: x - cp.nlp.sin(x), "strict", "strict"),
        (lambda x: x - 1.1 * cp.nlp.sin(x), False, False),
        (lambda x: cp.pos(x - 1) ** 2, True, True),
        (lambda x: D.T @ (1 + (D @ x / 7) ** 4), "strict", False),
        (lambda x: cp.exp(cp.sum(x)) * np.ones(3), True, True),
        (lambda x: x + 0.1 * cp.nlp.tanh(B @ x), "strict", "strict"),
        (lambda x: x - cp.exp(x - 30), False, False),
        (lambda x: [cp.exp(x[0] - x[1]), -cp.exp(x[0] - x[1]), x[2]], True, True),
    ],
)
def test_rules_of_composition_with_the_signs_that_bounds_give(operator, on_the_orthant, everywhere):
    x = cp.Variable(3)
    assert verdict(vi.Problem({x: operator(x)}, [x >= 0])) == on_the_orthant
    found = verdict(vi.Problem({x: operator(x)}))
    assert found in (None, False) if everywhere is None else found == everywhere


def test_parameters_count_with_their_values_and_fixed_variables_as_constants():
    x, slope = cp.Variable(2), cp.Parameter(value=2.0)
    problem = vi.Problem({x: [slope * cp.exp(x[0]) * x[1], -x[1]]}, [x[1] == 3])
    assert verdict(problem) == "strict"
    slope.value = -2.0
    assert verdict(problem) is False


def test_gradients_of_convex_costs_and_saddles():
    x, y = cp.Variable(3), cp.Variable(3)
    players = [
        vi.Player(x, cp.log_sum_exp(x) + cp.norm1(x) + cp.sum_squares(x) + x @ y),
        vi.Player(y, cp.sum(cp.huber(y)) + cp.sum_squares(y) + x @ y),
    ]
    assert verdict(vi.Game(players)) == "strict"
    lagrangian = cp.sum_squares(x) + y @ (cp.exp(x) - 1)
    assert verdict(vi.Saddle(lagrangian, x, y, [y >= 0])) is True
    assert verdict(vi.Saddle(lagrangian, x, y)) is False
    assert verdict(vi.Saddle(cp.log_sum_exp(y) + x @ y, x, y)) is False


def test_a_cubic_is_convex_only_where_it_is_kept_positive():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    assert verdict(vi.Saddle(y * x**3, x, y)) is False


def test_a_penalty_may_outweigh_a_fall():
    x = cp.Variable(2)
    assert verdict(vi.Problem({x: -x}, penalty=cp.sum_squares(x))) == "strict"
    assert verdict(vi.Problem({x: -x}, penalty=cp.norm1(x))) is False
    assert verdict(vi.Problem({x: -x}, penalty=cp.norm(x))) is None


def test_a_moving_set_promises_no_unique_answer():
    x, y = cp.Variable(), cp.Variable()
    players = [vi.Player(own, (own - 1) ** 2, [x + y <= 1]) for own in (x, y)]
    assert verdict(vi.Game(players)) is True


def test_the_witness_names_the_row_whose_sign_is_turned():
    x = cp.Variable(4, name="x")
    findings = vi.Problem({x: cp.multiply([1, 1, -1, 1], cp.exp(x) + cp.sum(x))}).check().findings
    assert (findings[0].kind, findings[0].names) == ("not_monotone", ["x[2]"])


def test_the_report_says_what_stopped_the_proof():
    x = cp.Variable(2, name="x")
    softmax = vi.Problem({x: x + cp.exp(x) / cp.sum(cp.exp(x))}).check()
    assert softmax.monotone is None and "exp(x) / sum(exp(x))" in " ".join(str(softmax).split())
    for operator in (np.arctan, vi.Affine(aslinearoperator(np.eye(2)))):
        assert vi.Problem({x: operator}).check().monotone is None
    assert vi.Problem({x: np.cos}).check().monotone is False


def test_a_saddle_whose_weights_multiply_squares():
    weights, z = cp.Variable(3, nonneg=True), cp.Variable()
    assert verdict(vi.Saddle(weights @ cp.square(z - np.arange(3)), z, weights)) is True


def test_a_kink_that_a_rival_moves_is_not_taken_for_a_convex_term():
    """Each flees from the other, so F falls across the kink."""
    a, b = cp.Variable(), cp.Variable()
    costs = cp.abs(a + 3 * vi.given(b)), cp.abs(b + 3 * vi.given(a))
    assert verdict(vi.Game([vi.Player(a, costs[0]), vi.Player(b, costs[1])])) is not True
