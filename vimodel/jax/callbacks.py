"""NumPy's answers and derivatives, registered with JAX's transformations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ModelError
from ..layers.batches import SECOND_ORDER, Core, Shape


def floating(values: Sequence[Any]) -> tuple[list[jax.Array], Any]:
    """Arrays, and the type that the answers get."""
    arrays = [jnp.asarray(value) for value in values]
    if any(map(jnp.iscomplexobj, arrays)):
        raise ModelError("The values must be real, but one is complex.")
    return arrays, jnp.result_type(float, *arrays)


def solved(core: Core, given: Sequence[jax.Array], dtype: Any) -> list[jax.Array]:
    """The answers, and last their states. Those are bits, which keep their digits without x64."""

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        *answers, state = core.solve(*arrays)
        return [*answers, state.view(np.uint32)]

    kinds = [*((shape, dtype) for shape in core.found), ((2 * core.state[0],), np.uint32)]
    return _on_host(core, call, kinds, jax.lax.stop_gradient(list(given)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def attached(core: Core, moved: Any, given: Any, state: Any, answers: Any) -> Any:
    """The answers, with slopes by what moves."""
    return answers


@attached.defjvp
def _slopes(core: Core, primals: Any, tangents: Any) -> Any:
    """JAX transposes no callback, but it does a linear solve, whose sides are padded alike."""
    (moved, given, state, answers), count = primals, len(core.given)
    held = [*jax.lax.stop_gradient(given), state]
    inputs, outputs = (
        [(shape, array.dtype) for shape, array in zip(shapes, arrays, strict=True)]
        for shapes, arrays in ((core.moved, moved), (core.found, answers))
    )

    def through(call: Callable[..., Any], kinds: Any, vectors: Any) -> list[jax.Array]:
        def with_state(*arrays: np.ndarray) -> Any:
            exact = np.ascontiguousarray(arrays[count]).view(float)
            return call(*arrays[:count], exact, *arrays[count + 1 :])

        return _on_host(core, with_state, kinds, [*held, *vectors])

    def zeros(arrays: Any) -> list[jax.Array]:
        return [jnp.zeros_like(array) for array in arrays]

    # To be transposed, every part must depend on the tangents, even one that is zero.
    # A product with zero would spread one member's NaN over the batch.
    nothing = jnp.where(False, sum(tangent.sum() for tangent in tangents[0]), 0)
    padded = jax.tree.map(lambda part: part + nothing, (tangents[0], zeros(answers)))
    changes = jax.lax.custom_linear_solve(
        lambda both: both,
        padded,
        lambda _, both: (zeros(both[0]), through(core.push, outputs, both[0])),
        lambda _, both: (through(core.pull, inputs, both[1]), zeros(both[1])),
    )[1]
    one = _one(moved)
    return [a * one.astype(a.dtype) for a in answers], [c * one.astype(c.dtype) for c in changes]


@jax.custom_jvp
def _one(moved: Any) -> jax.Array:
    """A factor that a second derivative must pass through."""
    return jnp.ones(())


@_one.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(SECOND_ORDER)


def _on_host(
    core: Core, call: Callable[..., Any], kinds: list[tuple[Shape, Any]], arrays: Any
) -> list[jax.Array]:
    """Outside ``jit`` and ``vmap`` the call is a plain one, so that its errors keep their types."""

    def typed(*values: Any) -> list[np.ndarray]:
        found = call(*map(np.asarray, values))
        return [np.asarray(part, dtype) for part, (_, dtype) in zip(found, kinds, strict=True)]

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return list(map(jnp.asarray, typed(*arrays)))
    lead = arrays[0].shape[: arrays[0].ndim - len(core.given[0])]
    results = [jax.ShapeDtypeStruct(lead + shape, dtype) for shape, dtype in kinds]
    return jax.pure_callback(typed, results, *arrays, vmap_method="broadcast_all")
