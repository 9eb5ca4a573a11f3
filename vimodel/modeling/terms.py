"""Splitting costs and penalties into terms to differentiate and terms to treat as cones."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Inequality

from ..errors import ModelError
from .atoms import rule_for
from .translate import differentiated_arguments, leaves, quoted, walk

# Affine atoms that are linear in their one varying argument, so that they distribute over sums.
DISTRIBUTIVE = frozenset(
    {"NegExpression", "Sum", "MulExpression", "multiply", "DivExpression", "reshape", "Promote"}
)


def split_penalty(penalty: Any) -> tuple[list[Any], list[Any]]:
    """The smooth and the conic terms of a convex penalty.

    A penalty has CVXPY's meaning, so a term that restricts the domain, like −log x, is conic.
    """
    terms = _terms(penalty)
    conic = [_has_kink(term) or not all(map(_is_implied, term.domain)) for term in terms]
    return (
        [term for term, flag in zip(terms, conic, strict=True) if not flag],
        [term for term, flag in zip(terms, conic, strict=True) if flag],
    )


def split_cost(cost: Any, own: list[Any], who: str) -> tuple[list[Any], list[Any]]:
    """The smooth terms of a cost, and its nonsmooth convex terms of the ``own`` variables."""
    if not _has_kink(cost):
        return [cost], []
    smooth, conic = [], []
    own_ids = set(map(id, own))
    for term in _terms(cost):
        variables = set(map(id, leaves([term], cp.Variable)))
        if not variables & own_ids:
            continue
        if _has_kink(term) and variables <= own_ids and term.is_convex():
            conic.append(term)
        elif atom := _refused_atom(term):
            raise ModelError(
                f"The atom {atom} in the cost of {who} has no derivative. A nonsmooth term, here "
                f"{quoted(term)}, must be convex and hold only that player's own variables."
            )
        else:
            smooth.append(term)
    return smooth, conic


def _is_implied(constraint: Any) -> bool:
    """Whether signs alone, such as ``nonneg=True``, show that a constraint holds."""
    return isinstance(constraint, Inequality) and constraint.expr.is_nonpos()


def _terms(expression: Any) -> list[Any]:
    """Expressions that sum to the given one."""
    if isinstance(expression, AddExpression):
        return [term for argument in expression.args for term in _terms(argument)]
    arguments = expression.args
    varying = [k for k, argument in enumerate(arguments) if not argument.is_constant()]
    name = type(expression).__name__
    linear = isinstance(expression, AffAtom) and name in DISTRIBUTIVE and len(varying) == 1
    if not linear or (name == "DivExpression" and varying == [1]):
        return [expression]
    k = varying[0]
    parts = _terms(arguments[k])
    if len(parts) == 1 or any(part.shape != arguments[k].shape for part in parts):
        return [expression]
    return [expression.copy([*arguments[:k], part, *arguments[k + 1 :]]) for part in parts]


def _refused_atom(expression: Any) -> str | None:
    """The name of an atom of the variables that has no derivative, if there is one."""
    for node in walk([expression], differentiated_arguments):
        if node.args and rule_for(node) is None and not node.is_constant():
            return type(node).__name__
    return None


def _has_kink(expression: Any) -> bool:
    """Whether it has an atom with no derivative, or a norm that no power smooths at zero."""

    def children(node: Any) -> list[Any]:
        smoothing = isinstance(node, Power) and not node.p.parameters() and node.p.value > 1
        return node.args[0].args if smoothing and isinstance(node.args[0], Pnorm) else node.args

    norms = (node for node in walk([expression], children) if isinstance(node, Pnorm))
    return bool(_refused_atom(expression)) or any(not norm.is_constant() for norm in norms)
