"""A model as a module."""

from typing import Any, Unpack

import torch

from ..layers.batches import batch_shape
from ..layers.stored import StoredLayer
from ..options import Keywords
from .autograd import Attach, Call, as_tensors


class Layer(StoredLayer, torch.nn.Module):
    """The answer of a ``vi.Problem``, ``Game`` or ``Saddle``, as a function of its ``parameters``.

    A call takes a tensor for each, and returns a tuple with one for each of ``variables``, among
    which a constraint stands for its dual value. A tensor with one more leading axis than its
    parameter is a batch. The options are those of ``vi.solve``.

    >>> x, price = cp.Variable(nonneg=True), cp.Parameter()
    >>> layer = vimodel.torch.Layer(vi.Problem({x: 2 * x - price}), [price], [x])
    >>> layer(torch.tensor([-1.0, 3.0]))
    (tensor([0.0000, 1.5000]),)
    """

    def __init__(
        self, problem: Any, parameters: Any, variables: Any, **options: Unpack[Keywords]
    ) -> None:
        super().__init__()
        self._declared = problem, parameters, variables, options
        self._build()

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
