"""Calling a user's function in a precision that it accepts, and that a solve can work with."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as trees

from ..errors import ModelError

HALF = torch.float16, torch.bfloat16
Function = Callable[[torch.Tensor], Any]


class _Way(NamedTuple):
    """The type of x, and whether the function's other tensors are converted as it uses them."""

    dtype: torch.dtype
    converts: bool


class Caller:
    """It keeps the first way of calling that works. Autocast is off, being too coarse to solve."""

    def __init__(self, preferred: torch.dtype, device: torch.device) -> None:
        self._device = device
        first = torch.float32 if preferred in HALF else preferred
        types = dict.fromkeys([first, torch.float64, torch.float32])
        self._ways = [_Way(dtype, converts) for converts in (False, True) for dtype in types]

    @property
    def dtype(self) -> torch.dtype:
        """That of x."""
        return self._ways[0].dtype

    def __call__(self, fun: Function, x: torch.Tensor) -> torch.Tensor:
        errors = []
        for way in self._ways:
            try:
                found = _called(fun, x.to(self._device, way.dtype), way.converts)
            except RuntimeError as error:
                errors.append(error)
                continue
            if found.dtype not in HALF or way.converts:
                self._ways = [way]
                return found
        if "may have escaped" in str(errors[0]):  # PyTorch has no type for this error
            raise ModelError("fun uses a tensor that vmap is batching. Pass that tensor in args.")
        raise errors[0]

    def at_answer(self, fun: Function, x: torch.Tensor) -> torch.Tensor:
        """The value, whose graph leads to x only if the function takes a gradient by it."""
        with contextlib.suppress(RuntimeError):
            return self(fun, x.clone())
        with torch.enable_grad():
            return self(fun, x.clone().requires_grad_())


def _called(fun: Function, x: torch.Tensor, converts: bool) -> torch.Tensor:
    conversion = _Converting() if converts else contextlib.nullcontext()
    with torch.autocast(x.device.type, enabled=False), conversion:
        found = fun(x)
    if not torch.is_tensor(found):
        raise ModelError(f"fun must return a tensor, not {type(found).__name__}.")
    if found.is_complex():
        raise ModelError("fun must return real numbers, but its value is complex.")
    return found


class _Converting(TorchFunctionMode):
    """Widens tensors in half precision, and copies those made under ``inference_mode``."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = trees.tree_map_only(torch.Tensor, _usable, (args, kwargs or {}))
        return func(*args, **kwargs)


def _usable(tensor: torch.Tensor) -> torch.Tensor:
    if tensor.dtype in HALF:
        return tensor.float()
    return tensor.clone() if tensor.is_inference() else tensor
