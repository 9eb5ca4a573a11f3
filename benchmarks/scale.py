"""Large problems: time and memory, beside those of one sparse factorisation.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import splu

import problems
import tntp
import vimodel as vi
from harness import Skipped, print_table
from peers import require_data

# The side, the dimensions, and whether an LU fits in memory.
GRIDS = ((316, 2, True), (1000, 2, True), (40, 3, True), (100, 3, False))
STATUS = Path("/proc/self/status")


def with_peak_memory(function: Callable, *arguments: object) -> tuple:
    """A function's results, and the most memory that this process has held, in GiB.

    ``getrusage`` will not do: a child process inherits its parent's figure.
    """
    results = function(*arguments)
    return *results, int(
        re.search(r"VmHWM:\s*(\d+)", STATUS.read_text(encoding="utf-8"))[1]
    ) / 2**20


def apart(function: Callable, *arguments: object) -> tuple:
    if not STATUS.exists():
        raise Skipped("peak memory is read from Linux's /proc")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_peak_memory, function, *arguments).result()


def solved(side: int, dimensions: int) -> tuple[float, str]:
    M, q, lower = problems.obstacle(side, dimensions)
    started, u = time.perf_counter(), cp.Variable(q.size)
    result = vi.Problem({u: M @ u + q}, [u >= lower]).solve()
    seconds, error = (
        time.perf_counter() - started,
        problems.box_residual(u.value, M @ u.value + q, lower),
    )
    return seconds, f"{result.status}, {result.subproblem_solves} solves, error {error:.0e}"


def factorised(side: int, dimensions: int) -> tuple[float]:
    M, started = problems.obstacle(side, dimensions)[0], time.perf_counter()
    splu(M.tocsc(), "MMD_AT_PLUS_A", relax=1, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (time.perf_counter() - started,)


def growth() -> None:
    rows = []
    for side, dimensions, fits in GRIDS:
        seconds, remark, peak = apart(solved, side, dimensions)
        lu = apart(factorised, side, dimensions)[0] if fits else np.nan
        figures = (f"{figure:.3g}" for figure in (seconds, lu, seconds / lu, peak))
        rows.append([f"{side}^{dimensions}", *figures, remark])
    heading = ["grid", "seconds", "one LU", "in LUs", "GiB peak", "remark"]
    print_table("Obstacle, to a million unknowns", heading, rows)


def assigned(path: Path, by_origin: bool) -> tuple[str, float, int, float, float]:
    network, started = tntp.read_network(path), time.perf_counter()
    flows, result = tntp.equilibrium(network, by_origin=by_origin)
    seconds, times = time.perf_counter() - started, tntp.link_times(network, flows).value
    published = np.loadtxt(str(path).replace("_net", "_flow"), skiprows=1, usecols=3)
    errors = tntp.relative_gap(network, flows), np.abs(times / published - 1).max()
    return result.status, seconds, result.stats.factorisations, *errors


def barcelona() -> None:
    rows, path = [], require_data("tntp") / "Barcelona_net.tntp"
    for form, by_origin in (("by routes", False), ("by origin", True)):
        status, seconds, count, gap, error, peak = apart(assigned, path, by_origin)
        rows.append([form, status, f"{seconds:.3g}", count, f"{peak:.2f}", f"{gap:.0e}"])
        rows[-1].append(f"{error:.0e}")
    heading = ["form", "status", "seconds", "factorisations", "GiB peak", "gap", "error in times"]
    print_table("Traffic, Barcelona", heading, rows)
