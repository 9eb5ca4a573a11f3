"""Errors by which a user's function says that it has no value at a point."""

import re
from collections.abc import Callable
from typing import Any

# How the math module words a ValueError, before Python 3.14 and from then on.
MATH_DOMAIN = re.compile(r"math domain error|expected an? (\w+ )*(input|number)|expected argument")


class Undefined:
    """What a call gives in place of a value."""


class DomainErrors:
    """Calls users' functions, and keeps the ``last`` domain error for the message of a failure."""

    def __init__(self) -> None:
        self.last: Exception | None = None
        self._where = ""

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's value, or ``Undefined``. Every other exception passes through."""
        try:
            return function(*arguments)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not MATH_DOMAIN.match(str(error)):
                raise
            self.last, self._where = error, name
            return Undefined

    def quoted(self) -> str:
        """A sentence to end a message with, or nothing."""
        if self.last is None:
            return ""
        error = f"{type(self.last).__name__}: {self.last}"
        return f" At some points {self._where} raised {error}, which counts as not finite."
