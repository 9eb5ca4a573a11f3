"""Equilibria in PyTorch: ``Layer``, ``operator`` and ``solve``."""

from importlib.util import find_spec

if find_spec("torch") is None:
    raise ModuleNotFoundError(
        "vimodel.torch needs PyTorch. Install vimodel with its extra `torch`.", name="torch"
    )

from ..data.storing import publish
from .functions import operator, solve
from .layer import Layer

__all__ = ["Layer", "operator", "solve"]

publish(__name__, Layer)
