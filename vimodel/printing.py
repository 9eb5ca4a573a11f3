"""The table that a verbose run prints."""

import math

from .result import Iteration, Result


def print_iteration(row: Iteration) -> None:
    """One line of the verbose table, under its heading if it is the first."""
    if row.kind == "start":
        print(f"{'iter':>5} {'residual':>10} {'gap':>10} {'lambda':>10}  {'step':<8} {'time':>8}")
    step_size = "" if math.isnan(row.step_size) else f"{row.step_size:.2e}"
    print(
        f"{row.iteration:5d} {row.residual:10.2e} {row.gap:10.2e} {step_size:>10}  "
        f"{row.kind:<8} {row.seconds:7.2f}s",
        flush=True,
    )


def print_summary(result: Result) -> None:
    """The last lines of a verbose run."""
    stats = result.stats
    print(f"Status: {result.status}. {result.message}")
    print(
        f"{result.subproblem_solves} subproblem solves, {stats.factorisations} factorisations, "
        f"{stats.operator_evaluations} evaluations, {stats.total_seconds:.3f} s"
    )
