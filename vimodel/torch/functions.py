"""PyTorch functions as operators."""

import contextlib
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import torch
from torch.utils import _pytree as trees

from vimodel_backends.linalg.matrices import Product, Vector

from ..errors import ModelError
from ..layers.batches import Arrays
from ..layers.functions import FunctionBatches, operator_of
from ..operators import Operator
from ..options import Keywords
from .autograd import Attach, Call, as_array, as_tensors


def operator(fun: Callable[[torch.Tensor], torch.Tensor]) -> Operator:
    """A ``vi.Operator`` whose Jacobian comes from autograd.

    ``fun`` gets double precision, or single if it fails on that, as many modules do.

    >>> F = vimodel.torch.operator(lambda x: x**3 + x - 10)
    >>> vi.solve(F, np.zeros(1)).x.round(6)
    array([2.])
    """
    weights = list(fun.parameters()) if isinstance(fun, torch.nn.Module) else []
    return operator_of(_Function(fun, as_tensors(weights)[2], [torch.float64, torch.float32]))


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
    types = list(dict.fromkeys([dtype, torch.float64, torch.float32]))

    def bind(arrays: Arrays) -> _Function:
        own = list(others)
        for place, array, kind in zip(places, arrays, kinds, strict=True):
            own[place] = torch.tensor(array).to(*kind)
        return _Function(lambda x: fun(x, *trees.tree_unflatten(own, layout)), device, types)

    given = [tensor.detach() for tensor in (start, *tensors)]
    core = FunctionBatches(bind, [tuple(tensor.shape) for tensor in given], over, options)
    answer, state = Call.apply(core.solve, *given)
    force = fun(answer.to(device, types[0]), *trees.tree_unflatten(leaves, layout))
    (found,) = Attach.apply(core, force.reshape(answer.shape), *given, state, answer)
    return found.to(device, dtype)


class _Function:
    """Implements ``Differentiable``. It keeps the first of the ``types`` that works."""

    def __init__(self, fun: Callable[..., Any], device: Any, types: list[torch.dtype]) -> None:
        if not callable(fun):
            raise ModelError(f"fun must be a function, not {type(fun).__name__}.")
        self._fun, self._device, self._types = fun, device, types

    def value(self, x: Vector) -> Any:
        with torch.no_grad():
            found = self._settled(x)
        if not torch.is_tensor(found):
            raise ModelError(f"fun must return a tensor, not {type(found).__name__}.")
        single = torch.float32 in (found.dtype, self._types[0])
        return as_array(found.float() if single else found)

    def matrix(self, x: Vector) -> Vector:
        jacobian = torch.autograd.functional.jacobian
        with (
            torch.inference_mode(False),
            contextlib.suppress(RuntimeError),
        ):  # if it can't be batched
            return as_array(jacobian(self._fun, self._point(x), vectorize=True))
        with torch.inference_mode(False):
            return as_array(jacobian(self._fun, self._point(x)))

    def products(self, x: Vector) -> tuple[Product, Product]:
        with torch.inference_mode(False), torch.enable_grad():
            value = self._fun(point := self._point(x).requires_grad_())
            weights = torch.zeros_like(value, requires_grad=True)
            (pulled,) = torch.autograd.grad(value, point, weights, create_graph=True)

        def product(of: torch.Tensor, by: torch.Tensor, vector: Vector) -> Vector:
            along = torch.tensor(vector).to(of).reshape(of.shape)
            return as_array(torch.autograd.grad(of, by, along, retain_graph=True)[0]).ravel()

        return (lambda v: product(pulled, weights, v)), (lambda v: product(value, point, v))

    def _point(self, x: Vector) -> torch.Tensor:
        if len(self._types) > 1:
            self.value(x)
        return self._tensor(x, self._types[0])

    def _settled(self, x: Vector) -> Any:
        first = None
        for dtype in self._types:
            try:
                found = self._fun(self._tensor(x, dtype))
            except RuntimeError as error:
                first = first or error
            else:
                self._types[:] = [dtype]
                return found
        assert first is not None
        raise first

    def _tensor(self, x: Vector, dtype: torch.dtype) -> torch.Tensor:
        return torch.tensor(np.asarray(x), dtype=dtype, device=self._device)
