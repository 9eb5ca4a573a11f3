"""A function as it is at one moment, and its compiled derivatives."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Function = Callable[..., jax.Array]


class Traced:
    """``fun(x, *args)`` as a function of x and ``inputs``, the arrays that it uses now.

    They are its arguments and what it closes over. Later changes to either are not seen.
    """

    def __init__(self, fun: Function, x: jax.Array, args: tuple[Any, ...]) -> None:
        leaves, layout = jax.tree.flatten(args)
        places = [place for place, leaf in enumerate(leaves) if is_array(leaf)]

        def flat(x: jax.Array, *arrays: jax.Array) -> jax.Array:
            own = list(leaves)
            for place, array in zip(places, arrays, strict=True):
                own[place] = array
            return jnp.asarray(fun(x, *jax.tree.unflatten(layout, own)))

        self.inputs = [jnp.asarray(leaves[place]).copy() for place in places]
        self._function: Function = flat
        self.is_fixed = False  # while each call runs the user's code
        try:
            closed = jax.make_jaxpr(flat)(x, *self.inputs)
        except jax.errors.ConcretizationTypeError:
            if jax.config.jax_disable_jit:  # under which Python may branch on x
                return
            raise
        count = len(closed.consts)
        self.inputs[:0] = [
            c if isinstance(c, jax.Array) else jnp.array(np.array(c)) for c in closed.consts
        ]

        def opened(x: jax.Array, *inputs: jax.Array) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, inputs[:count], x, *inputs[count:])

        # Tracing again lets go of the constants. While one lives, JAX reuses it as the 32-bit copy
        # of its NumPy array, even after that has changed.
        program = jax.make_jaxpr(opened)(x, *self.inputs)
        run = functools.partial(jax.core.eval_jaxpr, program.jaxpr, program.consts)
        self._function = lambda *given: run(*given)[0]
        self.is_fixed = True

    def __call__(self, x: jax.Array, *inputs: jax.Array) -> jax.Array:
        return self._function(x, *inputs)


def is_array(leaf: Any) -> bool:
    """Other arguments, such as a flag, a count or a dataclass, are constants of the function."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)


def is_key(array: Any) -> bool:
    """Whether it is a typed random key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


class Slopes:
    """A function of x and further arrays, its Jacobian, and the products of that and its transpose.

    Each is compiled when it is first used.
    """

    def __init__(self, fun: Function) -> None:
        def push(x: jax.Array, vector: jax.Array, *args: Any) -> jax.Array:
            return jax.jvp(lambda x: fun(x, *args), [x], [vector.reshape(x.shape)])[1].ravel()

        def pull(x: jax.Array, vector: jax.Array, *args: Any) -> jax.Array:
            value, back = jax.vjp(lambda x: fun(x, *args), x)
            return back(vector.reshape(value.shape).astype(value.dtype))[0].ravel()

        def value(x: jax.Array, *args: Any) -> jax.Array:
            return fun(x, *args)

        self.value, self.matrix = _Lazy(value), _Lazy(jax.jacrev(value))
        self.push, self.pull = _Lazy(push), _Lazy(pull)


class _Lazy:
    """Like ``jit``, but equal programs share one compilation, whichever function they came from."""

    def __init__(self, fun: Function) -> None:
        self._fun, self._compiled = fun, dict[Any, Function]()
        self._eager = jax.config.jax_disable_jit  # a callback's thread does not inherit this

    def __call__(self, *arrays: Any) -> jax.Array:
        if self._eager:
            return self._fun(*map(jnp.asarray, arrays))
        kinds = tuple((array.shape, array.dtype) for array in arrays)
        if kinds not in self._compiled:
            self._compiled[kinds] = _compiled(self._fun, arrays)
        return self._compiled[kinds](*arrays)


@dataclass(frozen=True)
class _Program:
    """Two are equal if their texts are, and they take the same kinds of arguments."""

    digest: bytes
    kinds: tuple[Any, ...]
    lowered: Any = field(compare=False)


def _compiled(fun: Function, arrays: Sequence[Any]) -> Function:
    lowered = jax.jit(fun, keep_unused=True).lower(*arrays)
    text = lowered.as_text()
    hoists_constants = getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)
    if hoists_constants or "callback" in text:  # then the text is not the whole program
        return lowered.compile()
    kinds = tuple(map(jax.typeof, arrays))
    return _shared(_Program(hashlib.sha256(text.encode()).digest(), kinds, lowered))


@functools.lru_cache(maxsize=64)
def _shared(program: _Program) -> Function:
    return program.lowered.compile()
