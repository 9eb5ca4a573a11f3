"""A model as a function."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp

from ..layers.batches import batch_shape
from ..layers.stored import OnFailure, StoredLayer
from ..options import Keywords
from .callbacks import attached, floating, solved


class Layer(StoredLayer):
    """``vi.Layer`` for JAX's arrays, with derivatives by them.

    With ``on_failure="nan"``, a member that is not solved gives NaN, and its gradient is zero.

    >>> x, price = cp.Variable(nonneg=True), cp.Parameter()
    >>> layer = vimodel.jax.Layer(vi.Problem({x: 2 * x - price}), [price], [x])
    >>> float(jax.grad(lambda value: layer(value)[0])(3.0))
    0.5
    """

    def __init__(
        self,
        problem: Any,
        parameters: Any,
        variables: Any,
        on_failure: OnFailure = "raise",
        **options: Unpack[Keywords],
    ) -> None:
        self._declare(problem, parameters, variables, on_failure, options)

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        core, (arrays, dtype) = self._core.at_call(), floating(values)
        lead = batch_shape([array.shape for array in arrays], core.given, self._core.names)
        moved = [
            jnp.broadcast_to(array.astype(dtype), lead + shape)
            for array, shape in zip(arrays, core.given, strict=True)
        ]
        *answers, state = solved(core, moved, dtype)
        return tuple(attached(core, moved, moved, state, answers))
