"""A declared model as an operator, a set and a start, for ``vi.solve`` and for teaching."""

from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import (
    LARGEST_PRODUCT,
    Matrix,
    Vector,
    multiplied_entries,
    multiplied_out,
)

from ..data import inputs
from ..errors import ModelError
from ..operators import Affine, Operator
from ..reduction.lifting import Lifted
from ..reduction.model import Differencing
from ..sets import Set
from ..sets.modelled import ModelledSet
from .compiling.compiled import Compiled
from .expressions.naming import current, using


def standard_form(compiled: Compiled) -> tuple[Operator, Set, Vector]:
    """It takes over a compiled model, whose data are never loaded again."""
    model, names = compiled.model(), current()
    if model.nonconvex:
        raise ModelError(
            "This model's set moves with the answer or is not convex, so it has no standard form. "
            "A constraint holds a rival's variable or something given, or needs nlp=True."
        )
    region, size = Lifted(model).region, model.start.size
    differencing = Differencing(region.lower[:size], region.upper[:size])

    def flat(x: Any) -> Vector:
        point = inputs.real_array(x, "x")
        if not inputs.same_layout(point.shape, (size,)):
            raise ModelError(f"x has shape {point.shape}, but this model has {size} unknowns.")
        return point.ravel()

    def F(x: Any) -> Vector:
        with np.errstate(all="ignore"), using(names):
            return model.operator.value(flat(x)).reshape(np.shape(x))

    def jacobian(x: Any) -> Matrix:
        with np.errstate(all="ignore"), using(names):
            matrix = model.operator.jacobian(flat(x), differencing)
        if multiplied_entries(matrix) <= LARGEST_PRODUCT:
            matrix = multiplied_out(matrix)
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    zero = np.zeros(size)
    operator = Affine(jacobian(zero), F(zero)) if model.operator.affine else Operator(F, jacobian)
    return operator, ModelledSet(model), model.start.copy()
