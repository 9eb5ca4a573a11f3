"""Reducing DCP constraints and penalties to affine cone constraints, with CVXPY's own rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Inequality, OpRelEntrConeQuad, PowConeND, RelEntrConeQuad
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.eval_params import replace_params_with_consts

from vimodel_backends.linalg.matrices import Vector

from ..errors import ModelError
from .translate import leaves, quoted, value_of, walk


class MissingValue(ModelError):
    """A parameter has no value."""


def require_values(parameters: list[Any]) -> None:
    """Refuse a parameter without a value, by name."""
    for parameter in parameters:
        if value_of(parameter) is None:
            raise MissingValue(f"The parameter {parameter.name()} has no value. Set its .value.")


@dataclass(frozen=True)
class Conic:
    """An affine cone constraint. If it carries a user's dual, ``owner`` is that constraint.

    ``to_dual`` adapts its multipliers, one cone a row, to what the owner stores.
    """

    constraint: Any
    label: Callable[[], str]
    owner: Any = None
    to_dual: Callable[[Vector], Vector] = np.asarray


class Reduction:
    """Collects affine cone constraints.

    CVXPY can keep a parameter symbolic only where its DPP rules allow. Any other is ``frozen``
    at its value, and a change to it calls for a new reduction.
    """

    def __init__(self) -> None:
        self.constraints: list[Conic] = []
        self.frozen: list[Any] = []
        self._reducer = Dcp2Cone()

    def add_constraint(self, constraint: Any, label: Callable[[], str]) -> None:
        """Add a user's constraint."""
        if all(map(_is_affine, constraint.args)):
            self._add_affine(Conic(constraint, label, constraint))
        elif not constraint.is_dcp():
            raise ModelError(
                f"The set must be convex, but {label()} does not follow CVXPY's DCP rules."
            )
        elif (cone := _norm_cone(constraint)) is not None:
            self._add_affine(Conic(cone, label, constraint, lambda duals: duals[:, 0]))
        else:
            self._add_affine(Conic(self._reduced(constraint, label), label, constraint))

    def add_penalty(self, term: Any) -> Any:
        """Add the epigraph of a convex term, and return the affine term that replaces it."""
        return self._reduced(term, lambda: f"the domain of {quoted(term)}")

    def _reduced(self, node: Any, label: Callable[[], str]) -> Any:
        parameters = leaves([node], cp.Parameter)
        if parameters and not node.is_dcp(dpp=True):
            require_values(parameters)
            self.frozen += parameters
            if isinstance(node, cp.Expression):
                node = replace_params_with_consts(node)
            else:
                node = node.copy([replace_params_with_consts(part) for part in node.args])
        reduced, extra = self._reducer.canonicalize_tree(node, False)
        for constraint in extra:
            self._add_affine(Conic(constraint, label))
        return reduced

    def _add_affine(self, conic: Conic) -> None:
        constraint = conic.constraint
        if isinstance(constraint, RelEntrConeQuad | OpRelEntrConeQuad):
            first, extra = ApproxCone2Cone().canonicalize_tree(constraint)
            for part in (first, *extra):
                self._add_affine(Conic(self._reduced(part, conic.label), conic.label))
        elif isinstance(constraint, PowConeND):
            self.constraints.append(_power_chain(conic))
        else:
            self.constraints.append(conic)


def _is_affine(expression: Any) -> bool:
    """Whether it is affine atom by atom. To CVXPY, 0 · |x| is affine too."""
    atoms = (node for node in walk([expression]) if node.args and not isinstance(node, AffAtom))
    return expression.is_affine() and all(atom.is_constant() for atom in atoms)


def _norm_cone(constraint: Any) -> Any:
    """‖u‖ ≤ t as one second-order cone with no new variable, so that it can stay in the set."""
    if not isinstance(constraint, Inequality):
        return None
    norm, head = constraint.args
    if not (isinstance(norm, Pnorm) and norm.p == 2 and norm.size == constraint.size):
        return None
    tail = norm.args[0]
    if not (_is_affine(tail) and _is_affine(head) and tail.ndim <= 2 and norm.ndim <= 1):
        return None
    heads = cp.vec(head, order="F") if head.size == norm.size else head * np.ones(norm.size)
    if norm.size == 1:
        return cp.SOC(heads, cp.vec(tail, order="F"))
    return cp.SOC(heads, tail, axis=norm.axis % 2)


def _power_chain(conic: Conic) -> Conic:
    """An n-dimensional power cone as a chain of three-dimensional ones, through running means."""
    cone = conic.constraint
    factors, weights = cone.args[0], np.asarray(cone.alpha.value)
    if cone.axis == 1:
        factors, weights = factors.T, weights.T
    count, width = len(weights), cone.args[1].size
    factors = cp.reshape(factors, (count, width), order="F")
    sums = weights.reshape(count, width).cumsum(axis=0)
    means = [cp.Variable((count - 2, width))] if count > 2 else []
    result = cp.reshape(cone.args[1], (1, width), order="F")
    sides = cp.vstack([factors[:1], *means]), factors[1:], cp.vstack([*means, result])
    flat = [cp.vec(side, order="C") for side in sides]

    def to_dual(duals: Vector) -> Vector:
        links = duals.reshape(count - 1, width, 3)
        return np.vstack([links[0, :, 0], links[:, :, 1], links[-1, :, 2]])

    chain = cp.PowCone3D(*flat, (sums[:-1] / sums[1:]).ravel())
    return Conic(chain, conic.label, conic.owner, to_dual)
