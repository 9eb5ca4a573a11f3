"""``vi.dual``: a constraint's dual value as an expression."""

from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ..errors import ModelError
from .expressions.walking import Dual, quoted


def dual(constraint: cp.Constraint) -> cp.Expression:
    """The dual value of a constraint, for ``result[...]``, ``sensitivity`` and ``backward``.

    Its ``.value`` is the constraint's current ``dual_value``. For the DCP rules it is a parameter.

    >>> x = cp.Variable(name="x")
    >>> cap = x <= 2
    >>> result = vi.Problem({x: x - 5}, [cap]).solve()
    >>> print(vi.dual(cap), result[2 * vi.dual(cap)].round(6))
    dual(x <= 2) 6.0
    """
    given: Any = constraint
    if not isinstance(given, cp.Constraint):
        is_expression = isinstance(given, cp.Expression)
        what = f"the expression {quoted(given)}" if is_expression else type(given).__name__
        raise ModelError(f"dual takes one CVXPY constraint, not {what}.")
    if len(internals.dual_leaves(constraint)) > 1:
        raise ModelError(
            f"The dual value of {quoted(constraint)} has several parts, and is no single "
            "expression. Pass the constraint itself to result[...] or to sensitivity."
        )
    return Dual(constraint, dual)
