"""Running cases in worker processes."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

from .case import Case, Score

# Threads change the order of sums, and with it the rounding and the counts.
THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)


def run(cases: list[Case], jobs: int) -> tuple[dict[str, Score], dict[str, float]]:
    """The score and the seconds of each case."""
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    scores, seconds = {}, {}
    # A forked worker would keep the BLAS that this process has loaded, with its threads.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for case, outcome in zip(cases, pool.map(_timed, cases), strict=True):
            scores[case.name], seconds[case.name] = outcome
    return scores, seconds


def _timed(case: Case) -> tuple[Score, float]:
    started = time.perf_counter()
    score = case.score()
    return score, time.perf_counter() - started
