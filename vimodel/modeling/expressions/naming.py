"""Names for what the user has left unnamed: x1, x2, … and p1, p2, …, by their place in a model."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# CVXPY's own names, which count all leaves of the process.
UNNAMED = re.compile(r"\b(var|param)\d+\b")
LETTERS = {"var": "x", "param": "p", "added": "auxiliary"}


class Names:
    """Those of one model. A leaf that was not ``listed`` is numbered when it is first met."""

    def __init__(self) -> None:
        self._given: dict[str, str] = {}
        self._taken: set[str] = set()
        self._counts, self._closed = dict.fromkeys(LETTERS, 0), False

    def listed(self, leaves: list[Any], closed: bool = False) -> None:
        """Number some leaves in order. After the last, any new variable is one of vimodel's own."""
        names = [leaf.name() for leaf in leaves]
        self._taken.update(names)
        for name in names:
            if match := UNNAMED.fullmatch(name):
                self.of(match)
        self._closed |= closed

    def of(self, match: re.Match[str]) -> str:
        """The name for one of CVXPY's."""
        kind = "added" if self._closed and match[1] == "var" else match[1]
        while match[0] not in self._given:
            self._counts[kind] += 1
            if (name := f"{LETTERS[kind]}{self._counts[kind]}") not in self._taken:
                self._given[match[0]] = name
        return self._given[match[0]]


_current: contextvars.ContextVar[Names | None] = contextvars.ContextVar("names", default=None)


def current() -> Names:
    """The names of the model that is being worked on, or else new ones."""
    return _current.get() or Names()


@contextlib.contextmanager
def using(names: Names) -> Iterator[None]:
    """Messages use these names."""
    token = _current.set(names)
    try:
        yield
    finally:
        _current.reset(token)


def named(method: Callable[P, T]) -> Callable[P, T]:
    """A method whose messages use its model's names."""

    @functools.wraps(method)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        state = vars(arguments[0])
        token = _current.set(state.get("_names") or state.setdefault("_names", Names()))
        try:
            return method(*arguments, **keywords)
        finally:
            _current.reset(token)

    return run


def readable(text: str) -> str:
    """A text without CVXPY's own names."""
    return UNNAMED.sub(current().of, text)


def name_of(leaf: Any) -> str:
    """The name of a variable or a parameter."""
    return readable(leaf.name())
