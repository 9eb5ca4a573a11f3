"""Each kind of finding: what it names, and that it is absent where it would be false."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")
UNITS = [1e-6, 1.0, 1e7]


def named(problem, kind):
    findings = problem.check().findings
    return [name for finding in findings if finding.kind == kind for name in finding.names]


def kinds(problem):
    return [finding.kind for finding in problem.check().findings]


def barter(unit=1.0, lost=0.0, numeraire=True):
    """One household owns 30, 50 and 20 of three goods, and likes them in those shares."""
    p = cp.Variable(3, nonneg=True, name="p", value=np.ones(3))
    wealth, stock = cp.Variable(name="wealth", value=100 * unit), unit * np.array([30, 50, 20])
    conditions = {
        p: stock - stock / stock.sum() * wealth / p,
        wealth: wealth - (1 - lost) * stock @ p,
    }
    return vi.Problem(conditions, [p[1] == 1] if numeraire else [])


def auction(unit=1.0, start=None):
    """Demand is exactly the cheap plant's capacity, so any price from 30 to 70 clears."""
    made = cp.Variable(2, name="made", bounds=[0, 40 * unit], value=start and [40 * unit, 0])
    price = cp.Variable(name="price", value=start)
    return vi.Problem({made: np.array([30, 70]) - price, price: cp.sum(made) - 40 * unit})


@pytest.mark.parametrize("unit", UNITS)
def test_a_small_row_is_judged_by_its_own_terms(unit):
    x = cp.Variable(3, name="x", value=[1e9, unit, 1])
    assert named(vi.Problem({x: x - [1e9 + 1, 1.01 * unit, 1]}), "residual") == ["x[1]"]


def test_a_pressed_bound_is_no_residual_but_a_broken_one_is():
    x = cp.Variable(2, name="x", value=[0, 3])
    assert kinds(vi.Problem({x: x + [5, -3]}, [x >= 0])) == []
    (name,) = named(vi.Problem({x: x + [5, -3]}, [x >= 0, x[1] <= 2]), "residual")
    assert "x[1] <= 2" in name


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    "limit",
    [
        lambda x: 3 * x[0] + 4 * x[1] <= 5,
        lambda x: 3 * x[0] + 4 * x[1] == 5,
        lambda x: cp.norm(x) <= 1,
        lambda x: cp.sum_squares(x) <= 1,
    ],
)
def test_the_forces_of_constraints_are_found_without_a_solve(limit, unit):
    x = cp.Variable(2, name="x", value=unit * np.array([0.6, 0.8]))
    assert kinds(vi.Problem({x: x / unit - [3, 4]}, [limit(x / unit)])) == []
    assert named(vi.Problem({x: x / unit - [3, 5]}, [limit(x / unit)]), "residual")


def test_a_new_parameter_makes_the_last_answer_stale():
    x, target = cp.Variable(2, name="x"), cp.Parameter(2, value=[1, 2])
    problem = vi.Problem({x: x - target})
    problem.solve()
    assert kinds(problem) == []
    target.value = [1, 3]
    assert named(problem, "residual") == ["x[1]"]


def test_rounding_in_a_row_of_zeros_is_no_residual():
    x = cp.Variable(2, name="x", value=[1e-17, 1])
    assert kinds(vi.Problem({x: cp.hstack([x[0], x[1] + x[0] - 1])})) == []


def test_the_variable_at_the_pole_is_blamed_and_not_the_condition():
    wage, output = cp.Variable(2, name="wage", value=[1, 0]), cp.Variable(2, name="y", value=[1, 1])
    problem = vi.Problem({wage: wage - 1, output: output - cp.multiply(output, wage) ** -0.5})
    assert named(problem, "not_finite") == ["wage[1]"]


def test_domains_of_costs_constraints_and_functions():
    x, y = cp.Variable(2, name="x"), cp.Variable(name="y", value=1.0)
    cost = cp.sum_squares(x) - cp.log(cp.sum(x) - 1) + y**2
    assert named(vi.Game([vi.Player([x, y], cost)]), "not_finite") == ["x[0]", "x[1]"]
    assert named(vi.Problem({x: x, y: y}, [cp.inv_pos(x[1]) <= y]), "not_finite") == ["x[1]"]
    assert named(vi.Problem({x: lambda v: np.log(v + [1, 0])}), "not_finite") == ["x[1]"]


