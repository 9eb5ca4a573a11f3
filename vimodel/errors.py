"""The error and the warning that users see."""

from vimodel_backends.errors import ModelError

__all__ = ["ConvergenceWarning", "ModelError"]

ModelError.__module__ = "vimodel"  # the name under which tracebacks tell users to catch it

# It ends a warning about a kink. A layer, which has no such method, leaves it out.
ONE_SIDED_ADVICE = " Use derivative() for a direction."


class ConvergenceWarning(UserWarning):
    """A solve ended without a certified answer, or with one that needs a caveat.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
    ...     print(vi.solve(np.exp, 0.0, max_iter=1).status)
    iteration_limit
    """
