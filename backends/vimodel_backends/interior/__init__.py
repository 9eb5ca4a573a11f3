"""The paper's options [b] and [c]: a primal-dual interior-point method."""

from .backend import Interior

__all__ = ["Interior"]
