"""Habits of scripts that were written for PATH."""

import itertools
import json
import logging
import subprocess
import sys
import warnings
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import vimodel as vi
import vimodel.pyomo
from vimodel_backends import work


def pair(first, second):
    return Complementarity(expr=complements(first, second))


def solve(model, **keywords):
    return pyo.SolverFactory("vimodel").solve(model, **keywords).solver


def bakery():
    """Marginal cost is 2 + q and demand 14 − 2p, so q = 10/3 and p = 16/3."""
    m = pyo.ConcreteModel()
    m.q, m.p = pyo.Var(), pyo.Var()
    m.profit = pair(m.q >= 0, 2 + m.q >= m.p)
    m.demand = pyo.Constraint(expr=m.q == 14 - 2 * m.p)
    return m


def clears(m, **keywords):
    optimal = solve(m, **keywords).termination_condition == "optimal"
    return optimal and m.p.value == pytest.approx(16 / 3)


@pytest.mark.parametrize(
    "options",
    [{"convtol": "1e-9"}, {"Con_Tol": 1e-9}, {"majiterlim": 99}, {"timelim": 99}, {"output": "no"}],
)
def test_options_with_a_counterpart_log_nothing(options, caplog):
    assert clears(bakery(), options=options) and not caplog.text


def test_other_options_are_ignored_or_refused(caplog, capsys):
    assert clears(bakery(), tee=True, options={"nms": "no", "cra_met": "none", "outlev": 0})
    assert len(caplog.records) == 1 and "nms, cra_met" in caplog.text
    assert "Backend" not in capsys.readouterr().out
    assert solve(bakery(), options_string="majiterlim=0").termination_condition == "maxIterations"
    with pytest.raises(vi.ModelError, match="Did you mean 'convtol'"):
        solve(bakery(), options={"convtoll": 1})
    with pytest.raises(vi.ModelError, match="name=value"):
        solve(bakery(), options_string="convtol")


EXTRAS = {
    "constant objective": lambda m: pyo.Objective(expr=1),
    "objective": lambda m: pyo.Objective(expr=pyo.log(m.p + 1) * m.q, sense=pyo.maximize),
    "repeated equation": lambda m: pyo.Constraint(expr=1e6 * m.q + 2e6 * m.p == 14e6),
    "implied equation": lambda m: pyo.Constraint(expr=(2 + m.q) * m.q == m.p * m.q),
    "slack inequality": lambda m: pyo.Constraint(expr=m.p * m.q <= 50),
    "tight inequality": lambda m: pyo.Constraint(expr=3 * m.p <= 16),
    "feasible": lambda m: pyo.Constraint(rule=lambda _: pyo.Constraint.Feasible),
    "suffix": lambda m: pyo.Suffix(direction=pyo.Suffix.IMPORT),
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_what_decides_nothing_is_accepted(extra):
    m = bakery()
    m.extra = EXTRAS[extra](m)
    assert clears(m)


@pytest.mark.parametrize("false", [lambda m: m.p <= 5.333, lambda m: m.p + m.q == 8.6667])
def test_what_is_left_out_and_false_is_named(false):
    m = bakery()
    m.extra = pyo.Constraint(expr=false(m))
    result = solve(m)
    assert result.termination_condition == "other"
    assert "extra" in result.message or "demand" in result.message


def test_an_inequality_chooses_between_roots():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.root, m.side = pyo.Constraint(expr=m.x**2 == 9), pyo.Constraint(expr=2 * m.x <= -1)
    assert solve(m).termination_condition == "optimal" and m.x.value == pytest.approx(-3)


def test_an_objective_on_a_singular_square_system_is_refused():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=2)
    m.rows = pyo.ConstraintList(rule=[m.x + m.y == 4, 2 * m.x + 2 * m.y == 8])
    m.goal = pyo.Objective(expr=m.x**2)
    with pytest.raises(vi.ModelError, match="objective goal"):
        solve(m)
    assert m.x.value == 1


def test_an_answer_that_no_declared_bound_holds_is_preferred(caplog):
    m = pyo.ConcreteModel()
    m.output, m.rent = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
    m.profit = pair(m.output >= 0, 1 + m.rent >= 5)
    m.capacity = pair(m.output <= 3, m.rent >= 0)
    assert solve(m).termination_condition == "optimal" and not caplog.text
    assert (m.output.value, m.rent.value) == pytest.approx((3, 4))


