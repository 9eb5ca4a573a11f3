"""SciPy's sparse LU, made safe for matrices that may be singular.

After a column of zeros, ``splu`` goes on with a row missing, reads memory that it never wrote, and
can take Python down (SuperLU's issue 33). ``spilu`` patches such a column and then reports it. Told
to drop nothing, it gives the same factors in half as much time again.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import SuperLU, spilu, splu

from .matrices import EPS, Matrix, Vector, with_data

# With a positive definite symmetric part, LU exists under any symmetric permutation.
DIAGONAL_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# A pivot is safe if it is this many roundings of the first terms that are added to it.
SAFE = 1e4
# The room that is first set aside for the factors, as in ``splu``. It grows if it must.
ROOM = 30.0


def lu(matrix: Matrix, ordering: str, floor: Vector | None = None, **settings: Any) -> SuperLU:
    """The factors of a CSC matrix, or a RuntimeError. No exact pivot is below its ``floor``."""
    if floor is not None and _keeps_its_pivots(matrix, floor):
        return splu(matrix, ordering, **settings)
    settings["options"] = settings.get("options", {}) | {"RowPerm": "NOROWPERM", "Equil": False}
    return spilu(matrix, 0.0, ROOM, drop_rule=0, permc_spec=ordering, **settings)


def _keeps_its_pivots(matrix: Matrix, floor: Vector) -> bool:
    with np.errstate(all="ignore"):
        terms = with_data(matrix, matrix.data**2) @ (1 / np.abs(matrix.diagonal()))
    return bool((SAFE * EPS * terms <= floor).all())
