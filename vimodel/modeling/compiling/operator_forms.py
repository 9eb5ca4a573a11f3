"""A model's operator as one form: the expressions that were given, and the costs' gradients."""

from typing import Any

import numpy as np

from ...autodiff.forms import Form, stack, total
from ...errors import ModelError
from ...operators import Operator
from ..expressions.naming import name_of
from ..expressions.terms import Cost
from ..expressions.translate import Translator
from .variables import Variables


def cost_forms(translator: Translator, costs: list[Cost]) -> list[tuple[Cost, Form]]:
    """Each cost that has smooth terms, with their sum."""
    return [(cost, _total(translator, cost)) for cost in costs if cost.smooth]


def operator_form(
    translator: Translator,
    variables: Variables,
    operators: list[tuple[Any, Any]],
    costs: list[tuple[Cost, Form]],
) -> Form:
    """It has a row for each unknown of the translator's graph. Python functions add nothing."""
    graph = translator.graph
    forms, targets = [], [np.zeros(0, np.intp)]
    for variable, expression in operators:
        if not isinstance(expression, Operator):
            block, place = variables[variable], f"the operator of {name_of(variable)}"
            _finite(translator.translate(expression, place.__str__), place)
            form = translator.spread(expression, variable.shape)
            forms.append(form if block.basis is None else form.times(block.basis.T.tocsr()))
            targets.append(block.indices())
    for cost, form in costs:
        targets.append(variables.indices(cost.variables))
        forms.append(graph.gradient(form, targets[-1]))
    rows = np.concatenate(targets)
    if np.array_equal(rows, np.arange(graph.unknowns)):
        return stack(forms)
    return stack(forms).summed_into(rows, graph.unknowns)


def _total(translator: Translator, cost: Cost) -> Form:
    terms = [translator.translate(term, cost.who.__str__) for term in cost.smooth]
    return _finite(total(terms), cost.who)


def _finite(form: Form, place: str) -> Form:
    if not (np.isfinite(form.weights).all() and np.isfinite(form.offset).all()):
        raise ModelError(f"There is an infinite constant, or a division by zero, in {place}.")
    return form
