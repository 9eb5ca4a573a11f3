"""Scenarios on an executor: private copies of the model, and what a copy cannot follow."""

import contextlib
import copy
import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals

from ...errors import ModelError

# Each thread's copy of the last model that it was sent, and whether it is solving a copy now.
_here = threading.local()


@dataclass
class Parcel:
    """Something that holds a model, packed so that copying or pickling it needs no deep recursion.

    ``nodes`` lists every expression after its arguments, which are then already known.
    """

    nodes: list[Any]
    content: Any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def copied(self) -> "Parcel":
        """A copy, in which each parameter that a callback computes is a plain one."""
        derived = (node for node in self.nodes if isinstance(node, cp.CallbackParam))
        memo = {
            id(node): cp.Parameter(node.shape, node.name(), **node.attributes) for node in derived
        }
        with internals.LOCK:
            return copy.deepcopy(self, memo)

    def unpacked(self) -> Any:
        """This thread's own copy. In another process it also has ids of that process."""
        if getattr(_here, "token", None) != self.token:
            _here.content, _here.token = self.copied().content, self.token
        return _here.content


@contextlib.contextmanager
def on_a_copy() -> Iterator[None]:
    """Marks the work of this thread as being on a copy."""
    _here.busy = True
    try:
        yield
    finally:
        _here.busy = False


class StaleRead(ModelError):
    """A copy's function has read a parameter of the original model."""


@contextlib.contextmanager
def watched(parameters: list[Any]) -> Iterator[None]:
    """Refuses work ``on_a_copy`` that reads these parameters, since it would get the old values."""

    originals = set(map(id, parameters))

    def refuse(parameter: Any) -> None:
        if getattr(_here, "busy", False) and id(parameter) in originals:
            raise StaleRead(
                f"A function in this model reads the parameter {parameter.name()}, which an "
                "executor changes only in a copy. Write that operator as an expression, or sweep "
                "without an executor."
            )

    with internals.on_read(refuse):
        yield
