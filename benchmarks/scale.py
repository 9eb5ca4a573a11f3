"""How time and memory grow on the obstacle problem, beside those of one sparse factorisation.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
from scipy.sparse.linalg import splu

import vimodel as vi
from harness import Skipped, print_table
from problems import box_residual, obstacle

SIDES = (316, 1000)
STATUS = Path("/proc/self/status")


def peak_memory() -> float:
    """The most memory that this process has held, in GiB.

    ``getrusage`` will not do: a child process inherits its parent's figure.
    """
    return int(re.search(r"VmHWM:\s*(\d+)", STATUS.read_text(encoding="utf-8"))[1]) / 2**20


def measure(side: int, solve: bool) -> tuple[float, float, float, str]:
    """The seconds, the memory added, the peak memory and a remark."""
    before = peak_memory()
    M, q, lower = obstacle(side)
    started, remark = time.perf_counter(), ""
    if solve:
        u = cp.Variable(q.size)
        result = vi.Problem({u: M @ u + q}, [u >= lower]).solve()
        residual = box_residual(u.value, M @ u.value + q, lower)
        remark = (
            f"{result.status}, {result.stats.factorisations} factorisations, error {residual:.0e}"
        )
    else:
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        splu(M.tocsc(), "MMD_AT_PLUS_A", relax=1, **symmetric)
    return time.perf_counter() - started, peak_memory() - before, peak_memory(), remark


def growth() -> None:
    if not STATUS.exists():
        raise Skipped("peak memory is read from Linux's /proc")
    rows = []
    for name, solve in (("vi.Problem", True), ("one sparse LU", False)):
        figures = []
        for side in SIDES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, added, peak, remark = pool.submit(measure, side, solve).result()
            figures.append((seconds, added))
            rows.append(
                [name, f"{side**2:,}", f"{seconds:.3g}", f"{added:.2f}", f"{peak:.2f}", remark]
            )
        ratios = [f"x {large / small:.1f}" for small, large in zip(*figures, strict=True)]
        rows.append([name, "growth", *ratios, "", ""])
    heading = ["", "unknowns", "seconds", "GiB added", "GiB peak", "remark"]
    print_table("Obstacle, to a million unknowns", heading, rows)
