"""The error and the warning that users see."""

from vimodel_backends.errors import ModelError

__all__ = ["ConvergenceWarning", "ModelError"]


class ConvergenceWarning(UserWarning):
    """A solve ended without a certified answer, or with one that needs a caveat."""
