import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, ComplementarityList, complements

import vimodel as vi
import vimodel.pyomo
from vimodel.pyomo.system import System

M = np.array([[3.0, 1, -1], [-1, 2, 0.5], [1, -0.5, 2]])
Q = np.array([2.0, -9, -1])


def solve(model, **keywords):
    results = pyo.SolverFactory("vimodel").solve(model, **keywords)
    return results.solver.termination_condition, results


def values(variable):
    return np.array([item.value for item in variable.values()])


def three(rule, **declared):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), **declared)

    def F(i):
        return sum(M[i, j] * x[j] for j in range(3)) + Q[i] + 0.1 * x[i] ** 3

    model.pair = Complementarity(range(3), rule=lambda _, i: complements(*rule(x[i], F(i))))
    return model


def twin(lower=-np.inf, upper=np.inf):
    x = cp.Variable(3, bounds=[lower, upper])
    return vi.Problem({x: M @ x + Q + 0.1 * x**3}).solve().x


FORMS = {
    "lower": (lambda x, F: (x >= 0.2, F >= 0), {}, (0.2, np.inf)),
    "lower, negated": (lambda x, F: (x >= 0.2, -F <= 0), {}, (0.2, np.inf)),
    "upper": (lambda x, F: (x <= 1, F <= 0), {}, (-np.inf, 1)),
    "upper, negated": (lambda x, F: (x <= 1, -F >= 0), {}, (-np.inf, 1)),
    "two expressions": (lambda x, F: (x >= 0, F + x**2 >= x**2), {}, (0, np.inf)),
    "range": (lambda x, F: (pyo.inequality(0, x, 2), F), {}, (0, 2)),
    "affine range": (lambda x, F: (pyo.inequality(-3, 1 - 2 * x, 1), -F), {}, (0, 2)),
    "general range": (lambda x, F: (pyo.inequality(1, pyo.exp(x), np.exp(2)), F), {}, (0, 2)),
    "general": (lambda x, F: (pyo.sinh(x) >= 0, F >= 0), {}, (0, np.inf)),
    "equation": (lambda x, F: (x, F == 0), {}, ()),
    "turned equation": (lambda x, F: (x, 1 - F == 1), {"bounds": (-9, 9)}, ()),
    "declared bound": (lambda x, F: (x, F >= 0), {"bounds": (0.2, None)}, (0.2, np.inf)),
    "declared box": (lambda x, F: (x, F), {"bounds": (0, 2)}, (0, 2)),
    "both": (lambda x, F: (x >= 0, F >= 0), {"bounds": (-1, 2)}, (0, 2)),
}


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_agrees_with_its_twin(form, swapped):
    rule, declared, bounds = FORMS[form]
    model = three(lambda x, F: rule(x, F)[:: -1 if swapped else 1], **declared)
    assert solve(model)[0] == "optimal"
    assert values(model.x) == pytest.approx(twin(*bounds), abs=1e-7)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1), (-1, -1, -1)])
