"""The rule that turns each piecewise-linear atom into forms, with NumPy's meaning."""

from functools import partial
from typing import Any

import numpy as np

from vimodel_backends import cvxpy_internals as internals

from ...autodiff import kinks
from ...autodiff.forms import Form, stack, total
from ...errors import ModelError
from .atoms import Operands, Rule, fold, reduced_entries, rule, scan, sums

KINK_RULES: dict[str, Rule] = {}
kink_rule = partial(rule, among=KINK_RULES)


def kink_rule_for(atom: Any) -> Rule | None:
    """The rule for an atom, if it is piecewise linear."""
    return next((KINK_RULES[name] for name in internals.kinds(atom) if name in KINK_RULES), None)


def _sense(atom: Any) -> float:
    """The least is minus the greatest of the negatives."""
    return -1.0 if internals.is_kind(atom, "minimum", "min") else 1.0


def _greatest(t: Operands, form: Form, groups: Any) -> Form:
    lines = kinks.envelope(t.graph, form, groups)
    return fold(partial(kinks.maximum, t.graph), form, groups) if lines is None else lines


@kink_rule("abs")
def _abs(t: Operands, atom: Any) -> Form:
    return t.graph.apply("magnitude", t.form(atom.args[0]))


@kink_rule("norm1")
def _norm1(t: Operands, atom: Any) -> Form:
    return sums(_abs(t, atom), reduced_entries(atom))


@kink_rule("norm_inf")
def _norm_inf(t: Operands, atom: Any) -> Form:
    return _greatest(t, _abs(t, atom), reduced_entries(atom))


@kink_rule("maximum", "minimum")
def _entrywise_extreme(t: Operands, atom: Any) -> Form:
    sides = stack(t.broadcast(atom)) * _sense(atom)
    return _greatest(t, sides, np.arange(sides.size).reshape(-1, atom.size).T) * _sense(atom)


@kink_rule("max", "min")
def _extreme(t: Operands, atom: Any) -> Form:
    return _greatest(t, t.form(atom.args[0]) * _sense(atom), reduced_entries(atom)) * _sense(atom)


@kink_rule("cummax")
def _running_maximum(t: Operands, atom: Any) -> Form:
    return scan(t, atom, partial(kinks.maximum, t.graph))


@kink_rule("sum_largest")
def _sum_largest(t: Operands, atom: Any) -> Form:
    form, groups, count = t.form(atom.args[0]), reduced_entries(atom), internals.largest_count(atom)
    if count <= 1:
        return _greatest(t, form, groups) * count
    return kinks.sum_largest(t.graph, form, groups, count)


@kink_rule("dotsort")
def _sorted_product(t: Operands, atom: Any) -> Form:
    """Each step down in the sorted weights counts for all the entries above it."""
    form, given = t.form(atom.args[0]), t.form(atom.args[1])
    if not given.is_constant:
        raise ModelError("In an operator, the weights of dotsort must be constants.")
    weights = -np.sort(-np.append(given.offset, np.zeros(form.size - given.size)))
    steps, groups = weights - np.append(weights[1:], 0.0), np.arange(form.size)[None]
    t.graph.check_size(int(np.count_nonzero(steps)) * form.size, "dotsort")
    parts = [
        kinks.sum_largest(t.graph, form, groups, place + 1) * steps[place]
        for place in np.flatnonzero(steps).tolist()
    ]
    return total([Form.constant([0.0]), *parts])


@kink_rule("Table")
def _table(t: Operands, atom: Any) -> Form:
    x, knots, levels = map(t.form, atom.args)
    t.graph.check_size(x.size * knots.size, "interp")
    return kinks.interpolated(t.graph, x, knots, levels)
