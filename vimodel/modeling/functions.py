"""``vi.interp`` and ``vi.apply``: tables and Python functions inside an expression."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends.cvxpy_internals import Uncurved

from ..data import inputs
from ..display.showing import called
from ..errors import ModelError
from .expressions.walking import current_value, leaves, quoted, stacked, vet


def interp(x: Any, xp: Any, fp: Any) -> Any:
    """The broken line through the points (``xp``, ``fp``) at each entry of x, as ``numpy.interp``.

    It is level beyond its ends. A repeated ``xp`` is a riser, which takes any value between its
    two ``fp``. Without any of CVXPY's objects the result is an array.

    >>> q = cp.Variable()
    >>> print(vi.Problem({q: vi.interp(q, [0, 100, 200], [10, 20, 60]) - 40}).solve().x.round(6))
    150.0
    """
    parts = [_operand(part, name) for part, name in ((x, "x"), (xp, "xp"), (fp, "fp"))]
    _, knots, levels = parts
    if knots.ndim != 1 or knots.shape != levels.shape or not knots.size:
        raise ModelError(
            f"xp and fp must be flat, equally long and not empty, but have shapes {knots.shape} "
            f"and {levels.shape}."
        )
    if leaves([knots], cp.Variable):
        raise ModelError(f"xp must not depend on a variable, as {quoted(knots)} does.")
    table = Table(*parts)
    if not leaves([knots], cp.Parameter):
        table.check()
    has_leaves = leaves([table], cp.Variable | cp.Parameter)
    return table if has_leaves or isinstance(x, cp.Expression) else table.value


def apply(
    fun: Callable[..., Any],
    expression: Any,
    jac: Callable[..., Any] | None = None,
    shape: int | tuple[int, ...] | None = None,
) -> Any:
    """A smooth Python function of an expression's value, as an expression.

    Its ``shape`` is by default that of the expression. ``jac`` gives the Jacobian over the entries
    in row-major order, or for an entrywise function just the slopes. Without it, differences do.

    >>> x = cp.Variable()
    >>> print(vi.Problem({x: vi.apply(np.arctan, 2 * x) - np.pi / 4}).solve().x.round(6))
    0.5
    """
    if isinstance(fun, cp.Expression) and callable(expression):
        raise ModelError("The function comes first, as in vi.apply(fun, expression).")
    fun, argument = inputs.function(fun, "fun"), _operand(expression, "expression")
    jac = None if jac is None else inputs.function(jac, "jac")
    sides = argument.shape if shape is None else np.atleast_1d(shape).tolist()
    if not all(isinstance(side, int) and side > 0 for side in sides):
        raise ModelError(
            f"shape must be a positive whole number or a tuple of such, not {shape!r}."
        )
    return Applied(argument, fun, jac, tuple(sides))


class Table(Uncurved):
    """What ``interp`` returns."""

    KIND = "Table"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[2].is_nonneg(), self.args[2].is_nonpos()

    def numeric(self, values: list[Any]) -> Any:
        x, knots, levels = (part.toarray() if hasattr(part, "toarray") else part for part in values)
        return np.interp(x, knots, levels)

    def check(self) -> None:
        """Refuse knots that are out of order."""
        knots = inputs.finite_array(current_value(self.args[1]), "xp")
        for place in np.flatnonzero(np.diff(knots) < 0)[:1]:
            raise ModelError(
                f"xp must not fall, but goes from {knots[place]:g} to {knots[place + 1]:g}. "
                "Sort the table by xp."
            )

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return interp, tuple(self.args)


class Applied(Uncurved):
    """What ``apply`` returns."""

    KIND = "Applied"

    def __init__(self, argument: Any, fun: Any, jac: Any, shape: tuple[int, ...]) -> None:
        self.fun, self.jac, self._own_shape = fun, jac, shape
        self.function_name = called(fun)
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.fun, self.jac, self._own_shape]

    def shape_from_args(self) -> tuple[int, ...]:
        return self._own_shape

    def numeric(self, values: list[Any]) -> Any:
        given = self.fun(np.array(values[0], float))
        return inputs.real_array(given, f"The value of {self.function_name}").reshape(self.shape)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return apply, (self.fun, self.args[0], self.jac, self._own_shape)


def _operand(given: Any, name: str) -> Any:
    given = stacked(given)
    if not isinstance(given, cp.Expression):
        return cp.Constant(inputs.finite_array(given, name))
    vet([(given, name)])
    return given