def test_plain_equations_are_matched_and_oriented(order, signs):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), bounds=(-5, 5), initialize=-5)
    model.rows = pyo.ConstraintList()
    for i in order:
        model.rows.add(
            signs[i] * (sum(M[i, j] * x[j] for j in range(3)) + 0.1 * x[i] ** 3) == -signs[i] * Q[i]
        )
    assert solve(model, options={"backend": "tseng"})[0] == "optimal"
    assert values(x) == pytest.approx(twin(), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_constraint_is_matched_with_its_multiplier(sign):
    model = pyo.ConcreteModel()
    model.x, model.price = pyo.Var(range(3)), pyo.Var(range(2))
    x, price, A = model.x, model.price, np.array([[1.0, 1, 1], [1, -2, 0]])
    model.pairs = ComplementarityList()
    for i in range(3):
        pull = A[0, i] * price[0] + A[1, i] * price[1]
        model.pairs.add(
            complements(x[i] >= 0, sum(M[i, j] * x[j] for j in range(3)) + Q[i] + pull >= 0)
        )
    model.second = pyo.Constraint(expr=sign * (x[0] - 2 * x[1]) == -sign)
    model.first = pyo.Constraint(expr=-sign * sum(x.values()) == -3 * sign)
    y = cp.Variable(3, nonneg=True)
    rows = A @ y == [3, -1]
    vi.Problem({y: M @ y + Q}, [rows]).solve()
    assert solve(model, options={"backend": "clarabel"})[0] == "optimal"  # needs it monotone
    assert values(x) == pytest.approx(y.value, abs=1e-6)
    assert values(price) == pytest.approx(rows.dual_value, abs=1e-6)


def test_an_equation_that_a_bound_prevents_is_not_optimal():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.balance = pyo.Constraint(expr=model.x == 2)
    condition, results = solve(model)
    assert condition != "optimal" and "balance" in results.solver.message


@pytest.mark.parametrize("form", ["lower", "range", "affine range", "equation", "declared bound"])
def test_the_condition_of_a_fixed_variable_drops_out(form):
    rule, declared, bounds = FORMS[form]
    model = three(rule, **declared)
    model.x[1].fix(0.5)
    lower, upper = (np.full(3, float(side)) for side in bounds or (-np.inf, np.inf))
    lower[1] = upper[1] = 0.5
    assert solve(model)[0] == "optimal"
    assert values(model.x) == pytest.approx(twin(lower, upper), abs=1e-7)


def test_two_variables_may_complement_each_other():
    model = pyo.ConcreteModel()
    model.x, model.w = pyo.Var(range(3)), pyo.Var(range(3))
    x, w = model.x, model.w
    model.pair = Complementarity(range(3), rule=lambda _, i: complements(w[i] >= 0, x[i] >= 0))
    model.define = pyo.Constraint(
        range(3),
        rule=lambda _, i: w[i] == sum(M[i, j] * x[j] for j in range(3)) + Q[i] + 0.1 * x[i] ** 3,
    )
    assert solve(model)[0] == "optimal"
    assert values(x) == pytest.approx(twin(0), abs=1e-7)


def market(firms):
    model = pyo.ConcreteModel()
    model.demand = pyo.Param(mutable=True, initialize=100)
    model.firm = pyo.Block(range(firms))
    for block in model.firm.values():
        block.q = pyo.Var()
    model.price = pyo.Expression(expr=model.demand - sum(b.q for b in model.firm.values()))
    for block in model.firm.values():
        block.best = Complementarity(expr=complements(block.q >= 0, 10 + block.q >= model.price))
    return model


def test_blocks_parameters_and_a_shared_expression():
    model = market(400)
    for demand in (100, 411):
        model.demand = demand
        assert solve(model)[0] == "optimal"
        assert model.firm[7].q.value == pytest.approx((demand - 10) / 401)
    jacobian = System(model, np.inf).model().operator.jacobian(np.zeros(400), None)
    assert jacobian.base.nnz + jacobian.left.nnz + jacobian.right.nnz < 5 * 400
    model.firm[0].best.deactivate()
    model.firm[0].q.fix(1)
    assert solve(model)[0] == "optimal" and model.firm[7].q.value == pytest.approx(1)


NAMES = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"]
NAMES += ["sinh", "cosh", "tanh", "asinh", "atanh"]
FUNCTIONS = [getattr(pyo, name) for name in NAMES]
FUNCTIONS += [
    lambda u: pyo.acosh(1 + u),
    lambda u: u**u,
    lambda u: 2**u / (1 + u),
    lambda u: -(u**1),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_jacobians_agree_with_pyomos_own(function):
    model = pyo.ConcreteModel()
    model.x, model.t = pyo.Var(range(2), initialize={0: 0.3, 1: 0.8}), pyo.Var(initialize=-2)
    model.t.fix()
    x = model.x
    rows = [function(x[0] * x[1]) * abs(model.t), x[0] + (1 - model.t) * function(x[1] / 2)]
    model.pair = Complementarity(range(2), rule=lambda _, i: complements(x[i] >= 0, rows[i] >= 0))
    flat = System(model, np.inf).model()
    assert flat.operator.value(flat.start) == pytest.approx([pyo.value(row) for row in rows])
    jacobian = flat.operator.jacobian(flat.start, None)
    for j in range(2):
        x[j].value += 1e-7
        slopes = (
            np.array([pyo.value(row) for row in rows]) - flat.operator.value(flat.start)
        ) / 1e-7
        x[j].value -= 1e-7
        assert jacobian[:, j] == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def test_keywords_results_and_an_unchanged_model(capsys):
    model = three(FORMS["lower"][0], initialize=1)
    before = [str(item) for item in model.component_objects(descend_into=True)]
    condition, results = solve(model, load_solutions=False, tee=True, options={"backend": "tseng"})
    assert "Backend: tseng" in capsys.readouterr().out
    assert pyo.check_optimal_termination(results) and (values(model.x) == 1).all()
    model.solutions.load_from(results)
    assert values(model.x) == pytest.approx(twin(0.2), abs=1e-6)
    assert before == [str(item) for item in model.component_objects(descend_into=True)]
    assert model.x[0].bounds == (None, None) and model.pair.active
    assert solve(three(FORMS["lower"][0]), options={"time_limit": 0})[0] == "maxTimeLimit"
    with pyo.SolverFactory("vimodel") as solver:
        solver.options["max_iter"] = 1
        assert (
            solver.solve(three(FORMS["lower"][0])).solver.termination_condition == "maxIterations"
        )


def test_no_solution_is_infeasible_and_names_the_variable():
    model = pyo.ConcreteModel()
    model.output, model.cost = pyo.Var(), pyo.Param(mutable=True, initialize=-1)
    model.profit = Complementarity(expr=complements(model.output >= 0, model.cost >= 0))
    condition, results = solve(model)
    assert condition == "infeasible" and "output" in results.solver.message


REFUSED = {
    r"not square.*2 variables \(y\[.\], y": lambda m: pyo.Constraint(expr=m.y[0] == m.y[1]),
    "count is integer": lambda m: pyo.Constraint(expr=m.count == m.x[0]),
    "bad uses floor": lambda m: pyo.Constraint(expr=pyo.floor(m.y[0]) == 1),
    "In bad, unset has no value": lambda m: pyo.Constraint(expr=m.y[0] * m.unset == 1),
    "bad has too many bounds": lambda m: Complementarity(
        expr=complements(pyo.inequality(0, m.y[0], 1), m.y[0] + m.x[0] >= 0)
    ),
    "bad is a SOSConstraint": lambda m: pyo.SOSConstraint(var=m.x, sos=1),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_refused_is_named(words):
    model = three(FORMS["lower"][0], initialize=1)
    model.y, model.count = pyo.Var(range(2)), pyo.Var(domain=pyo.Integers)
    model.unset = pyo.Param(mutable=True)
    model.bad = REFUSED[words](model)
    with pytest.raises(vi.ModelError, match=words):
        solve(model)
    assert (values(model.x) == 1).all()


def test_each_front_end_loads_only_its_own_language():
    code = """
import sys, vimodel
assert not {"pyomo", "cvxpy"} & set(sys.modules)
import vimodel.pyomo, pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(0, None))
model.row = pyo.Constraint(expr=model.x**2 == 4)
pyo.SolverFactory("vimodel").solve(model)
assert abs(model.x.value - 2) < 1e-8 and "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
