"""A model as a function."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp

from ..layers.batches import batch_shape
from ..layers.stored import StoredLayer
from ..options import Keywords
from .callbacks import attached, floating, solved


class Layer(StoredLayer):
    """The answer of a ``vi.Problem``, ``Game`` or ``Saddle``, as a function of its ``parameters``.

    A call takes an array for each, and returns a tuple with one for each of ``variables``, among
    which a constraint stands for its dual value. An array with one more leading axis than its
    parameter is a batch. The options are those of ``vi.solve``.

    >>> x, price = cp.Variable(nonneg=True), cp.Parameter()
    >>> layer = vimodel.jax.Layer(vi.Problem({x: 2 * x - price}), [price], [x])
    >>> float(jax.grad(lambda value: layer(value)[0])(3.0))
    0.5
    """

    def __init__(
        self, problem: Any, parameters: Any, variables: Any, **options: Unpack[Keywords]
    ) -> None:
        self._declared = problem, parameters, variables, options
        self._build()

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        core, (arrays, dtype) = self._core.at_call(), floating(values)
        lead = batch_shape([array.shape for array in arrays], core.given, self._core.names)
        moved = [
            jnp.broadcast_to(array.astype(dtype), lead + shape)
            for array, shape in zip(arrays, core.given, strict=True)
        ]
        *answers, state = solved(core, moved, dtype)
        return tuple(attached(core, moved, moved, state, answers))
