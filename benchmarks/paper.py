"""The table and the figure of the HIPNEX paper."""

from functools import partial
from pathlib import Path

import numpy as np

import vimodel as vi
from harness import Entry, Outcome, print_table, race
from problems import Cubic

RESULTS = Path(__file__).with_name("results")
COLUMNS = [
    "method",
    "seconds",
    "iterations",
    "residual",
    "linear solves",
    "F",
    "J",
    "inner iterations",
]


def table(n: int, repeats: int) -> None:
    problem = Cubic(n)
    hipnex, npe = vi.methods.Hipnex(Cubic.lipschitz, False), vi.methods.NPE(Cubic.lipschitz)

    def run(method: object, solver: str) -> Outcome:
        jac = problem.jacobian if solver == "lu" else problem.products
        options = {"method": method, "backend": vi.backends.Linear(solver), "tol": 1e-6}
        return Outcome(vi.solve(problem.operator, problem.start, jac=jac, **options))

    entries = [
        Entry("HIPNEX (iterative)", partial(run, hipnex, "minres")),
        Entry("NPE (iterative)", partial(run, npe, "minres")),
        Entry("HIPNEX (exact)", partial(run, hipnex, "lu")),
        Entry("NPE (exact)", partial(run, npe, "lu")),
        Entry("GO-2", partial(run, "go2", "lu")),
    ]
    race(entries, repeats)
    results = {entry.name: entry.outcome.answer for entry in entries}
    rows = []
    for entry, result in zip(entries, results.values(), strict=True):
        stats, solves = result.stats, result.subproblem_solves
        searches = sum(row.kind == "search" for row in result.history)
        residual = np.linalg.norm(problem.operator(result.x))
        counts = (
            stats.operator_evaluations,
            stats.jacobian_evaluations,
            stats.inner_iterations or "",
        )
        rows.append(
            [
                entry.name,
                f"{entry.median:.3g}",
                solves - searches,
                f"{residual:.2e}",
                solves,
                *counts,
            ]
        )
    print_table(f"The paper's table, n = {n}", COLUMNS, rows)
    try:
        figure = vi.plot.compare(results, against="seconds").figure
    except ImportError as error:
        print(f"\nThe figure is skipped: {error}")
        return
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"paper-{n}.png", dpi=110)
