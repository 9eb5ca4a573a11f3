"""Exceptions shared by the backends and the modeling layer."""


class ModelError(ValueError):
    """The model or an option is malformed, or the backend cannot serve the model."""


class TooDense(ModelError):
    """The request needs a dense matrix beyond ``dense_limit``, or more memory than there is."""


class SubproblemError(Exception):
    """A backend has no answer to this subproblem. The method may try a smaller step size."""


class OutOfTime(Exception):
    """The run's time limit passed inside a subproblem."""
