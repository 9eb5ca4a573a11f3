"""The first ``backward()`` after a cold solve, beside that solve."""

import statistics
import time

import cvxpy as cp
import numpy as np

import problems
import tntp
import vimodel as vi
from harness import print_table
from peers import require_data


def tolls() -> tuple[vi.Problem, cp.Parameter]:
    network = tntp.read_network(require_data("tntp") / "SiouxFalls_net.tntp")
    toll = cp.Parameter(network.tail.size, value=np.zeros(network.tail.size))
    problem, flow, totals = tntp.assignment(network, toll)
    flow.gradient = totals.T @ network.free_time
    return problem, toll


def obstacle() -> tuple[vi.Problem, cp.Parameter]:
    M, q, lower = problems.obstacle(256)
    u, height = cp.Variable(q.size), cp.Parameter(q.size, value=lower)
    return vi.Problem({u: M @ u + q}, [u >= height]), height


def table(repeats: int) -> None:
    """Building the model is not counted in the solve."""
    rows = []
    for name, make in (("obstacle", obstacle), ("Sioux Falls", tolls)):
        times = []
        for _ in range(repeats):
            (problem, parameter), started = make(), time.perf_counter()
            problem.solve()
            solved = time.perf_counter()
            problem.backward()
            times.append((solved - started, time.perf_counter() - solved))
        solve, backward = (statistics.median(column) for column in zip(*times, strict=True))
        rows.append(
            [name, parameter.size, f"{solve:.3g}", f"{backward:.3g}", f"{backward / solve:.2f}"]
        )
    print_table("Derivatives", ["problem", "parameters", "solve", "backward", "ratio"], rows)
