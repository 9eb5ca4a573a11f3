"""Published MPECs, solved by vimodel and by Scholtes's relaxation with Ipopt."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo

import vimodel.pyomo  # noqa: F401
from harness import Entry, Outcome, print_table, race

from . import applications, scholtes, statements
from .parts import Statement, pairs

PROBLEMS: dict[str, Callable[[], Statement]] = {
    name: function
    for module in (statements, applications)
    for name, function in vars(module).items()
    if getattr(function, "__module__", "") == module.__name__ and not name.startswith("_")
}
TOLERANCE, PEER_TOLERANCE = 1e-6, 1e-4
HEADING = ["problem", "published", "vimodel", "reached", "seconds"]
HEADING += ["Scholtes", "reached", "seconds", "ratio"]


def _value(expression: Any) -> float:
    """The value, or NaN where there is no real one."""
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def breach(model: pyo.ConcreteModel) -> float:
    """The worst violation of a bound, a constraint or a complementarity condition."""
    bounded = [(x, x) for x in model.component_data_objects(pyo.Var)]
    bounded += [(row, row.body) for row in model.component_data_objects(pyo.Constraint, True)]
    breaches = [0.0]
    for item, body in bounded:
        value = _value(body)
        breaches.append(0.0 if item.lb is None else item.lb - value)
        breaches.append(0.0 if item.ub is None else value - item.ub)
    for sides in pairs(model):
        left, right = map(_value, sides)
        breaches += [-left, -right, min(left, right)]
    return math.inf if any(map(math.isnan, breaches)) else max(breaches)


def is_reached(model: pyo.ConcreteModel, published: float, tolerance: float = TOLERANCE) -> bool:
    """Whether the loaded values are feasible, and about as good as the published or better."""
    shortfall = int(model.objective.sense) * (_value(model.objective) - published)
    return shortfall <= 4e-4 * abs(published) + 1e-6 and breach(model) <= tolerance


def _by_vimodel(model: pyo.ConcreteModel) -> str:
    return pyo.SolverFactory("vimodel").solve(model, timelimit=30).solver.message


def _run(name: str, solve: Callable[[pyo.ConcreteModel], str], tolerance: float) -> Outcome:
    """The objective, and whether it is reached. Stating and judging the model are not timed."""
    model, published = PROBLEMS[name]()
    started = time.perf_counter()
    remark = solve(model)
    seconds = time.perf_counter() - started
    answer = _value(model.objective), is_reached(model, published, tolerance)
    return Outcome(answer, remark, seconds)


def _cells(entry: Entry) -> list[str]:
    if entry.outcome is None:
        return ["skipped", "", ""]
    value, reached = entry.outcome.answer
    return [f"{value:.6g}", "yes" if reached else "no", f"{entry.median:.3g}"]


def _totals(entries: list[Entry]) -> list[str]:
    if any(entry.outcome is None for entry in entries):
        return ["skipped", "", ""]
    reached = sum(entry.outcome.answer[1] for entry in entries)
    return ["", f"{reached} of {len(entries)}", f"{sum(entry.median for entry in entries):.3g}"]


def _ratio(ours: list[Entry], peers: list[Entry]) -> str:
    """Our time over the peer's."""
    if any(entry.outcome is None for entry in ours + peers):
        return ""
    return f"{sum(entry.median for entry in ours) / sum(entry.median for entry in peers):.2f}"


def table(repeats: int) -> None:
    """Each problem from its published start, and the totals."""
    ours, peers, rows = [], [], []
    for name, statement in PROBLEMS.items():
        ours.append(own := Entry("vimodel", partial(_run, name, _by_vimodel, TOLERANCE)))
        peers.append(peer := Entry("Scholtes", partial(_run, name, scholtes.solve, PEER_TOLERANCE)))
        race([own, peer], repeats)
        published = f"{statement()[1]:.6g}"
        rows.append([name, published, *_cells(own), *_cells(peer), _ratio([own], [peer])])
    rows.append(["total", "", *_totals(ours), *_totals(peers), _ratio(ours, peers)])
    print_table("Mathematical programs with equilibrium constraints", HEADING, rows)
    if peers[0].skipped:
        print(f"\nSkipped Scholtes's relaxation: {peers[0].skipped}")
