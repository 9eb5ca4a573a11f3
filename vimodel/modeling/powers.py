"""``vi.power``: powers with the exponents that CVXPY refuses."""

from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends.cvxpy_internals import EntrywisePower

from ..data import inputs, labels
from ..errors import ModelError
from .expressions.walking import current_value, leaves, stacked, vet


def power(base: Any, exponent: Any) -> Any:
    """``base ** exponent``, entry by entry, with NumPy's broadcasting.

    Each is a number, an array, a parameter or an expression. Without any of CVXPY's objects the
    result is an array.

    >>> x = cp.Variable(2, nonneg=True)
    >>> vi.Problem({x: vi.power(x, [0.5, 3]) - [2, 8]}).solve().x.round(6)
    array([4., 2.])
    """
    given = {"The base": base, "The exponent": exponent}
    parts = [_operand(value, name) for name, value in given.items()]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
    except ValueError:
        raise ModelError(
            f"The base has shape {parts[0].shape} and the exponent {parts[1].shape}, which do not "
            "broadcast together."
        ) from None
    if not any(isinstance(part, cp.Expression) for part in parts):
        labels.agreeing(
            labels.of_array(base, "the base") + labels.of_array(exponent, "the exponent")
        )
        return np.power(*parts)
    if not isinstance(parts[1], cp.Expression) and parts[1].min() == parts[1].max():
        return cp.power(_spread(parts[0], shape), float(parts[1].flat[0]), approx=False)
    return EntrywisePower(*(_spread(part, shape) for part in parts))


def _operand(given: Any, name: str) -> Any:
    given = stacked(given)
    if not isinstance(given, cp.Expression):
        return inputs.finite_array(given, name)
    vet([(given, name.lower())])
    if leaves([given], cp.Variable) or leaves([given], cp.Parameter) or not given.args:
        return given
    return cp.Constant(current_value(given))  # which CVXPY would evaluate by recursion


def _spread(part: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(part, cp.Expression):
        return cp.Constant(np.broadcast_to(part, shape).copy())
    return part if part.shape == shape else cp.broadcast_to(part, shape)
