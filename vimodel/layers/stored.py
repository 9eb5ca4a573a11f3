"""What the layers share: a declaration that is stored, and a core that is not."""

from typing import Any

from ..data.storing import Stored


class StoredLayer(Stored):
    """``_declared`` has the problem, its parameters, its outputs and the options."""

    _declared: tuple[Any, Any, Any, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in super().__getstate__().items() if name != "_core"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def __repr__(self) -> str:
        return f"Layer({', '.join(self._core.names)})"

    def _build(self) -> None:
        from .models import ModelBatches  # which loads CVXPY

        self._core = ModelBatches(*self._declared)
