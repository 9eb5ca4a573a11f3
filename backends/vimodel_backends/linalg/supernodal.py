"""The optional supernodal LU of the extra ``fast``, and when it pays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..forks import has_lost_threads
from ..memory import check_memory
from ..packages import is_installed
from .matrices import Matrix, Vector
from .planning import long_rows, separator

# It is considered for a pattern of so many entries with a separator this wide, and taken if its
# factors have so many entries, in all and per column. Below that SciPy's LU is as fast.
ENTRIES, WIDTH, FILL, FILL_PER_COLUMN = 100_000, 200.0, 2e6, 70.0
# Like SciPy's in its first attempts, it keeps to the diagonal. Refinement checks every solve.
SETTINGS = {
    "ordering": "metis",
    "pivot_threshold": 0.0,
    "matching": False,
    "scaling": "identity",
}
# A matrix with less than this share of the pattern's entries is worth an analysis of its own.
THINNED = 0.6


def pays(fill: float, order: int) -> bool:
    """Whether factors with this many entries are large and dense."""
    return fill >= max(FILL, FILL_PER_COLUMN * order)


def is_usable() -> bool:
    """Whether it is installed, and has its threads."""
    return is_installed("rslab") and not has_lost_threads("rslab")


def analysis(pattern: Matrix) -> Any:
    """The analysis of a CSC pattern, or None if SciPy's LU is to be used."""
    if not (pattern.nnz >= ENTRIES and is_usable()):
        return None
    # A long row makes any graph look wide, and its analysis takes the square of its length.
    rows, columns = pattern.nonzero()
    short = np.flatnonzero(~long_rows(rows, columns, pattern.shape[0]))
    is_plain = short.size in (0, pattern.shape[0])
    if separator(pattern if is_plain else pattern[short][:, short]) < WIDTH:
        return None
    try:
        import rslab

        found = rslab.analyze(pattern.astype(float), path="lu", **SETTINGS)
    except (ImportError, RuntimeError, ValueError, TypeError):
        return None
    return found if pays(found.factor_nnz, pattern.shape[0]) else None


def factor(analysed: Any, matrix: Matrix) -> Callable[[Vector], Vector]:
    """The solve of a matrix with the analysed pattern, in which zeros may be stored."""
    import rslab

    if matrix.count_nonzero() < THINNED * matrix.nnz:
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        analysed = rslab.analyze(matrix, path="lu", **SETTINGS | {"ordering": "amd"})  # quicker
    check_factors(analysed.estimate_memory()["transient_peak_bytes"])  # or it would abort Python
    return analysed.factor(matrix.data).solve


def check_factors(size: float) -> None:
    """Refuse sparse factors of so many bytes if there is no room for them."""
    advice = "Use a backend that iterates, such as Linear('gmres') or 'tseng', or a smaller model"
    check_memory(size, "The factors of this Jacobian", advice)
