"""What ``optimal`` says of a model that was transformed, scaled or edited, or solved before."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import vimodel as vi
import vimodel.pyomo

TRANSFORMATIONS = ["mpec.standard_form", "mpec.nl", "mpec.simple_nonlinear"]


def mill(transformation=None, q=1.0, p=1.0):
    """Marginal cost is 3 + q and demand 12 − 2p, so q = 2 and p = 5."""
    m = pyo.ConcreteModel()
    m.q, m.p = pyo.Var(initialize=q), pyo.Var(initialize=p)
    m.profit = Complementarity(expr=complements(m.q >= 0, 3 + m.q >= m.p))
    m.demand = pyo.Constraint(expr=m.q == 12 - 2 * m.p)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    return m


def is_optimal(model, **keywords):
    return pyo.check_optimal_termination(pyo.SolverFactory("vimodel").solve(model, **keywords))


def all_hold(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return min(row.slack() for row in rows) > -1e-8


def scaled(model, factors, rename=True):
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in factors:
        model.scaling_factor[component] = factor
    return pyo.TransformationFactory("core.scale_model").create_using(model, rename=rename)


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize("factor", [0.05, 20])
@pytest.mark.parametrize("rename", [True, False])
def test_scaling_after_a_transformation(transformation, factor, rename):
    m = mill(transformation)
    copy = scaled(m, [(m.p, factor), (m.q, 3), (m.profit.c, 7)], rename)
    assert is_optimal(copy) and all_hold(copy)
    pyo.TransformationFactory("core.scale_model").propagate_solution(copy, m)
    assert (m.q.value, m.p.value) == pytest.approx((2, 5))


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_a_scaled_economy_with_a_numeraire(transformation):
    """With Cobb-Douglas demand, each price is in proportion to share over supply."""
    supply, shares = [10, 20, 80], [0.25, 0.25, 0.5]
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(3), initialize=1)
    income = sum(supply[good] * m.p[good] for good in m.p)
    m.market = Complementarity(
        range(3),
        rule=lambda m, i: complements(m.p[i] >= 0, supply[i] >= shares[i] * income / m.p[i]),
    )
    pyo.TransformationFactory(transformation).apply_to(m)
    m.p[0].fix(1)
    copy = scaled(m, [(m.p[1], 10)], rename=False)
    assert is_optimal(copy) and all_hold(copy)
    assert [price.value for price in copy.p.values()] == pytest.approx([1, 5, 0.25])


def test_scaling_that_spoils_a_condition_is_refused():
    m = mill()
    with pytest.raises(vi.ModelError, match="not the condition profit"):
        is_optimal(scaled(m, [(m.p, 10)]))
    m = mill("mpec.standard_form")
    with pytest.raises(vi.ModelError, match="negative"):
        is_optimal(scaled(m, [(m.profit.c, -1)]))


def test_edited_constraints_are_read():
    m = mill("mpec.standard_form")
    m.profit.c.set_value(m.q + 4.5 >= m.p)
    assert is_optimal(m) and (m.q.value, m.p.value) == pytest.approx((1, 5.5))
    m.profit.ve.set_value(m.profit.v == m.q - 4)
    assert is_optimal(m) and (m.q.value, m.p.value) == pytest.approx((4, 4))
    m = mill("mpec.nl").clone()
    m.profit.bc.set_value(m.profit.bv == m.q + 4.5 - m.p)
    assert is_optimal(m) and (m.q.value, m.p.value) == pytest.approx((1, 5.5))


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.q.fix(1),
        lambda m: m.q.fix(3),
        lambda m: m.q.setub(1),
        lambda m: m.q.setlb(3),
        lambda m: m.profit.c.deactivate(),
        lambda m: (m.profit.c.deactivate(), m.q.fix(1)),
        lambda m: (m.demand.deactivate(), m.p.fix(1)),
        lambda m: m.profit.add_component("cap", pyo.Constraint(expr=m.p <= 4)),
    ],
)
def test_optimal_means_that_every_active_constraint_holds(transformation, edit):
    m = mill(transformation)
    edit(m)
    try:
        assert not is_optimal(m) or all_hold(m)
    except vi.ModelError as error:
        assert "not square" in str(error)


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize(("target", "expected"), [(-3, -1), (1, 1), (5, 2)])
def test_transformed_ranges_and_upper_bounds(transformation, target, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    if transformation == "mpec.nl":  # which itself fails on a range
        m.x.fix(expected)
    else:
        m.ranged = Complementarity(expr=complements(pyo.inequality(-1, m.x, 2), m.x - target))
    m.capped = Complementarity(expr=complements(m.y <= 2, 2 * m.y <= 2 * target + m.x - expected))
    pyo.TransformationFactory(transformation).apply_to(m)
    assert is_optimal(m) and (m.x.value, m.y.value) == pytest.approx((expected, min(target, 2)))


def test_a_constraint_inside_a_condition_counts():
    m = mill()
    m.profit.cap = pyo.Constraint(expr=m.p <= 4)
    assert not is_optimal(m)


@pytest.mark.parametrize("deferred", [False, True])
def test_imported_suffixes_are_emptied(deferred):
    m = mill()
    m.dual, m.rc = (pyo.Suffix(direction=d) for d in (pyo.Suffix.IMPORT, pyo.Suffix.IMPORT_EXPORT))
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual[m.demand] = m.rc[m.q] = m.priority[m.q] = 9
    results = pyo.SolverFactory("vimodel").solve(m, load_solutions=not deferred)
    if deferred:
        m.solutions.load_from(results)
    assert (len(m.dual), len(m.rc), len(m.priority)) == (0, 0, 1)


@pytest.mark.parametrize(
    "name", ["cumulative_iteration_limit", "cumuliterlim", "min_ite_lim", "major_iteration_limit"]
)
@pytest.mark.parametrize("start", [(2, 5), (2.0001, 5), (-1, 7), (None, 3)])
def test_no_iterations_check_the_start_and_leave_it(name, start):
    m = mill(None, *start)
    assert is_optimal(m, options={"majiterlim": 50, name: "0"}) == (start == (2, 5))
    assert (m.q.value, m.p.value) == start


@pytest.mark.parametrize("transformation", [None, "mpec.standard_form"])
def test_a_condition_of_fixed_variables_alone_drops_out(transformation):
    m = mill()
    m.a, m.b = pyo.Var(initialize=3), pyo.Var(initialize=3)
    m.settled = Complementarity(expr=complements(2 * m.a >= m.b + 3, m.a + m.b >= 2))
    m.a.fix(), m.b.fix()
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    assert is_optimal(m) and (m.q.value, m.p.value) == pytest.approx((2, 5))
