"""PyTorch functions as operators."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from torch.utils import _pytree as trees

from vimodel_backends.linalg.matrices import Product, Vector

from ..layers.batches import Arrays
from ..layers.functions import FunctionBatches, operator_of, require_function
from ..operators import Operator
from ..options import Keywords
from .autograd import Attach, Call, as_array, as_tensors
from .calling import Caller


def operator(fun: Callable[[torch.Tensor], torch.Tensor]) -> Operator:
    """A ``vi.Operator`` whose Jacobian comes from autograd.

    ``fun`` gets double precision, or single if it fails on that, as many modules do.

    >>> F = vimodel.torch.operator(lambda x: x**3 + x - 10)
    >>> vi.solve(F, np.zeros(1)).x.round(6)
    array([2.])
    """
    weights = list(fun.parameters()) if isinstance(fun, torch.nn.Module) else []
    return operator_of(_Function(fun, Caller(torch.float64, as_tensors(weights)[2])))


@torch.compiler.disable
def solve(
    fun: Callable[..., torch.Tensor],
    x0: Any,
    over: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> torch.Tensor:
    """``vi.solve`` for ``fun(x, *args)``. The answer has gradients by every tensor that it uses.

    >>> level = torch.tensor(3.0, requires_grad=True)
    >>> x = vimodel.torch.solve(lambda x, a: 2 * x - a, torch.zeros(()), args=(level,))
    >>> torch.autograd.grad(x, level)
    (tensor(0.5000),)
    """
    leaves, layout = trees.tree_flatten(tuple(args) if isinstance(args, tuple | list) else (args,))
    places = [place for place, leaf in enumerate(leaves) if torch.is_tensor(leaf)]
    (start, *tensors), dtype, device = as_tensors([x0, *(leaves[place] for place in places)])
    dtype = start.dtype if torch.is_tensor(x0) and start.is_floating_point() else dtype
    kinds = [(tensor.device, tensor.dtype) for tensor in tensors]
    others = [None if torch.is_tensor(leaf) else leaf for leaf in leaves]
    caller = Caller(dtype, device)

    def bind(arrays: Arrays) -> _Function:
        own = list(others)
        for place, array, kind in zip(places, arrays, kinds, strict=True):
            with torch.inference_mode(False):
                own[place] = torch.tensor(array).to(*kind)
        return _Function(lambda x: fun(x, *trees.tree_unflatten(own, layout)), caller)

    given = [tensor.detach() for tensor in (start, *tensors)]
    core = FunctionBatches(bind, [tuple(tensor.shape) for tensor in given], over, options)
    answer, state = Call.apply(core.solve, *given)
    if torch.is_inference_mode_enabled():
        return answer.to(device, dtype)
    force = caller.at_answer(lambda x: fun(x, *trees.tree_unflatten(leaves, layout)), answer)
    # Under vmap, a tensor does not show whether a gradient will be asked of it.
    if force.requires_grad or torch._C._are_functorch_transforms_active():
        Call.apply(core.keep_slopes, *given, state, answer)
    (found,) = Attach.apply(core, force.reshape(answer.shape), *given, state, answer)
    return found.to(device, dtype)


class _Function:
    """Implements ``Differentiable``."""

    def __init__(self, fun: Callable[..., Any], caller: Caller) -> None:
        require_function(fun)
        self._fun, self._caller = partial(caller, fun), caller

    def value(self, x: Vector) -> Any:
        with _recording():
            found = self._fun(_point(x))
        single = torch.float32 in (found.dtype, self._caller.dtype)
        return as_array(found.float() if single else found)

    def matrix(self, x: Vector) -> Vector:
        jacobian = torch.autograd.functional.jacobian
        with _recording():
            with contextlib.suppress(RuntimeError):  # if it can't be batched
                return as_array(jacobian(self._fun, _point(x), vectorize=True))
            return as_array(jacobian(self._fun, _point(x)))

    def products(self, x: Vector) -> tuple[Product, Product]:
        with _recording():
            value = self._fun(point := _point(x))
            weights = torch.zeros_like(value, requires_grad=True)
            (pulled,) = torch.autograd.grad(value, point, weights, create_graph=True)
        _copy_saved_tensors(value, pulled)

        def product(of: torch.Tensor, by: torch.Tensor, vector: Vector) -> Vector:
            along = torch.tensor(vector).to(of).reshape(of.shape)
            return as_array(torch.autograd.grad(of, by, along, retain_graph=True)[0]).ravel()

        return (lambda v: product(pulled, weights, v)), (lambda v: product(value, point, v))


def _copy_saved_tensors(*outputs: torch.Tensor) -> None:
    """Gives their graph its own copy of what it saved, which later changes in place cannot reach.

    Each saved tensor gets its own hooks, because ``torch.func`` forbids ``saved_tensors_hooks``.
    """
    waiting: list[Any] = [output.grad_fn for output in outputs]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        slots = [getattr(node, name) for name in dir(node) if name.startswith("_raw_saved_")]
        for saved in trees.tree_leaves(slots):
            with contextlib.suppress(RuntimeError):  # it is absent, or has the user's own hooks
                saved.register_hooks(lambda tensor: tensor.detach().clone(), lambda copy: copy)


def _point(x: Vector) -> torch.Tensor:
    return torch.tensor(np.asarray(x, float), requires_grad=True)


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """Autograd is on, whatever the caller's mode. The function itself may take a gradient."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
