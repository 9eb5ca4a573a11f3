"""A cache of one result."""

from collections.abc import Callable
from operator import is_
from typing import Any


class Memo:
    """Remembers one result for as long as its arguments are the very same objects."""

    def __init__(self) -> None:
        self._keys: tuple[Any, ...] | None = None
        self._result: Any = None

    def holds(self, *keys: Any) -> bool:
        """Whether the remembered result is that of these arguments."""
        old = self._keys
        return old is not None and len(old) == len(keys) and all(map(is_, old, keys))

    def get(self, compute: Callable[[], Any], *keys: Any) -> Any:
        """The remembered result, or a new one from ``compute``."""
        if not self.holds(*keys):
            self._keys = self._result = None  # frees the old result first
            self._result, self._keys = compute(), keys
        return self._result
