"""JAX functions as operators."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from vimodel_backends.linalg.matrices import Product, Vector

from ..errors import ModelError
from ..layers.batches import Arrays
from ..layers.functions import FunctionBatches, operator_of, require_function
from ..operators import Operator
from ..options import Keywords
from .callbacks import attached, floating, solved
from .tracing import Slopes, Traced, is_array, is_key


def operator(fun: Callable[[jax.Array], jax.Array]) -> Operator:
    """A ``vi.Operator`` whose Jacobian comes from JAX. ``fun`` is compiled with ``jit``.

    >>> F = vimodel.jax.operator(lambda x: x**3 + x - 10)
    >>> vi.solve(F, np.zeros(1)).x.round(4)
    array([2.])
    """
    require_function(fun)
    return operator_of(_Function(Slopes(fun), (), float))


def solve(
    fun: Callable[..., jax.Array],
    x0: Any,
    over: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> jax.Array:
    """``vi.solve`` for ``fun(x, *args)``. The answer has derivatives by every array that it uses.

    ``fun`` is traced at each call, as ``jit`` would trace it.

    >>> root = lambda level: vimodel.jax.solve(lambda x, a: 2 * x - a, 0.0, args=(level,))
    >>> float(jax.grad(root)(3.0))
    0.5
    """
    require_function(fun)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    numbers = [leaf for leaf in jax.tree.leaves(args) if is_array(leaf) and not is_key(leaf)]
    (start, *_), dtype = floating([x0, *numbers])
    working = jnp.promote_types(dtype, jnp.float32)  # half precision is too coarse to solve in
    traced = Traced(fun, jnp.zeros(start.shape, working), args)
    slopes, inputs = Slopes(traced), traced.inputs
    # Only what JAX is tracing has to pass through its transformations.
    places = [place for place, part in enumerate(inputs) if isinstance(part, jax.core.Tracer)]
    given = [start, *(_as_numbers(inputs[place]) for place in places)]
    restorers = [_restorer(inputs[place]) for place in places]
    known: list[Any] = [None if isinstance(part, jax.core.Tracer) else part for part in inputs]

    def bind(arrays: Arrays) -> _Function:
        own = list(known)
        for place, restore, array in zip(places, restorers, arrays, strict=True):
            own[place] = restore(array)
        return _Function(slopes, own, working)

    core = FunctionBatches(bind, [array.shape for array in given], over, options)
    core.may_change = not traced.is_fixed
    answer, state = solved(core, given, working)
    force = jnp.reshape(traced(answer, *inputs), answer.shape).astype(working)
    return attached(core, [force], given, state, [answer])[0].astype(dtype)


def _as_numbers(array: jax.Array) -> jax.Array:
    return jax.random.key_data(array) if is_key(array) else array


def _restorer(array: jax.Array) -> Callable[[np.ndarray], Any]:
    """The inverse of ``_as_numbers``, for arrays of this one's type."""
    if is_key(array):
        return functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(array))
    return np.asarray


class _Function:
    """Implements ``Differentiable``."""

    def __init__(self, slopes: Slopes, args: Sequence[Any], dtype: Any) -> None:
        self._slopes, self._args, self._dtype = slopes, args, dtype

    def value(self, x: Vector) -> Any:
        found = np.asarray(self._slopes.value(point := self._array(x), *self._args))
        if np.iscomplexobj(found):
            raise ModelError("fun must return real numbers, but its value is complex.")
        return found.astype(np.float32) if point.dtype == np.float32 else found

    def matrix(self, x: Vector) -> Vector:
        return np.asarray(self._slopes.matrix(self._array(x), *self._args))

    def products(self, x: Vector) -> tuple[Product, Product]:
        def product(compiled: Any, vector: Vector) -> Vector:
            return np.asarray(compiled(self._array(x), self._array(vector), *self._args))

        slopes = self._slopes
        return functools.partial(product, slopes.push), functools.partial(product, slopes.pull)

    def _array(self, x: Vector) -> np.ndarray:
        return np.asarray(x, jnp.result_type(self._dtype))
