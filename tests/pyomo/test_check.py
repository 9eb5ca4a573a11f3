"""``vimodel.pyomo.check``, and the slips that a failed solve names."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import vimodel.pyomo


def findings(model):
    return {finding.kind: finding.names for finding in vimodel.pyomo.check(model).findings}


def barter(typo=None):
    """All markets are stated, so one follows from the others."""
    m = pyo.ConcreteModel()
    m.p, m.wealth = pyo.Var("abc", initialize=1), pyo.Var(initialize=90)
    m.p["a"].fix()
    m.clears = pyo.Constraint(
        list("abc"), rule=lambda m, g: m.wealth / 3 / m.p[g] == (33 if g == typo else 30)
    )
    m.earns = pyo.Constraint(expr=m.wealth == 30 * sum(m.p.values()))
    return m


def market(sign=1):
    m = pyo.ConcreteModel()
    m.made, m.price = pyo.Var(initialize=6), pyo.Var(initialize=4)
    m.profit = Complementarity(expr=complements(m.made >= 0, 4 - m.price >= 0))
    m.clears = Complementarity(expr=complements(m.price >= 0, sign * (m.made - 24 / m.price) >= 0))
    return m


def test_sound_models_are_left_in_peace_and_unchanged():
    for model in (barter(), market()):
        before = [(v.value, v.stale) for v in model.component_data_objects(pyo.Var)]
        assert findings(model) == {}
        assert [(v.value, v.stale) for v in model.component_data_objects(pyo.Var)] == before
    assert vimodel.pyomo.check(market()).monotone is True


@pytest.mark.parametrize("typo", "abc")
def test_a_typo_is_blamed_on_its_own_market(typo):
    model = barter(typo)
    assert findings(model) == {"residual": [f"clears[{typo}]"]}
    message = pyo.SolverFactory("vimodel").solve(model).solver.message
    assert message.endswith(f"those off: clears[{typo}] by 3.")


def test_a_sign_is_judged_only_in_a_pair():
    report = vimodel.pyomo.check(market(-1))
    assert report.monotone is False and report.findings[0].names[0] == "price"


def test_a_missing_start_and_a_stray_variable():
    model = barter()
    model.p["b"].value, model.stray = None, pyo.Var()
    assert findings(model) == {"not_finite": ["p[b]"], "unused": ["stray"]}


def test_a_fixed_price_overrules_its_market():
    model = market()
    model.price.fix(3)
    model.made.value = 0
    assert findings(model)["overruled"] == ["clears"]


def test_a_missing_equation_leaves_only_some_variables_open():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.first = pyo.Constraint(expr=pyo.exp(m.x[0]) == 2)
    m.second = pyo.Constraint(expr=m.x[0] + m.x[1] * m.x[2] == 2)
    assert sorted(findings(m)["undetermined"]) == ["x[1]", "x[2]"]


def test_a_limit_names_the_component():
    model = market()
    model.made.value = 1
    results = pyo.SolverFactory("vimodel").solve(model, options={"max_iter": 0})
    assert "Furthest off here: clears by -5" in results.solver.message
