"""What every pickle of a public class shares: a public name, and the number of its format."""

import copy
from typing import Any, ClassVar

from ..errors import ModelError

# Formats 1 and 2 carry no number.
FORMAT = 4


class Stored:
    """A class that users may pickle.

    ``_absent`` has the attributes that an earlier format lacks, with the values that they then get.
    """

    _absent: ClassVar[dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (written := state.get("_format", FORMAT)) > FORMAT:
            raise ModelError(
                f"This {type(self).__name__} was stored in format {written}, and this vimodel "
                f"reads formats up to {FORMAT}. Upgrade vimodel."
            )
        vars(self).update(copy.deepcopy(self._absent) | state)
        for name in ("_format", "_nodes"):  # the second only orders a deep expression
            vars(self).pop(name, None)


def publish(module: str, *classes: Any) -> None:
    """Have pickles name these classes by the module in which users find them."""
    for cls in classes:
        if isinstance(cls, type):
            cls.__module__ = module
