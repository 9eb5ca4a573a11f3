"""``vi.solve``: the front end for NumPy functions."""

from collections.abc import Callable
from typing import Any, Unpack

from vimodel_backends.linalg.matrices import Vector

from . import inputs, labels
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
    """
    settings, plain = Options.parse(options), jac is None and jac_sparsity is None
    if isinstance(F, Operator) and F.jac is not None and not plain:
        raise ModelError("F already has a Jacobian, so jac and jac_sparsity must not be given.")
    operator = F if isinstance(F, Operator) and plain else Operator(F, jac, jac_sparsity)
    start = inputs.finite_array(x0, "x0")
    if not start.size:
        raise ModelError("x0 is empty.")
    over = Reals() if over is None else over
    if not isinstance(over, Set):
        raise ModelError(f"over must be a set from vi.sets, such as Orthant(), not {over!r}.")

    errors = DomainErrors()

    def assemble(project: bool) -> Assembly:
        assembly = Assembly(start, project, settings.dense_limit, errors)
        assembly.add_labels(labels.of_array(x0, "x0"))
        over._add_to(assembly, start.shape)
        return assembly

    assemblies = [assemble(project=False)]
    basis = assemblies[0].basis()

    def name(entry: int) -> str:
        position = entry if basis is None else basis[:, [entry]].nonzero()[0][0]
        return inputs.subscript("x", position, start.shape)

    def shaped(flat: Vector) -> Vector:
        return (flat.copy() if basis is None else basis @ flat).reshape(start.shape)

    def projected() -> Model:
        assemblies.append(assemble(project=True))
        return model(assemblies[-1], None)

    def model(assembly: Assembly, alternative: Callable[[], Model] | None) -> Model:
        region = assembly.region()
        field = FunctionField(
            operator, start.shape, settings.dense_limit, errors, basis, "F", assembly.labels
        )
        flat = start.ravel() if basis is None else basis.T @ start.ravel()
        smooth = tuple(assembly.smooth)
        written = operator.jac is not None or bool(smooth)
        return Model(
            field, flat, region, assembly.rows(), smooth, name, alternative, written, errors=errors
        )

    whole = model(assemblies[0], projected if assemblies[0].projectable else None)
    result, pair, multipliers, marginals, *_ = Session().solve(whole, settings, shaped)
    result.multipliers = assemblies[-1].reported(multipliers)
    for block in assemblies[-1].projected_simplices:  # their normals hide the bounds' share
        marginals[block] = (pair.value[block] - pair.value[block].min()) * (pair.point[block] == 0)
    result._marginal = shaped(marginals)
    warn_unless_solved(result)
    return result