def test_unused_entries_and_empty_conditions():
    x = cp.Variable(3, name="x")
    (finding, *_) = vi.Problem({x: cp.hstack([x[0] - 1, 4, x[0] + x[1]])}).check().findings
    assert (finding.kind, finding.names) == ("unused", ["x[2]", "x[1]"])
    assert "unused" not in kinds(vi.Problem({x: [1, 2, 3]}, [cp.sum(x) == 1, x >= 0]))
    assert "unused" not in kinds(vi.Problem({x: cp.pos(x - 50) ** 2 - 1}))


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("constant, word", [(5.0, "follow"), (5.1, "contradict")])
def test_a_row_that_is_the_sum_of_two_others(unit, constant, word):
    x = cp.Variable(4, name="x")
    y = cp.multiply([1, unit, 1 / unit, 1], x)
    first, second = cp.exp(y[0] / 1e8) + y[1] - 2, y[1] - y[2] + y[3] - 3
    rows = [first, unit * second, y[3] - y[0], first + second + 5 - constant]
    (finding,) = (f for f in vi.Problem({x: rows}).check().findings if f.kind == "dependent")
    assert finding.names == ["x[0]", "x[1]", "x[3]"] and word in finding.message


def test_supplies_that_do_not_balance_contradict_their_network():
    flow, incidence = cp.Variable(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    balance = incidence @ flow == [2, 0, -1]
    (first, *_) = vi.Problem({flow: flow}, [balance]).check().findings
    assert first.kind == "dependent" and len(first.names) == 3 and "contradict" in first.message


def test_dependent_rows_are_found_beside_a_long_sum():
    size = 4000
    x, matrix = cp.Variable(size, name="x"), sp.eye_array(size, format="lil")
    matrix[7] = matrix[[9]]
    problem = vi.Problem({x: matrix.tocsr() @ x + cp.sum(x) - 1})
    assert named(problem, "dependent") == ["x[7]", "x[9]"]


def test_inequalities_need_not_be_independent():
    payoff = np.random.default_rng(0).normal(size=(7, 3))
    x, y = (cp.Variable(n, nonneg=True, value=np.full(n, 1 / n)) for n in payoff.shape)
    problem = vi.Problem({x: payoff @ y, y: -payoff.T @ x}, [cp.sum(x) == 1, cp.sum(y) == 1])
    assert kinds(problem) == ["residual"]
    assert problem.solve().success and kinds(problem) == []


def test_a_stiff_problem_is_not_a_dependent_one():
    size = 3000
    bending = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    x = cp.Variable(size)
    assert "dependent" not in kinds(vi.Problem({x: bending @ x - 1}))


@pytest.mark.parametrize("unit", UNITS)
def test_walras_law(unit):
    sound, leaking = barter(unit), barter(unit, lost=0.2)
    assert "fixed" not in sound.solve().message and kinds(sound) == ["not_monotone"]
    assert "overruled" not in kinds(leaking)  # the law speaks only of answers
    result = leaking.solve()
    # Wealth is 0.8 · 50 / (1 − 0.8 · 0.5), and half of it is spent on the numeraire.
    assert result.success and f"p[1] by {unit * (50 - 100 / 3):.3g}" in result.message
    assert named(leaking, "overruled") == ["p[1]"]


def test_a_plant_without_capacity_overrules_nothing():
    made = cp.Variable(2, bounds=[0, np.array([0, 9])])
    problem = vi.Problem({made: made - 4})
    assert "fixed" not in problem.solve().message and kinds(problem) == []


@pytest.mark.parametrize("unit", UNITS)
def test_prices_without_a_numeraire(unit):
    assert named(barter(unit, numeraire=False), "undetermined") == [
        "p[0]",
        "p[1]",
        "p[2]",
        "wealth",
    ]
    result = barter(unit, numeraire=False).solve()
    assert result.success and "one of many" in result.message


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("start", [None, 30.0, 70.0])
def test_a_price_between_two_bids_also_at_their_ends(unit, start):
    problem = auction(unit, start)
    assert problem.solve().success and named(problem, "undetermined") == ["price"]


def test_answers_on_a_circle():
    x = cp.Variable(2, name="x", value=[1, 2])
    problem = vi.Problem({x: np.array([1, 3]) * (cp.sum_squares(x) - 1)})
    assert "one of many, which differ in x[0]; x[1]" in problem.solve().message
    assert named(problem, "undetermined") == ["x[0]", "x[1]"]


def test_a_degenerate_answer_can_be_unique():
    x, y = cp.Variable(value=0.5), cp.Variable(2, nonneg=True)
    root = vi.Problem({x: -((x - 1) ** 3)})
    corner = vi.Problem({y: np.array([[1, 1], [1, 1]]) @ y})
    for problem in (root, corner):
        assert "many" not in problem.solve().message and "undetermined" not in kinds(problem)


def test_a_dual_value_that_is_not_unique_is_a_note():
    made = cp.Variable(2, bounds=[0, 40])
    problem = vi.Problem({made: [30, 70]}, [cp.sum(made) == 40])
    problem.solve()
    assert kinds(problem) == [] and "dual values" in str(problem.check())


def test_a_check_changes_nothing():
    checked, untouched = barter(lost=0.1), barter(lost=0.1)
    checked.check()
    first, second = checked.solve(), untouched.solve()
    np.testing.assert_array_equal(first.x, second.x)
    checked.check()
    again = checked.solve()
    np.testing.assert_array_equal(again.x, first.x)
    assert again.subproblem_solves == 0
    x = cp.Variable(2)
    vi.Problem({x: x - 1}, [limit := cp.sum(x) <= 1]).check()
    assert x.value is None and limit.dual_value is None


def test_a_report_fits_on_a_screen_and_can_be_stored():
    x, spare = cp.Variable(5000, name="<x>"), cp.Variable(5000, name="spare")
    report = vi.Problem({x: 1 - x, spare: x - 2}, [x[:-1] + x[1:] == 1]).check()
    lines = str(report).splitlines()
    assert len(report.findings) >= 4 and len(lines) <= 24 and max(map(len, lines)) <= 100
    assert "<table>" in report._repr_html_() and "<x>" not in report._repr_html_()
    for twin in (pickle.loads(pickle.dumps(report)), copy.deepcopy(report)):
        assert twin.findings == report.findings and str(twin) == str(report)


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"time_limit": 1e-9}, {"callback": lambda step: True}]
)
def test_a_limit_names_the_condition_that_is_furthest_off(options):
    x = cp.Variable(3, name="x", value=[1e3, 1, 1])
    result = vi.Problem({x: x**3 - [1e9 + 1e6, 1, 1000]}).solve(**options)
    assert not result.success and "Furthest off here: x[2] by" in result.message


