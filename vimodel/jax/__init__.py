"""Equilibria in JAX: ``Layer``, ``operator`` and ``solve``."""

from importlib.util import find_spec

if find_spec("jax") is None:
    raise ModuleNotFoundError(
        "vimodel.jax needs JAX. Install vimodel with its extra `jax`.", name="jax"
    )

from ..data.storing import publish
from .functions import operator, solve
from .layer import Layer

__all__ = ["Layer", "operator", "solve"]

publish(__name__, Layer)
