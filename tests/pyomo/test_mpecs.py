"""Objectives above complementarity conditions, against their published optima."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import mpecs
import vimodel as vi

NAMES = ["bard2", "desilva", "ex9_1_1", "gnash11", "kth3", "outrata34", "qpec2", "scholtes4"]


def solve(model, **options):
    return pyo.SolverFactory("vimodel").solve(model, **options).solver


@pytest.mark.parametrize("name", NAMES)
def test_a_published_optimum_is_reached_with_exact_complementarity(name):
    model, published = mpecs.PROBLEMS[name]()
    solver = solve(model)
    assert solver.termination_condition == "optimal" and "local optimum" in solver.message
    assert mpecs.is_reached(model, published, tolerance=1e-10)


def test_a_cost_with_no_minimum_is_not_optimal_but_its_point_is_feasible():
    model, published = mpecs.PROBLEMS["dempe"]()
    assert solve(model, options={"max_iter": 700}).termination_condition != "optimal"
    assert mpecs.is_reached(model, published, tolerance=1e-10)


def clipped():
    """y is x clipped to [0, 2], and the best x is 3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var()
    m.reply = Complementarity(expr=complements(pyo.inequality(0, m.y, 2), m.y - m.x))
    m.goal = pyo.Objective(expr=m.y - (m.x - 3) ** 2, sense=pyo.maximize)
    return m


def test_a_range_is_paired_with_an_expression():
    assert solve(m := clipped()).termination_condition == "optimal"
    assert [m.x.value, m.y.value] == pytest.approx([3, 2])


def test_constraints_that_no_branch_meets_are_infeasible():
    m = clipped()
    m.limit = pyo.Constraint(expr=m.y >= m.x + 6)
    assert solve(m).termination_condition == "infeasible"


def test_two_objectives_are_refused():
    m = clipped()
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(vi.ModelError, match="goal, other"):
        solve(m)
