"""A model as a module."""

from typing import Any, Unpack

import torch

from ..layers.batches import batch_shape
from ..layers.stored import OnFailure, StoredLayer
from ..options import Keywords
from .autograd import Attach, Call, as_tensors


class Layer(StoredLayer, torch.nn.Module):
    """``vi.Layer`` for tensors, with derivatives by them.

    With ``on_failure="nan"``, a member that is not solved gives NaN, and its gradient is zero.

    >>> x, price = cp.Variable(nonneg=True), cp.Parameter()
    >>> layer = vimodel.torch.Layer(vi.Problem({x: 2 * x - price}), [price], [x])
    >>> layer(torch.tensor([-1.0, 3.0]))
    (tensor([0.0000, 1.5000]),)
    """

    def __init__(
        self,
        problem: Any,
        parameters: Any,
        variables: Any,
        on_failure: OnFailure = "raise",
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__()
        self._declare(problem, parameters, variables, on_failure, options)

    @torch.compiler.disable
    def forward(self, *values: Any) -> tuple[torch.Tensor, ...]:
        core, (tensors, dtype, device) = self._core.at_call(), as_tensors(values)
        shapes = [tuple(tensor.shape) for tensor in tensors]
        lead = batch_shape(shapes, core.given, self._core.names)
        moved = [t.expand(lead + shape) for t, shape in zip(tensors, core.given, strict=True)]
        given = [tensor.detach() for tensor in moved]
        *answers, state = Call.apply(core.solve, *given)
        found = Attach.apply(core, *moved, *given, state, *answers)
        return tuple(answer.to(device, dtype) for answer in found)
