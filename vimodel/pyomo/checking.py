"""``vimodel.pyomo.check``: a Pyomo model as the subject of a report."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var

from vimodel_backends.work import DEFAULT_DENSE_LIMIT

from ..autodiff.tracing import unknowns_read
from ..checking import reporting
from ..checking.subject import Formula, OwnOperator, Subject
from ..reduction.model import PlainField
from ..report import Finding, Report
from .breaches import misfits
from .pairing import NotSquare
from .system import System, translate
from .transformed import is_transformed


def check(model: Any) -> Report:
    """What is wrong with a model at its variables' values, and whether it is monotone.

    It changes nothing. A condition has the name of its component.

    >>> import pyomo.environ as pyo
    >>> import vimodel.pyomo
    >>> model = pyo.ConcreteModel()
    >>> model.price = pyo.Var(initialize=1)
    >>> model.market = pyo.Constraint(expr=100 == 120 / model.price)
    >>> vimodel.pyomo.check(model).findings[0].names
    ['market']
    """
    with np.errstate(all="ignore"):
        try:
            system = translate(model, DEFAULT_DENSE_LIMIT, math.inf)
        except NotSquare as error:
            finding = Finding("undetermined", error.names, str(error))
            return Report([finding], None, "Not examined, since the system is not square.")
        return reporting.check(_subject(model, system))


def _subject(model: Any, system: System) -> Subject:
    flat, formula = system.model(), Formula(system.graph, system.form())
    start, has_value = system.start.copy(), np.zeros(system.start.size, bool)
    for entry, variable in enumerate(system.variables):
        if variable.value is not None:
            start[entry], has_value[entry] = variable.value, True
    has_value[len(system.variables) :] = has_value.any()
    tape = system.tape()
    # Only a pair says which variable a row belongs to, and with what sign.
    is_paired = np.array([not function.is_equation for function in system.functions])
    field = PlainField(tape.affine, tape.value, tape.jacobian)
    operator = OwnOperator([formula], field, lambda x: tape.terms().value(x), is_paired)
    kinks = 0, flat.start.size - start.size
    return Subject(
        replace(flat, start=np.pad(start, kinks)),
        operator,
        np.pad(has_value, kinks),
        np.pad(unknowns_read(tape.value), kinks),
        np.pad(tape.varying, kinks),
        DEFAULT_DENSE_LIMIT,
        misfits=misfits(system, system.required(), start),
        waived=misfits(system, system.waived(), start),
        absent=_absent(model, system),
    )


def _absent(model: Any, system: System) -> list[str]:
    """The free variables that no active part holds, but for those that a transformation added."""
    return [
        variable.name
        for variable in model.component_data_objects(Var, active=True)
        if not (variable.fixed or system.knows(variable) or is_transformed(variable.parent_block()))
    ]
