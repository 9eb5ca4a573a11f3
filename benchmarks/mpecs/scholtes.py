"""The peer: Scholtes's relaxation (2001), solved by Ipopt through CasADi."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr

from .parts import pairs

RELAXATIONS = [10.0**-k for k in range(9)]
COMPLEMENTARY = 1e-6
OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # By default Ipopt widens every inequality by 1e-8, which would double the last relaxation.
    "ipopt.bound_relax_factor": 0,
}
OPERATIONS = (
    (expr.SumExpression, operator.add),
    (expr.ProductExpression, operator.mul),
    (expr.DivisionExpression, operator.truediv),
    (expr.PowExpression, operator.pow),
)


def _convert(node: Any, known: dict[int, tuple[Any, Any]]) -> Any:
    """A Pyomo expression in CasADi. ``known`` holds each node, so that its id is not reused."""
    if id(node) in known:
        return known[id(node)][1]
    if not pyo.is_potentially_variable(node):
        return pyo.value(node)
    args = [_convert(arg, known) for arg in node.args]
    if isinstance(node, expr.NegationExpression):
        result = -args[0]
    elif isinstance(node, expr.UnaryFunctionExpression):
        result = getattr(args[0], node.getname())()
    else:
        result = reduce(next(how for kind, how in OPERATIONS if isinstance(node, kind)), args)
    known[id(node)] = node, result
    return result


def _limits(items: list[Any]) -> tuple[list[float], list[float]]:
    """The lower and upper limits of variables or constraints."""
    lower = [-np.inf if item.lb is None else item.lb for item in items]
    return lower, [np.inf if item.ub is None else item.ub for item in items]


def solve(model: pyo.ConcreteModel) -> str:
    """Load the answer into the model, and return Ipopt's last status."""
    import casadi

    unknowns = list(model.component_data_objects(pyo.Var))
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    x, t = casadi.SX.sym("x", len(unknowns)), casadi.SX.sym("t")
    known = {id(unknown): (unknown, x[k]) for k, unknown in enumerate(unknowns)}
    rows = [_convert(constraint.body, known) for constraint in constraints]
    (lbx, ubx), (lbg, ubg) = _limits(unknowns), _limits(constraints)
    misfits = []
    for sides in pairs(model):
        left, right = (_convert(side, known) for side in sides)
        # A side that is a nonnegative variable needs no row of its own.
        signs = [
            converted
            for side, converted in zip(sides, (left, right), strict=True)
            if not (side.is_variable_type() and side.lb == 0)
        ]
        for row in (*signs, t - left * right):
            rows.append(row)
            lbg.append(0)
            ubg.append(np.inf)
        misfits.append(casadi.fabs(casadi.fmin(left, right)))
    cost = int(model.objective.sense) * _convert(model.objective.expr, known)
    program = {"x": x, "p": t, "f": cost, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("relaxed", "ipopt", program, OPTIONS)
    misfit = casadi.Function("misfit", [x], [casadi.mmax(casadi.vertcat(*misfits))])
    point = casadi.DM([unknown.value for unknown in unknowns])
    for relaxation in RELAXATIONS:
        point = solver(x0=point, p=relaxation, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)["x"]
        if float(misfit(point)) <= COMPLEMENTARY:
            break
    for unknown, value in zip(unknowns, point.nonzeros(), strict=True):
        unknown.set_value(value, skip_validation=True)
    return solver.stats()["return_status"]
