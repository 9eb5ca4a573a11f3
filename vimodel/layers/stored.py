"""What the layers share: a declaration that is stored, and a core that is not."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from ..data.storing import Stored
from ..errors import ModelError

OnFailure = Literal["raise", "nan"]


class StoredLayer(Stored):
    """``_declared`` has the problem, its parameters, its outputs and the options."""

    _absent: ClassVar = {"_on_failure": "raise"}

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in super().__getstate__().items() if name != "_core"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def __repr__(self) -> str:
        return f"Layer({', '.join(self._core.names)})"

    def _declare(
        self,
        problem: Any,
        parameters: Any,
        outputs: Any,
        on_failure: OnFailure,
        options: Mapping[str, Any],
    ) -> None:
        if not (isinstance(on_failure, str) and on_failure in ("raise", "nan")):
            raise ModelError(f"on_failure must be 'raise' or 'nan', not {on_failure!r}.")
        self._declared, self._on_failure = (problem, parameters, outputs, options), on_failure
        self._build()

    def _build(self) -> None:
        from .models import ModelBatches  # which loads CVXPY

        self._core = ModelBatches(*self._declared, gives_nan=self._on_failure == "nan")
