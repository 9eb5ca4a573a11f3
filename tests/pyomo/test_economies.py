"""A general equilibrium after a large shock, in Pyomo and in CVXPY."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import vimodel as vi
import vimodel.pyomo

LABOUR, SPENT = np.array([0.7, 0.4, 0.2]), np.array([0.5, 0.3, 0.2])
HOURS, MACHINES = 600.0, 300.0
# With Cobb-Douglas tastes and firms, each factor earns a fixed share of income.
RENT_OVER_WAGE = (1 - LABOUR @ SPENT) / (LABOUR @ SPENT) * HOURS / MACHINES
MARKETS = "hours", "machines", "income"


def equations(wage, rent, income, p, y):
    markets = {
        "hours": HOURS - sum(LABOUR[i] * p[i] * y[i] for i in range(3)) / wage,
        "machines": MACHINES - sum((1 - LABOUR[i]) * p[i] * y[i] for i in range(3)) / rent,
        "income": income - wage * HOURS - rent * MACHINES,
    }
    costs = [wage ** LABOUR[i] * rent ** (1 - LABOUR[i]) - p[i] for i in range(3)]
    return markets, costs, [y[i] - SPENT[i] * income / p[i] for i in range(3)]


def economy():
    m = pyo.ConcreteModel()
    m.wage, m.rent = (pyo.Var(bounds=(0, None), initialize=1) for _ in range(2))
    m.income = pyo.Var(bounds=(0, None), initialize=900)
    m.p = pyo.Var(range(3), bounds=(0, None), initialize=1)
    m.y = pyo.Var(range(3), bounds=(0, None), initialize=dict(enumerate(900 * SPENT)))
    return m, *equations(m.wage, m.rent, m.income, m.p, m.y)


@pytest.mark.parametrize("wage", [0.1, 3, 100])
@pytest.mark.parametrize("spare", [*MARKETS, None])
def test_any_numeraire_takes_few_steps(wage, spare):
    m, markets, costs, sales = economy()
    m.wage.fix(wage)
    rows = [row for name, row in markets.items() if name != spare] + costs + sales
    m.rows = pyo.ConstraintList(rule=[row == 0 for row in rows])
    m.welfare = pyo.Objective(expr=m.income / m.p[0])
    results = pyo.SolverFactory("vimodel").solve(m)
    assert pyo.check_optimal_termination(results) and results.solver.iterations <= 12
    assert m.rent.value == pytest.approx(wage * RENT_OVER_WAGE)


def test_every_price_is_paired_and_an_equation_sets_their_level():
    m, markets, costs, sales = economy()
    pairs = [*zip((m.wage, m.rent, m.income), markets.values(), strict=True)]
    pairs += [*zip(m.y.values(), costs, strict=True), *zip(m.p.values(), sales, strict=True)]
    m.pairs = Complementarity(
        range(9), rule=lambda _, i: complements(pairs[i][0] >= 0, pairs[i][1] >= 0)
    )
    m.level = pyo.Constraint(expr=m.wage + m.rent == 10)
    assert pyo.check_optimal_termination(pyo.SolverFactory("vimodel").solve(m))
    assert m.wage.value == pytest.approx(10 / (1 + RENT_OVER_WAGE))


def test_the_same_shock_in_cvxpy():
    wage, rent = cp.Parameter(pos=True), cp.Variable(nonneg=True, value=1)
    income = cp.Variable(nonneg=True, value=900)
    p, y = (cp.Variable(3, nonneg=True, value=start) for start in (np.ones(3), 900 * SPENT))
    markets, costs, sales = equations(wage, rent, income, p, y)
    rows = {rent: markets["machines"], income: markets["income"]}
    problem = vi.Problem(rows | {y: cp.hstack(costs), p: cp.hstack(sales)})
    for wage.value in (100.0, 0.1):
        assert problem.solve().subproblem_solves <= 12
        assert rent.value == pytest.approx(wage.value * RENT_OVER_WAGE)


def test_a_variable_that_ends_at_its_bound_releases_no_equation():
    m, markets, costs, sales = economy()
    m.leak, m.basket = pyo.Var(bounds=(0, None)), pyo.Var(initialize=1)
    rows = [markets["hours"] - m.leak, markets["machines"], markets["income"], *costs, *sales]
    rows += [m.basket - m.p[0] - m.p[1], m.basket - 20]
    m.rows = pyo.ConstraintList(rule=[row == 0 for row in rows])
    assert pyo.check_optimal_termination(pyo.SolverFactory("vimodel").solve(m))
    assert m.basket.value == pytest.approx(20, rel=1e-12) and 0 <= m.leak.value < 1e-9
