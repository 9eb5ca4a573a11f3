"""NumPy's answers and derivatives, registered with autograd and ``torch.func``."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from ..data.inputs import real_array
from ..errors import ModelError
from ..layers.batches import SECOND_ORDER, Arrays, Core


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """Its numbers, in a type that NumPy has."""
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def as_tensors(values: Any) -> tuple[list[torch.Tensor], torch.dtype, torch.device]:
    """Tensors, and the type and the device that the caller's own tensors ask for."""
    own = [value for value in values if torch.is_tensor(value)]
    tensors = [v if torch.is_tensor(v) else torch.tensor(real_array(v, "A value")) for v in values]
    if any(tensor.is_complex() for tensor in tensors):
        raise ModelError("The values must be real, but one is complex.")
    kinds = [tensor.dtype for tensor in own or tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, kinds or [torch.get_default_dtype()])
    return tensors, dtype, own[0].device if own else torch.device("cpu")


class Call(torch.autograd.Function):
    """A NumPy function of tensors that have the same leading axes. It has no derivative."""

    @staticmethod
    @torch.compiler.disable
    def forward(call: Callable[..., Arrays], *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(map(torch.from_numpy, call(*map(as_array, tensors))))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(SECOND_ORDER)

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: Any, call: Any, *tensors: torch.Tensor) -> Any:
        found = Call.apply(call, *_leading(info, axes[1:], tensors))
        return found, (0,) * len(found)


class Attach(torch.autograd.Function):
    """The answers, with slopes by what moves. It takes that, the values, the state and them."""

    @staticmethod
    def forward(core: Core, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(tensor.clone() for tensor in tensors[-len(core.found) :])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.core, *tensors = inputs
        ctx.save_for_backward(*tensors[: -len(output)])
        ctx.save_for_forward(*tensors[: -len(output)])

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        saved, count = ctx.saved_tensors, len(ctx.core.moved)
        found = _along(partial(_without, count, ctx.core.pull), saved, gradients)
        slopes = [slope.to(moved) for slope, moved in zip(found, saved, strict=False)]
        return None, *slopes, *[None] * (len(saved) + len(gradients) - count)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: torch.Tensor) -> Any:
        saved, count = ctx.saved_tensors, len(ctx.core.moved)
        pairs = zip(changes[:count], saved, strict=False)
        deltas = [torch.zeros_like(moved) if change is None else change for change, moved in pairs]
        return _along(partial(_without, count, ctx.core.push), saved, deltas)

    @staticmethod
    def vmap(info: Any, axes: Any, core: Core, *tensors: torch.Tensor) -> Any:
        found = Attach.apply(core, *_leading(info, axes[1:], tensors))
        return found, (0,) * len(found)


def _along(call: Callable[..., Arrays], saved: Any, directions: Any) -> Any:
    """``Call.apply``, also for the directions of ``vectorize=True`` and ``is_grads_batched``.

    Those come from an older ``vmap`` than ``torch.func``'s, which has no public way to unwrap them.
    """
    batched = list(filter(torch._C._functorch.is_legacy_batchedtensor, directions))
    if not batched:
        return Call.apply(call, *saved, *directions)
    level = torch._C._vmapmode_increment_nesting() - 1  # type: ignore[attr-defined, unused-ignore]
    torch._C._vmapmode_decrement_nesting()  # type: ignore[attr-defined, unused-ignore]
    count = len(torch._remove_batch_dim(batched[0], level, 1, 0))
    plain = [torch._remove_batch_dim(part, level, count, 0) for part in (*saved, *directions)]
    return tuple(torch._add_batch_dim(part, 0, level) for part in Call.apply(call, *plain))


def _without(count: int, call: Callable[..., Arrays], *arrays: np.ndarray) -> Arrays:
    """What moves is passed only so that a second derivative finds ``Call`` in its way."""
    return call(*arrays[count:])


def _leading(info: Any, axes: Any, tensors: Any) -> list[torch.Tensor]:
    return [
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for axis, tensor in zip(axes, tensors, strict=True)
    ]
