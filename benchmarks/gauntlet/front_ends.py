"""Handing a case to vimodel. With a ``nudge``, a nearby problem is solved first, as a start."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import vimodel as vi

from .case import Case

Answer = tuple[str, np.ndarray, np.ndarray]
GAMES = ("given", "nlp")


@dataclass
class Counts:
    """The work of a trial, with that of its warm start. Pyomo reports no factorisations."""

    solves: int = 0
    factorisations: int = 0

    def add(self, result: vi.Result) -> None:
        self.solves += result.subproblem_solves
        self.factorisations += result.stats.factorisations


def _stored(matrix: np.ndarray) -> object:
    return sp.csr_array(matrix) if len(matrix) > 30 else matrix


def _numpy(
    case: Case, nudge: np.ndarray | None, form: str, counts: Counts, **options: object
) -> Answer:
    if nudge is not None:
        nearby = _numpy(replace(case, q=case.q + nudge), None, form, counts, **options)
        case = replace(case, start=nearby[1]) if nearby[0] == "solved" else case
    M, rows = _stored(case.M), (~case.equal, case.equal)
    parts = [part[kind] if kind.any() else None for kind in rows for part in (case.A, case.b)]
    over = vi.sets.Polyhedron(*parts, lower=case.lower, upper=case.upper)

    def F(x: np.ndarray) -> np.ndarray:
        return M @ x + case.q + case.cubic * (x - case.bend) ** 3

    operator = vi.Operator(F, None if form == "function" else lambda x: _stored(case.jacobian(x)))
    if form == "matrix" and not case.cubic.any():
        operator = vi.Affine(M, case.q)
    result = vi.solve(operator, case.start, over, **options)
    counts.add(result)
    return result.status, result.x, result.error()


def _cvxpy(
    case: Case, nudge: np.ndarray | None, form: str, counts: Counts, **options: object
) -> Answer:
    """The forms "given" and "nlp" are games with the same answers, whose rows move or bend."""
    x, q = cp.Variable(case.x.size, value=case.start), cp.Parameter(case.x.size, value=case.q)
    F = _stored(case.M) @ x + q
    if case.cubic.any():
        F += cp.multiply(case.cubic, vi.power(x - case.bend, 3))
    low, high = np.isfinite(case.lower), np.isfinite(case.upper)
    rows = case.A @ x - case.b if case.b.size else None
    if case.b.size and form == "given":
        rows = (rows + vi.given(rows)) / 2
    if case.b.size and form == "nlp":
        rows = rows * (2 + cp.nlp.tanh(x[0] / case.scale[0]))
    constraints = [x[low] >= case.lower[low]] if low.any() else []
    constraints += [x[high] <= case.upper[high]] if high.any() else []
    constraints += [rows[case.equal] == 0] if case.equal.any() else []
    constraints += [rows[~case.equal] <= 0] if not case.equal.all() else []
    if (inside := case.reach > 0).any():
        constraints.append(cp.norm(cp.multiply(case.reach, x - case.centre)[inside]) <= 1)
    if form == "cvxpy":
        problem = vi.Problem({x: F}, constraints)
    else:
        problem = vi.Game([vi.Player(x, vi.given(F) @ x, constraints)], nlp=form == "nlp")
    if nudge is not None:
        q.value = case.q + nudge
        nearby = problem.solve(**options)
        counts.add(nearby)
        if not nearby.success:
            x.value = case.start
        q.value = case.q
    result = problem.solve(**options)
    counts.add(result)
    return result.status, result.x, result.error(x)


def _pyomo(case: Case, counts: Counts, **options: object) -> Answer:
    """Pyomo's results have no estimate of the error, and word the statuses in their own way."""
    import pyomo.environ as pyo
    from pyomo.mpec import Complementarity, complements

    import vimodel.pyomo  # noqa: F401

    def condition(m: object, i: int) -> object:
        F = sum(float(case.M[i, j]) * m.x[j] for j in np.flatnonzero(case.M[i]).tolist())
        F += float(case.q[i]) + float(case.cubic[i]) * (m.x[i] - float(case.bend[i])) ** 3
        sides = [
            float(side) if np.isfinite(side) else None for side in (case.lower[i], case.upper[i])
        ]
        return complements((sides[0], m.x[i], sides[1]), F)

    model, entries = pyo.ConcreteModel(), range(case.x.size)
    model.x = pyo.Var(entries, initialize=dict(enumerate(case.start.tolist())))
    model.conditions = Complementarity(entries, rule=condition)
    results = pyo.SolverFactory("vimodel").solve(model, options=options)
    counts.solves += results.solver.iterations
    ending = str(results.solver.termination_condition)
    names = {"optimal": "solved", "unbounded": "no_solution", "infeasible": "no_solution"}
    x = np.array([model.x[i].value for i in entries], float)
    return names.get(ending, ending), x, np.full(x.size, np.nan)


def able(case: Case) -> list[str]:
    """The front ends in which a case can be written."""
    if case.reach.any():
        return ["cvxpy"]
    small = case.x.size <= 30
    plain = small and not case.b.size and (case.lower < case.upper).all()
    return ["matrix", "jacobian", "cvxpy"] + ["function"] * small + ["pyomo"] * bool(plain)


def solve(
    case: Case, front_end: str, nudge: np.ndarray | None, counts: Counts, **options: object
) -> Answer:
    """The status, the point and its estimated error. The work is added to ``counts``."""
    if front_end == "pyomo":
        return _pyomo(case, counts, **options)
    if front_end in ("cvxpy", *GAMES):
        return _cvxpy(case, nudge, front_end, counts, **options)
    return _numpy(case, nudge, front_end, counts, **options)
