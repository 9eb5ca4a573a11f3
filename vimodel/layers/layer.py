"""A model as a function of NumPy arrays."""

from typing import Any, Unpack

from vimodel_backends.linalg.matrices import Vector

from ..data.storing import publish
from ..options import Keywords
from .stored import OnFailure, StoredLayer


class Layer(StoredLayer):
    """The answer of a ``vi.Problem``, ``Game`` or ``Saddle``, as a function of its ``parameters``.

    A call takes an array for each, and returns a tuple with one for each of ``variables``, among
    which a constraint stands for its dual value. An array with one more leading axis than its
    parameter is a batch. A member that is not solved raises an error or, with
    ``on_failure="nan"``, gives NaN. The options are those of ``vi.solve``.

    >>> x, price = cp.Variable(nonneg=True), cp.Parameter()
    >>> layer = vi.Layer(vi.Problem({x: 2 * x - price}), [price], [x])
    >>> layer([-1.0, 3.0])[0].round(6)
    array([0. , 1.5])
    """

    def __init__(
        self,
        problem: Any,
        parameters: Any,
        variables: Any,
        on_failure: OnFailure = "raise",
        **options: Unpack[Keywords],
    ) -> None:
        self._declare(problem, parameters, variables, on_failure, options)

    def __call__(self, *values: Any) -> tuple[Vector, ...]:
        return self._core.answers(values)


publish("vimodel", Layer)
