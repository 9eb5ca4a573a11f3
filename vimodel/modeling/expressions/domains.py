"""Where atoms are defined, and where they have no derivative."""

from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind

from .atoms import differentiated_arguments, reduced_entries, rule_for
from .walking import Fold, Given, current_value, has_given, leaves, walk

FLOORS = {"log": [0.0], "entr": [0.0], "xexp": [0.0], "log1p": [-1.0]}
FLOORS |= {"rel_entr": [0.0, 0.0], "kl_div": [0.0, 0.0]}
# The tape's derivatives of a matrix function grow as the fifth power of the side.
LARGEST_SIDE = 8
# Affine atoms whose entries are each one entry of their arguments.
REARRANGING = (
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Hstack", "Vstack", "Concatenate", "NegExpression"),
)


def floors(node: Any, polynomials: bool = True) -> dict[int, Any]:
    """The least value of each argument that has one, by position, as CVXPY means the atom.

    CVXPY defines x³ only for x ≥ 0. Without ``polynomials``, whole powers are defined everywhere.
    """
    if is_kind(node, "Power", "EntrywisePower"):
        if not is_fixed(exponent := internals.exponent(node)) or has_given(exponent):
            return {0: 0.0}
        if (power := current_value(exponent)) is None:
            return {}
        everywhere = (power >= 0) & (power % 1 == 0)
        if polynomials:
            everywhere &= np.log2(np.maximum(power, 1)) % 1 == 0
        if np.all(everywhere):
            return {}
        return {0: np.where(everywhere, -np.inf, 0.0) if np.any(everywhere) else 0.0}
    if is_kind(node, "Pnorm"):
        return {0: 0.0} if internals.exponent(node) < 1 else {}
    if is_kind(node, "GeoMean"):
        floor = np.full(node.args[0].shape, -np.inf)
        floor.flat[reduced_entries(node)[:, internals.mean_weights(node)[0]]] = 0.0
        return {0: floor}
    if is_kind(node, "quad_over_lin"):
        return {1: 0.0}
    return dict(
        enumerate(next((FLOORS[name] for name in internals.kinds(node) if name in FLOORS), []))
    )


def nlp_floors(node: Any) -> dict[int, Any]:
    """The ``floors`` as CVXPY's ``nlp=True`` means them, where x⁻² is 1 / x² on both sides of 0."""
    found = floors(node, polynomials=False)
    if not (found and is_kind(node, "Power", "EntrywisePower")):
        return found
    exponent = internals.exponent(node)
    if not is_fixed(exponent) or has_given(exponent):
        return found
    floor = np.where(current_value(exponent) % 2 == 0, -np.inf, found[0])
    return {0: floor} if np.isfinite(floor).any() else {}


def is_extended(node: Any) -> bool:
    """Whether ``nlp=True`` defines a power beyond the domain that the DCP rules assume.

    There its curvature, monotonicity and sign are not those that CVXPY reports.
    """
    if not is_kind(node, "Power", "EntrywisePower"):
        return False
    assumed = open_floors(node).get(0, -np.inf)
    return bool(np.any(assumed > nlp_floors(node).get(0, -np.inf)))


def extension_finder() -> Fold[bool]:
    """Says whether an expression or a constraint holds a power that ``is_extended``."""
    return Fold(lambda node, below: any(below) or is_extended(node))


def open_floors(node: Any, polynomials: bool = True) -> dict[int, Any]:
    """Those ``floors`` that the signs of the arguments do not already imply."""
    return {
        position: floor
        for position, floor in floors(node, polynomials).items()
        if not node.args[position].is_nonneg() and not is_fixed(node.args[position])
    }


def matrix_argument(node: Any) -> int | None:
    """The position of an argument that must be positive semidefinite."""
    return len(node.args) - 1 if is_kind(node, "log_det", "tr_inv", "MatrixFrac") else None


def has_edge(node: Any) -> bool:
    """Whether a smooth atom has no derivative somewhere: at the edge of its domain, or at zero.

    Huber's loss counts too. In large units it is all but a kink between two flat parts.
    """
    if differentiated_arguments(node)[0] is not node.args[0]:
        return False
    bounded = any(not is_fixed(node.args[place]) for place in floors(node))
    return bounded or is_kind(node, "Pnorm", "huber")


def is_kink(node: Any) -> bool:
    """Whether an atom is not smooth at points where answers usually lie, as a norm is at zero."""
    if is_kind(node, "Pnorm"):
        return bool(internals.exponent(node) > 1 and not internals.is_rounded(node))
    return rule_for(node) is None


def is_fixed(expression: Any) -> bool:
    """Whether it has no variables. To CVXPY, x⁰ is constant too."""
    seen, queue = {id(expression)}, [expression]
    for node in queue:  # by breadth, since a variable is usually near the top of a deep expression
        if isinstance(node, cp.Variable):
            return False
        fresh = [part for part in internals.arguments(node) if id(part) not in seen]
        seen.update(map(id, fresh))
        queue += fresh
    return True


def kink_finder() -> Fold[bool]:
    """Says whether an expression has a kink in its variables that no power smooths."""
    return Fold(
        lambda node, below: any(below) or bool(node.args and is_kink(node) and not is_fixed(node)),
        differentiated_arguments,
    )


def domain_finder() -> Fold[bool]:
    """Says whether some atom in an expression may be undefined for some of its arguments."""

    def is_partial(node: Any) -> bool:
        is_power = is_kind(node, "Power", "EntrywisePower")
        shaped = is_power and leaves([internals.exponent(node)], cp.Parameter)
        return bool(shaped or open_floors(node) or matrix_argument(node) is not None)

    return Fold(lambda node, below: any(below) or (bool(below) and is_partial(node)))


def is_separable(expression: Any) -> bool:
    """Whether each entry is affine in one plain unknown, so that a floor on it is a bound."""
    varying: set[int] = set()
    for node in walk([expression]):
        moving = [id(argument) in varying for argument in internals.arguments(node)]
        if isinstance(node, Given):
            return False
        if isinstance(node, cp.Variable):
            if any(node.attributes[name] for name in ("symmetric", "PSD", "NSD")):
                return False
        elif not any(moving):
            continue
        elif not is_kind(node, *REARRANGING):
            scaling = is_kind(node, "AddExpression", "multiply") and sum(moving) == 1
            if not (scaling or (is_kind(node, "DivExpression") and not moving[1])):
                return False
        varying.add(id(node))
    return True
