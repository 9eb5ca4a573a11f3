"""Expressions as the user wrote them, evaluated at any point without touching their values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind
from vimodel_backends.linalg.matrices import Indices, Mask, Vector

from . import domains
from .walking import Given, walk

# Atoms whose value is a solve of its own, or whose cones are a quadrature by definition.
UNCHECKED = ("PartialProblem", "SuppFuncAtom", "von_neumann_entr", "quantum_rel_entr")


@dataclass(frozen=True)
class Stated:
    """A constraint, affine or smooth. If it carries a user's dual, ``owner`` is that constraint.

    ``to_dual`` adapts its multipliers, one cone a row, to what the owner stores. ``is_edge`` marks
    one that keeps an argument in its domain. ``is_smooth_only`` marks one that need not be convex,
    whatever the DCP rules say.
    """

    constraint: Any
    label: Callable[[], str]
    owner: Any = None
    to_dual: Callable[[Vector], Vector] = np.asarray
    is_edge: bool = False
    is_smooth_only: bool = False


@dataclass(frozen=True)
class Claim:
    """``left ≤ right``. It is tight if ``stated`` has a price, and always if there is none."""

    left: Any
    right: Any
    label: Callable[[], str]
    stated: Stated | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that both sides broadcast to."""
        return np.broadcast_shapes(self.left.shape, self.right.shape)

    def is_checkable(self) -> bool:
        """Whether ``evaluate`` can give both sides."""
        return is_checkable(self.left) and is_checkable(self.right)


def is_checkable(expression: Any) -> bool:
    """Whether ``evaluate`` can give its value."""
    return not any(is_kind(node, *UNCHECKED) for node in walk([expression]))


def evaluate(
    roots: list[Any],
    value_of: Callable[[Any], Vector],
    clip: bool = True,
    taken: Callable[[Any], Vector] | None = None,
) -> list[Vector]:
    """The values of expressions, given those of their variables.

    With ``clip``, an argument that rounding has taken below its domain is put back on the edge.
    What is given has the values of ``taken``, if there are such.
    """
    values: dict[int, Any] = {}
    for node in walk(roots, lambda node: [] if internals.inner_problem(node) else node.args):
        if isinstance(node, cp.Variable):
            value = value_of(node)
        elif isinstance(node, Given):
            value = evaluate([node.expression], taken or value_of, clip)[0]
        elif internals.inner_problem(node):
            value = np.zeros(())
        elif not node.args:
            value = internals.stored_value(node)
        else:
            args = [values[id(argument)] for argument in node.args]
            if not internals.is_affine_atom(node):
                args = [np.asarray(dense(argument), float) for argument in args]
            for position, floor in domains.floors(node).items() if clip else ():
                args[position] = np.maximum(args[position], floor)
            value = atom_value(node, args, value_of)
        values[id(node)] = value if sp.issparse(value) else np.reshape(value, node.shape)
    return [dense(values[id(root)]) for root in roots]


def dense(value: Any) -> Vector:
    """A sparse value as an array, and any other as it is."""
    return value.toarray() if sp.issparse(value) else value


def atom_value(node: Any, args: list[Any], value_of: Callable[[Any], Vector]) -> Any:
    """An atom of these arguments. A perspective reads its other variables from ``value_of``."""
    if is_kind(node, "perspective"):
        scale = max(float(np.ravel(args[0])[0]), 1e-100)  # gives the limit at zero
        inner = internals.perspective_function(node)
        return scale * evaluate([inner], lambda variable: value_of(variable) / scale)[0]
    if is_kind(node, "quad_over_lin"):  # the same, for 0 / 0
        args[1] = np.where(args[1] == 0, 1e-300, args[1])
    try:
        return internals.evaluate(
            internals.unrounded(node) if internals.is_rounded(node) else node, args
        )
    except (ValueError, np.linalg.LinAlgError):  # a matrix that is singular or not finite
        return np.full(node.shape, np.nan)


class WrittenClaims:
    """Implements ``reduction.model.Written``. ``prices`` finds a constraint's multipliers."""

    def __init__(
        self,
        claims: list[Claim],
        value_of: Callable[[Any, Vector], Vector],
        prices: Callable[[Stated], Indices],
    ) -> None:
        self._claims, self._value_of, self._prices = claims, value_of, prices
        self._ends = np.cumsum([np.prod(claim.shape, dtype=int) for claim in claims])

    def sides(self, x: Vector) -> tuple[Vector, Vector]:
        roots = [side for claim in self._claims for side in (claim.left, claim.right)]
        values = evaluate(roots, lambda variable: self._value_of(variable, x))
        flat = [
            np.broadcast_to(v, self._claims[k // 2].shape).ravel() for k, v in enumerate(values)
        ]
        return np.concatenate(flat[::2]), np.concatenate(flat[1::2])

    def binding(self, multipliers: Vector) -> Mask:
        padded = np.append(multipliers, 0.0)  # for the index −1 of a row that is void
        return np.concatenate(
            [padded[self._prices(c.stated)] > 0 if c.stated else [True] for c in self._claims]
        )

    def name(self, entry: int) -> str:
        return self._claims[self._ends.searchsorted(entry, side="right")].label()
