"""The CVXPY backend: each subproblem goes to a convex solver, then to an exact finish."""

from .backend import Cvxpy
from .solvers import has_ecos

__all__ = ["Cvxpy", "has_ecos"]
