"""JAX functions as operators."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from vimodel_backends.linalg.matrices import Product, Vector

from ..errors import ModelError
from ..layers.batches import Arrays
from ..layers.functions import FunctionBatches, operator_of
from ..operators import Operator
from ..options import Keywords
from .callbacks import attached, floating, solved


def operator(fun: Callable[[jax.Array], jax.Array]) -> Operator:
    """A ``vi.Operator`` whose Jacobian comes from JAX. ``fun`` is compiled with ``jit``.

    >>> F = vimodel.jax.operator(lambda x: x**3 + x - 10)
    >>> vi.solve(F, np.zeros(1)).x.round(4)
    array([2.])
    """
    return operator_of(_Function(fun, (), float))


def solve(
    fun: Callable[..., jax.Array],
    x0: Any,
    over: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> jax.Array:
    """``vi.solve`` for ``fun(x, *args)``. The answer has derivatives by ``args``.

    ``fun`` is compiled with ``jit``, so what it closes over is read only once.

    >>> root = lambda level: vimodel.jax.solve(lambda x, a: 2 * x - a, 0.0, args=(level,))
    >>> float(jax.grad(root)(3.0))
    0.5
    """
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    leaves, layout = jax.tree.flatten(args)
    given, dtype = floating([x0, *leaves])

    def bind(arrays: Arrays) -> _Function:
        return _Function(fun, jax.tree.unflatten(layout, arrays), dtype)

    core = FunctionBatches(bind, [array.shape for array in given], over, options)
    answer, state = solved(core, given, dtype)
    force = jnp.reshape(fun(answer, *args), answer.shape).astype(dtype)
    return attached(core, [force], given, state, [answer])[0]


@functools.lru_cache(maxsize=16)
def _compiled(fun: Callable[..., Any]) -> tuple[Any, ...]:
    """The function, its Jacobian, and the products of that and of its transpose."""

    def push(x: jax.Array, vector: jax.Array, *args: Any) -> jax.Array:
        return jax.jvp(lambda x: fun(x, *args), [x], [vector.reshape(x.shape)])[1].ravel()

    def pull(x: jax.Array, vector: jax.Array, *args: Any) -> jax.Array:
        value, back = jax.vjp(lambda x: fun(x, *args), x)
        return back(vector.reshape(value.shape).astype(value.dtype))[0].ravel()

    return tuple(map(jax.jit, (lambda *given: fun(*given), jax.jacrev(fun), push, pull)))


class _Function:
    """Implements ``Differentiable``."""

    def __init__(self, fun: Callable[..., Any], args: Any, dtype: Any) -> None:
        if not callable(fun):
            raise ModelError(f"fun must be a function, not {type(fun).__name__}.")
        self._value, self._matrix, *self._products = _compiled(
            fun if isinstance(fun, Hashable) else functools.partial(fun)
        )
        self._args, self._dtype = args, dtype

    def value(self, x: Vector) -> Any:
        found = self._value(point := self._array(x), *self._args)
        if isinstance(found, jax.core.Tracer):
            raise ModelError("fun uses a value that JAX is tracing. Pass that value in args.")
        found = np.asarray(found)
        return found.astype(np.float32) if point.dtype == np.float32 else found

    def matrix(self, x: Vector) -> Vector:
        return np.asarray(self._matrix(self._array(x), *self._args))

    def products(self, x: Vector) -> tuple[Product, Product]:
        def product(compiled: Any, vector: Vector) -> Vector:
            return np.asarray(compiled(self._array(x), self._array(vector), *self._args))

        push, pull = (functools.partial(product, compiled) for compiled in self._products)
        return push, pull

    def _array(self, x: Vector) -> np.ndarray:
        return np.asarray(x, jnp.result_type(self._dtype))
