"""``vi.solve``: the front end for NumPy functions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np

from vimodel_backends.linalg.matrices import Matrix, Vector, congruent, transposed

from .data import inputs, labels
from .driver.outcome import Outcome
from .driver.session import Session
from .errors import ModelError
from .operators.functions import FunctionField, Operator
from .options import Keywords, Options
from .reduction.domain_errors import DomainErrors
from .reduction.model import Model
from .result import Result, warn_unless_solved
from .sets import Reals, Set
from .sets.blocks import Assembly


def solve(
    F: Callable[..., Any],
    x0: Any,
    over: Set | None = None,
    jac: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find x in the set ``over`` with ⟨F(x), y − x⟩ ≥ 0 for every y in it.

    ``F`` is a function, a ``vi.Operator`` or a ``vi.Affine``. ``jac(x)`` returns an array, a
    sparse matrix or a ``LinearOperator``; without it, derivatives come from finite differences,
    for which ``jac_sparsity`` may mark the entries that can be nonzero.
    ``x0`` gives the start and the shape of the answer, and may lie outside the set. The options
    are ``backend``, ``method``, ``tol``, ``max_iter``, ``time_limit``, ``verbose``, ``callback``
    and ``dense_limit``.

    >>> vi.solve(lambda x: x**3 - [8, -1], np.ones(2), over=vi.sets.Orthant()).x.round(6)
    array([2., 0.])
    """
    if not callable(F) and (callable(x0) or callable(over)) or isinstance(x0, Set):
        raise ModelError("The arguments are in the wrong order. It is vi.solve(F, x0, over).")
    if hasattr(F, "is_dcp"):
        raise ModelError("F is a CVXPY expression. Write vi.Problem({x: F}).solve() for those.")
    settings, plain = Options.parse(options), jac is None and jac_sparsity is None
    if isinstance(F, Operator) and F.jac is not None and not plain:
        raise ModelError("F already has a Jacobian, so jac and jac_sparsity must not be given.")
    operator = F if isinstance(F, Operator) and plain else Operator(F, jac, jac_sparsity)
    posed = Posed(operator, x0, over, settings)
    result = posed.completed(Session().solve(posed.model, settings, posed.shaped))
    warn_unless_solved(result)
    return result


class Posed:
    """An operator and a set as a flat ``model``, with the way back to the shape of x0."""

    def __init__(self, operator: Operator, x0: Any, over: Set | None, options: Options) -> None:
        self._start, self._labels = inputs.finite_array(x0, "x0"), labels.of_array(x0, "x0")
        if not self._start.size:
            raise ModelError("x0 is empty.")
        if not isinstance(over, Set | None):
            raise ModelError(f"over must be a set from vi.sets, such as Orthant(), not {over!r}.")
        self._operator, self.over = operator, Reals() if over is None else over
        self._dense_limit, self._errors = options.dense_limit, DomainErrors()
        self.shape = self._start.shape
        self.model = self._model(project=False)

    def shaped(self, flat: Vector) -> Vector:
        """A flat x in the shape of x0."""
        entries = flat.copy() if self._basis is None else self._basis @ flat
        return entries.reshape(self._start.shape)

    def padded(self, array: Vector) -> Vector:
        """An array of that shape made flat, and followed by a zero for each constraint."""
        rows = self.model.rows.offset.size + sum(part.count for part in self.model.smooth)
        return np.append(self.flat(array), np.zeros(rows))

    def completed(self, outcome: Outcome) -> Result:
        """The result, with its multipliers and marginals."""
        result, pair, multipliers, marginals, *_ = outcome
        result.multipliers = self._assembly.reported(multipliers)
        for block in self._assembly.projected_simplices:  # their normals hide the bounds' share
            forces = pair.value[block]
            marginals[block] = (forces - forces.min()) * (pair.point[block] == 0)
        result._marginal, result._labels = self.shaped(marginals), self._axes()
        return result

    def of_entries(self, jacobian: Matrix) -> Matrix:
        """A Jacobian by the flat x, as one by the entries of x0."""
        return jacobian if self._basis is None else congruent(jacobian, transposed(self._basis))

    def flat(self, array: Vector) -> Vector:
        """An array of the shape of x0, made flat."""
        return array.ravel() if self._basis is None else self._basis.T @ array.ravel()

    def _name(self, entry: int) -> str:
        position = entry if self._basis is None else self._basis[:, [entry]].nonzero()[0][0]
        if axes := self._axes():
            return labels.entry("x", position, axes)
        return inputs.subscript("x", position, self._start.shape)

    def _axes(self) -> list[list[Any]]:
        return labels.along(self._field.known, self._start.shape)

    def _model(self, project: bool) -> Model:
        shape, limit, errors = self._start.shape, self._dense_limit, self._errors
        self._assembly = assembly = Assembly(self._start, project, limit, errors)
        assembly.add_labels(self._labels)
        self.over._add_to(assembly, shape)
        self._basis, region, smooth = assembly.basis(), assembly.region(), tuple(assembly.smooth)
        self._field = FunctionField(
            self._operator, shape, limit, errors, self._basis, "F", assembly.labels
        )
        return Model(
            self._field,
            self.flat(self._start),
            region,
            assembly.rows(),
            smooth,
            self._name,
            partial(self._model, True) if assembly.projectable and not project else None,
            self._operator.jac is not None or bool(smooth),
            errors=errors,
            layout=self,
        )
