"""The set of a declared model, for ``standard_form`` and for a user's own method."""

from typing import Any

from vimodel_backends.linalg.matrices import Product, Vector

from ..data import inputs
from ..errors import ModelError
from ..reduction.model import Model
from .blocks import Assembly
from .catalogue import Set, Shape


class ModelledSet(Set):
    """Its points are flat. ``project`` is its projection, or else it gets one as any set does."""

    def __init__(self, model: Model, project: Product | None = None) -> None:
        self._model, self._given = model, project

    def __reduce__(self) -> Any:
        raise TypeError("The set of a model cannot be stored apart. Store the problem itself.")

    def project(self, x: Any) -> Vector:
        if self._given is None:
            return super().project(x)
        point = inputs.real_array(x, "x")
        self._check(point.shape)
        return self._given(point.ravel()).reshape(point.shape)

    def _lines(self) -> list[str]:
        return [f"The set of a model in {self._model.region.size} unknowns"]

    def _check(self, shape: Shape) -> None:
        if not inputs.same_layout(shape, (size := self._model.region.size,)):
            raise ModelError(f"x has shape {shape}, but this set has {size} unknowns.")

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        self._check(shape)
        if assembly.place:
            raise ModelError("The set of a model cannot be a block of a Product.")
        assembly.add_model(self._model)