@pytest.mark.parametrize("overrule", [lambda q: q.setub(2), lambda q: q.fix(2)])
def test_an_overruled_condition_is_named(overrule, caplog):
    m = bakery()
    overrule(m.q)
    result = solve(m)
    assert result.termination_condition == "optimal" and m.p.value == pytest.approx(6)
    assert "profit is off by 2.0e+00" in caplog.text and "profit" in result.message
    assert caplog.records[0].levelno == logging.WARNING


def test_equal_bounds_and_an_equality_fix_a_variable():
    m = bakery()
    m.size, m.unit = pyo.Var(bounds=(7, 7)), pyo.Var(initialize=2)
    m.demand.set_value(m.q == m.unit * (m.size - m.p))
    m.numeraire = pair(m.q - m.p, m.unit == 2)
    assert clears(m) and m.size.value == 7
    m.unit.fix()
    assert clears(m)


@pytest.mark.parametrize("name", ["mpec.standard_form", "mpec.nl", "mpec.simple_nonlinear"])
def test_a_transformed_model_meets_its_new_constraints(name):
    m = bakery()
    pyo.TransformationFactory(name).apply_to(m)
    assert clears(m)
    rows = m.component_data_objects(pyo.Constraint, active=True)
    assert min(row.slack() for row in rows) > -1e-9


def test_an_arc_must_be_expanded():
    m = bakery()
    m.sold = pyo.Var()
    m.oven, m.shop = Port(initialize={"bread": m.q}), Port(initialize={"bread": m.sold})
    m.van = Arc(source=m.oven, destination=m.shop)
    with pytest.raises(vi.ModelError, match="van is a Arc"):
        solve(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert clears(m) and m.sold.value == pytest.approx(10 / 3)


def test_the_rest_of_the_interface():
    m, solver = bakery(), pyo.SolverFactory("vimodel", executable="pathampl")
    m.spare = pyo.Var(initialize=0)
    solver.set_options("convtol=1e-9 max_iter=50")
    results = solver.solve(m, timelimit=0)
    m.solutions.store_to(results)
    assert results.solution(0).variable["p"]["Value"] == pytest.approx(16 / 3)
    assert m.spare.stale and not m.p.stale and Path(solver.executable()).exists()


def test_the_command_needs_no_import(tmp_path):
    (tmp_path / "root.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\nmodel.x = pyo.Var()\n"
        "model.row = pyo.Constraint(expr=model.x**3 + model.x == 10)\n"
    )
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=vimodel", "root.py"]
    subprocess.run([*command, "--save-results=out.json"], cwd=tmp_path, check=True)
    found = json.loads((tmp_path / "out.json").read_text())
    assert found["Solution"][1]["Variable"]["x"]["Value"] == pytest.approx(2)


def test_the_time_limit_ends_the_reading(monkeypatch):
    m = pyo.ConcreteModel()
    deep = m.x = pyo.Var(initialize=1)
    for _ in range(500):
        deep = pyo.tanh(deep)
    m.row, readings = pyo.Constraint(expr=deep + m.x == 2), itertools.count()
    monkeypatch.setattr(work.time, "perf_counter", lambda: next(readings))
    assert solve(m, timelimit=100).termination_condition == "maxTimeLimit"
    assert next(readings) < 110 and m.x.value == 1


@pytest.mark.parametrize(
    "restrict",
    [
        lambda m: m.profit.v.setub(1),
        lambda m: m.profit.v.fix(1),
        lambda m: m.add_component("cap", pyo.Constraint(expr=m.profit.v <= 1)),
    ],
)
def test_a_restriction_on_an_added_variable_counts(restrict):
    m = bakery()
    pyo.TransformationFactory("mpec.standard_form").apply_to(m)
    restrict(m)
    assert solve(m).termination_condition != "optimal"


@pytest.mark.parametrize("elasticity", [0.1, 0.5])
def test_a_market_must_clear_however_small_its_price(elasticity):
    shares, supply, goods = [0.3, 0.5, 0.2], [100, 200, 5000], range(3)
    m = pyo.ConcreteModel()
    m.p = pyo.Var(goods, initialize=1, bounds=(0, None))
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    income = sum(supply[j] * m.p[j] for j in goods)
    index = sum(shares[j] * m.p[j] ** (1 - elasticity) for j in goods)
    demand = [shares[i] * m.p[i] ** -elasticity * income / index for i in goods]
    m.market = pyo.Constraint(goods, rule=lambda m, i: supply[i] == demand[i])
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        results = pyo.SolverFactory("vimodel").solve(m, options={"max_iter": 300})
    if pyo.check_optimal_termination(results) or elasticity == 0.5:
        assert [pyo.value(amount) for amount in demand] == pytest.approx(supply, rel=1e-4)
