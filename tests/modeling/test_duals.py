"""``vi.dual``, in a duopoly whose rent under a cap of 20 is 70 - c."""

import copy
import pickle

import cvxpy as cp
import pytest

import vimodel as vi


def capped():
    q, c = cp.Variable(2, nonneg=True, name="q"), cp.Parameter(value=10.0)
    cap = cp.sum(q) <= 20
    return vi.Problem({q: c - 100 + cp.sum(q) + q}, [cap]), q, c, cap


def test_its_value_is_current_and_that_of_a_result_is_not():
    problem, _, c, cap = capped()
    rent = vi.dual(cap)
    assert rent.value is None and str(rent) == repr(rent) == "dual(sum(q) <= 20)"
    first, c.value = problem.solve(), 30.0
    problem.solve()
    assert [first[20 * rent], rent.value, (2 * rent).value] == pytest.approx([1200, 40, 80])
    assert problem.sensitivity(c * rent, c) == pytest.approx(70 - 2 * 30)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_belongs_to_the_copied_model(clone):
    problem, _, c, cap = capped()
    result, twin, cost, rent = clone((problem.solve(), problem, c, 2 * vi.dual(cap)))
    cost.value = 30.0
    assert [result[rent], twin.solve()[rent], rent.value] == pytest.approx([120, 80, 80])
    assert cap.dual_value == pytest.approx(60)


def test_a_model_cannot_hold_one():
    _, q, _, cap = capped()
    rent = vi.dual(cap)
    bounded = cp.Variable(bounds=[0, rent])
    for declare in (
        lambda: vi.Problem({q: q - rent}),
        lambda: vi.Problem({q: q}, [q <= vi.given(rent * q)]),
        lambda: vi.Problem({q: q}, penalty=rent * cp.norm1(q)),
        lambda: vi.Problem({bounded: bounded}),
        lambda: vi.Game([vi.Player(q, rent * cp.sum(q))]),
    ):
        with pytest.raises(vi.ModelError, match=r"dual\(sum\(q\) <= 20\) cannot stand"):
            declare()


def test_mistakes():
    problem, q, _, cap = capped()
    for given in (q, [cap], True, None):
        with pytest.raises(vi.ModelError, match="one CVXPY constraint"):
            vi.dual(given)
    with pytest.raises(vi.ModelError, match="several parts"):
        vi.dual(cp.SOC(q[0], q))
    with pytest.raises(vi.ModelError, match="cannot be set"):
        vi.dual(cap).value = 1.0
    with pytest.raises(KeyError, match="not a variable or a constraint"):
        problem.solve()[vi.dual(q >= 1)]
