"""Whether the cvxpy backend should hold a changing Jacobian in a parameter or compile again."""

from functools import partial
from unittest.mock import patch

import numpy as np

import vimodel as vi
from harness import Entry, Outcome, print_table, race
from problems import dense_lcp
from vimodel_backends import gap_program


def solve(size: int, largest_parameter: int) -> Outcome:
    M, q, _ = dense_lcp(size)
    with patch.object(gap_program, "LARGEST_PARAMETER", largest_parameter):
        result = vi.solve(
            lambda x: M @ x + x**3 + q,
            np.zeros(size),
            vi.sets.Orthant(),
            lambda x: M + np.diag(3 * x * x),
            backend="cvxpy",
        )
    return Outcome(result.subproblem_solves)


def table(repeats: int) -> None:
    rows = []
    for size in (10, 30, 60, 120, 240):
        entries = [Entry("", partial(solve, size, limit)) for limit in (size, 0)]
        race(entries, repeats)
        rows.append([size, *(f"{entry.median / entry.outcome.answer:.3g}" for entry in entries)])
    heading = ["unknowns", "Jacobian as a parameter", "compiled each time"]
    print_table("The cvxpy backend, seconds per subproblem", heading, rows)
