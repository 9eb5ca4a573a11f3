"""The operators that NumPy users declare, and their derivatives."""

from ..data.storing import publish
from .functions import Affine, Operator

__all__ = ["Affine", "Operator"]

publish("vimodel", *map(globals().get, __all__))
