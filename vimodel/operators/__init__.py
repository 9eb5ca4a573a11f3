"""The operators that NumPy users declare, and their derivatives."""

from .functions import Affine, Operator

__all__ = ["Affine", "Operator"]
