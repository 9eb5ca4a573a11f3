"""Pyomo's abs, max, min and Expr_if."""

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.mpec import Complementarity, complements

import vimodel.pyomo


def root(function, start=1.0):
    """The results of solving function(x) = 0, and x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start)
    m.rule = pyo.Constraint(expr=function(m.x) == 0)
    return pyo.SolverFactory("vimodel").solve(m), m.x.value


def tax(y):
    upper = pyo.Expr_if(y < 50e3, 0.2 * (y - 10e3), 8e3 + 0.45 * (y - 50e3))
    return pyo.Expr_if(y <= 10e3, 0, upper)


@pytest.mark.parametrize("start", [0.0, 1.0, 1e5])
@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: 3 * x + abs(x - 2) - 4, 1),
        (lambda x: 3 * x + abs(x - 2) - 6, 2),
        (lambda x: x * abs(x) + 16, -4),
        (lambda x: MaxExpression((x, 2 * x - 3, 5 * x - 30)) - 20, 10),
        (lambda x: 7 - MinExpression((2 * x, x + 3, 100)), 4),
        (lambda x: x - tax(x) - 5e3, 5e3),
        (lambda x: x - tax(x) - 26e3, 30e3),
        (lambda x: x - tax(x) - 42e3, 50e3),
        (lambda x: x - tax(x) - 53e3, 70e3),
        (lambda x: pyo.Expr_if(x >= 1, pyo.log(x), x - 1) + 4, -3),
        (lambda x: pyo.Expr_if(x >= 3, x + 5, x) - 10, 5),
        (lambda x: pyo.Expr_if(x >= 3, x - 2, x) - 4, 6),
        (lambda x: pyo.Expr_if(x > 3, x + 5, x) - 2, 2),
        (lambda x: x + pyo.Expr_if(pyo.inequality(2, x, 4), 0.5, 0) - 3.5, 3),
    ],
)
def test_roots(function, expected, start):
    results, x = root(function, start)
    assert pyo.check_optimal_termination(results) and x == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "function", [lambda x: pyo.Expr_if(x >= 3, x + 5, x) - 4, lambda x: pyo.Expr_if(x >= 3, 1, -1)]
)
def test_a_jump_over_the_answer_is_named(function):
    results, _ = root(function)
    assert not pyo.check_optimal_termination(results)
    assert "In rule, Expr_if jumps by" in results.solver.message


def test_a_branch_on_a_parameter_is_folded_at_each_solve():
    m = pyo.ConcreteModel()
    m.x, m.mode = pyo.Var(initialize=1), pyo.Param(mutable=True, initialize=0)
    m.rule = pyo.Constraint(expr=pyo.Expr_if(m.mode >= 1, 2 * m.x, m.x + 1 / (m.mode - 1)) == 6)
    for m.mode.value, expected in ((0, 7), (1, 3)):
        pyo.SolverFactory("vimodel").solve(m)
        assert m.x.value == pytest.approx(expected)


def test_a_kink_in_a_pair_is_checked_as_written():
    m = pyo.ConcreteModel()
    m.p = pyo.Var([1, 2], initialize=0)

    def clears(m, i):
        return complements(
            m.p[i] >= 0, 10 * MaxExpression((m.p[i] - 20, 0)) >= 40 * i**2 - 4 * m.p[i]
        )

    m.market = Complementarity([1, 2], rule=clears)
    report = vimodel.pyomo.check(m)
    assert report.monotone is True and sorted(report.findings[0].names) == [
        "market[1]",
        "market[2]",
    ]
    pyo.SolverFactory("vimodel").solve(m)
    assert [m.p[1].value, m.p[2].value] == pytest.approx([10, 180 / 7])
    assert vimodel.pyomo.check(m).findings == []