def test_a_forgotten_start_is_moved_alone_or_named():
    p, wealth = cp.Variable(2, nonneg=True, name="p"), cp.Variable(value=1e6)
    result = vi.Problem({p: 5 - 1 / p, wealth: cp.log(wealth) - 30}).solve(max_iter=0)
    assert wealth.value == 1e6 and "because of p[0]; p[1]" in result.message


@pytest.mark.parametrize("unit", [1e3, 1e5, 1e9])
def test_prices_that_collapse_are_no_answer(unit):
    """A tenth of all income is lost, so some good is always left over, at any level of prices."""
    owned, shares = unit * np.array([[50, 10, 10], [10, 10, 20]]), [[4 / 7, 0.5], [1 / 7, 0.25]]
    shares = 0.9 * np.array([*shares, [2 / 7, 0.25]])
    p, income = cp.Variable(3, nonneg=True, value=np.ones(3)), cp.Variable(2, value=owned.sum(1))
    problem = vi.Problem({p: owned.sum(0) - shares @ income / p, income: income - owned @ p})
    assert problem.solve().status == "not_monotone"
    assert "ended here as not_monotone" in problem.check().findings[0].message


def test_terms_that_cancel_far_out_hide_no_constant():
    angle = cp.Variable(2, name="angle", value=[1e8, 1e8])
    problem = vi.Problem({angle: np.array([[9, -9], [-9, 9]]) @ angle + [5, -5]})
    assert named(problem, "residual") == ["angle[0]", "angle[1]"]


def test_twin_plants_at_capacity_and_a_slack_ball_are_sound():
    made, price = cp.Variable(2, bounds=[0, 5]), cp.Variable()
    problem = vi.Problem({made: np.full(2, 20) - price, price: cp.sum(made) - (50 - price)})
    assert problem.solve().success and kinds(problem) == []
    x = cp.Variable(2, name="x")
    assert named(vi.Problem({x: 1e9 * x - [3, 0]}, [cp.norm(x) <= 1e-9]), "residual") == ["x[0]"]
