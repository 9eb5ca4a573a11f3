"""Exceptions shared by the backends and the modeling layer."""


class ModelError(ValueError):
    """The model or an option is malformed, or the backend cannot serve the model.

    >>> try:
    ...     vi.sets.Ball(radius=-1)
    ... except vi.ModelError as error:
    ...     print(error)
    radius must be a nonnegative number, not -1.0.
    """


class TooDense(ModelError):
    """The request needs a dense matrix beyond ``dense_limit``, or more memory than there is."""


class SubproblemError(Exception):
    """A backend has no answer to this subproblem. The method may try a smaller step size.

    >>> class Refusing(vi.backends.Solver):
    ...     def solve(self, subproblem):
    ...         raise vi.backends.SubproblemError("the matrix is singular")
    """


class OutOfTime(Exception):
    """The run's time limit passed inside a subproblem."""
