"""Restating DCP constraints and convex terms as smooth functions over bounds and cones.

A smooth atom stays as it is, for the tape. Its domain becomes a bound, on a new variable if need
be, so that the iterates stay inside. Only an atom with a kink becomes a cone.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind

from ...errors import ModelError
from ..expressions import domains
from ..expressions.atoms import differentiated_arguments, with_arguments
from ..expressions.terms import Cost
from ..expressions.walking import has_given, leaves, quoted, require_values, walk
from ..expressions.written import Claim, Stated
from . import cone_forms
from .nonconvex import Label, NonconvexDomains

INEQUALITIES = ("Inequality", "NonNeg", "NonPos")


class Restatement:
    """Collects the ``affine`` constraints and the ``curved`` ones, on the tape.

    A constraint that takes something as given is among those, and with ``nlp`` any smooth one.
    Atoms then have the domains of CVXPY's ``nlp=True``, whether or not the DCP rules hold.

    With ``edge_cones``, the kinds of cone that the backend takes, atoms that are smooth except
    at an edge become cones too. ``claims`` hold what the certificate must check
    as it was written, and ``definitions`` what each new variable stands for. ``frozen`` parameters
    were read by value, so a change to one calls for a new restatement; the ``shaping`` ones
    among them define a cone. ``clipped`` has the floors of
    arguments that only rounding can take below them.
    """

    def __init__(self, edge_cones: frozenset[str] | None = None, nlp: bool = False) -> None:
        self._nlp = nlp
        self.affine: list[Stated] = []
        self.curved: list[Stated] = []
        self.claims: list[Claim] = []
        self.definitions: list[tuple[Any, Any]] = []
        self.frozen: list[Any] = []
        self.shaping: list[Any] = []
        self.clipped: dict[int, Any] = {}
        self.has_edge = False
        self._edge_cones = edge_cones
        self._restated: dict[int, tuple[Any, Any]] = {}
        self._inexact: set[int] = set()
        self._guarded: set[int] = set()
        self._has_domain = domains.domain_finder()
        self._has_kink = domains.kink_finder()
        self._nonconvex = NonconvexDomains(
            self._above, self._semidefinite, self._equal_to, self._freeze_exponent
        )

    def add_constraint(self, constraint: Any, label: Label, owner: Any = None) -> None:
        """Add a constraint. Its dual value goes to the user's constraint ``owner``."""
        if all(map(cone_forms.is_affine, constraint.args)):
            return self._add_affine(Stated(constraint, label, owner))
        plain = is_kind(constraint, *INEQUALITIES, "Equality", "Zero")
        if self._nlp and constraint.is_dcp() and self._nonconvex.has_extension(constraint):
            if plain and not any(map(self._has_kink, constraint.args)):
                return self._add_smooth(constraint, label, owner)
            convex = self._nonconvex.without_extensions(constraint, label)
            return self.add_constraint(convex, label, owner)
        if not constraint.is_dcp():
            if self._nlp and plain:
                return self._add_smooth(constraint, label, owner)
            advice = " If it is smooth, nlp=True seeks a local answer." * plain
            raise ModelError(
                f"The set must be convex, but {label()} does not follow CVXPY's DCP rules.{advice}"
            )
        if (cone := cone_forms.norm_cone(constraint)) is not None:
            return self._add_affine(Stated(cone, label, owner, lambda duals: duals[:, 0]))
        if limits := cone_forms.two_sided(Stated(constraint, label, owner)):
            return self._add_affine(limits)
        if not is_kind(constraint, *INEQUALITIES):
            flat = [self._flat(side, side, label) for side in constraint.args]
            return self._add_affine(Stated(internals.rebuilt(constraint, flat), label, owner))
        sides = _sides(constraint)
        left, right = (self._restate(side, label) for side in sides)
        stated = self._add_inequality(left, right, label, owner)
        if any(id(side) in self._inexact for side in sides):
            self.claims.append(Claim(*sides, label, stated))
        return None

    def add_term(self, term: Any, who: str) -> Any:
        """Add a convex term of a cost or a penalty, and return the smooth one that replaces it."""

        def label() -> str:
            return f"{quoted(term)} in {who}"

        convex = term
        if self._nlp and self._nonconvex.has_extension(term):
            if not self._has_kink(term):
                return self._nonconvex.within_domains(term, label)
            convex = self._nonconvex.without_extensions(term, label)
            if not convex.is_convex():
                return self._nonconvex.within_domains(convex, label)
        smooth = self._restate(convex, label)
        if id(convex) in self._inexact:
            self.claims.append(Claim(convex, smooth, label))
        return smooth

    def add_domains(self, cost: Cost) -> list[tuple[Any, bool, str]]:
        """Make bounds of the domains in a cost's smooth terms, where they are the player's own.

        The others would constrain other players. They are returned to be guarded: an expression,
        whether it must be nonnegative or only finite, and the name of the cost.
        """
        edges, own = [], set(map(id, cost.variables))

        def unseen(node: Any) -> list[Any]:
            return differentiated_arguments(node) if self._has_domain(node) else []

        for node in walk(cost.smooth, unseen):
            if id(node) in self._guarded or not self._has_domain(node):
                continue
            if (position := domains.matrix_argument(node)) is not None:
                edges.append((cp.log_det(node.args[position]), False, cost.who))
            self._freeze_exponent(node)
            if self._nlp:
                floors = self._nonconvex.open_floors(node)
            else:
                floors = domains.open_floors(node, polynomials=False)
            for position, floor in floors.items():
                argument = node.args[position]
                if not (separable := domains.is_separable(argument)):
                    self._guarded.add(id(node))  # it is the same for every player
                if separable and own >= set(map(id, leaves([argument], cp.Variable))):
                    self._add_affine(
                        Stated(argument >= floor, f"the domain of {cost.who}".__str__, is_edge=True)
                    )
                else:
                    edges.append((argument - np.maximum(floor, -1e300), True, cost.who))
        return edges

    def _add_smooth(self, constraint: Any, label: Label, owner: Any = None) -> None:
        """Add an equation or an inequality that need not be convex."""
        sides = [self._nonconvex.within_domains(side, label) for side in constraint.args]
        if any(new is not old for new, old in zip(sides, constraint.args, strict=True)):
            constraint = internals.rebuilt(constraint, sides)
        self.curved.append(Stated(constraint, label, owner, is_smooth_only=True))

    def _equal_to(self, smooth: Any, label: Label, **attributes: Any) -> Any:
        """A variable that equals a smooth expression."""
        variable = cp.Variable(smooth.shape, **attributes)
        self.definitions.append((variable, smooth))
        self.curved.append(Stated(variable == smooth, label, is_smooth_only=True))
        return variable

    def _freeze_exponent(self, node: Any) -> None:
        """The domain of a power depends on the value of its exponent."""
        if is_kind(node, "Power", "EntrywisePower") and not domains.is_fixed(node):
            exponent = internals.exponent(node)
            self.frozen += [] if has_given(exponent) else _parameters([exponent])

    def _restate(self, root: Any, label: Label) -> Any:
        done = self._restated

        def pending(node: Any) -> list[Any]:
            opaque = id(node) in done or internals.inner_problem(node)
            return [] if opaque else differentiated_arguments(node)

        for node in walk([root], pending):
            if id(node) not in done:
                done[id(node)] = node, self._restate_node(node, label)
        return done[id(root)][1]

    def _restate_node(self, node: Any, label: Label) -> Any:
        if inner := internals.inner_problem(node):
            for constraint in inner[1]:
                self.add_constraint(constraint, label)
            return self._restate(inner[0], label)
        given = differentiated_arguments(node)
        args = [self._restated[id(argument)][1] for argument in given]
        if any(id(argument) in self._inexact for argument in given):
            self._inexact.add(id(node))
        if not given or (not internals.is_affine_atom(node) and domains.is_fixed(node)):
            return node
        if not internals.kinds(node) or (domains.is_kink(node) and not internals.has_cones(node)):
            raise ModelError(
                f"The atom {type(node).__name__} in {label()} is not one that is known."
            )
        if self._needs_cones(node):
            if any(argument.is_complex() for argument in args):
                raise ModelError(f"There is a complex number in {label()}; it must be real.")
            flat = [self._flat(old, new, label) for old, new in zip(given, args, strict=True)]
            return self._as_cones(node, flat, label)
        if not internals.is_affine_atom(node):
            self.has_edge |= domains.has_edge(node)
            args = self._inside(node, given, args, label)
        same = all(old is new for old, new in zip(given, args, strict=True))
        return node if same else with_arguments(node, args)

    def _needs_cones(self, node: Any) -> bool:
        if (position := domains.matrix_argument(node)) is not None:
            return bool(node.args[position].shape[0] > domains.LARGEST_SIDE)
        if domains.is_kink(node):
            return True
        cones = self._edge_cones
        exact = cones is not None and ("power" in cones or not internals.is_rounded(node))
        return exact and domains.has_edge(node) and internals.has_cones(node)

    def _as_cones(self, node: Any, args: list[Any], label: Label) -> Any:
        self._inexact.add(id(node))
        self._freeze(internals.settings(node))
        for part in walk(internals.settings(node)):  # CVXPY compiles a perspective's function
            internals.forget_compiled(part)
        powers = "power" in (self._edge_cones or ())
        if is_kind(node, "log_det"):
            bound, *constraints = cone_forms.log_det_bound(args[0])
        elif powers and is_kind(node, "quad_over_lin") and node.size == 1:
            bound, constraints = cone_forms.quotient_bound(node, *args)
        else:
            exact = internals.unrounded(node) if powers else node
            bound, constraints = internals.atom_as_cones(exact, args)
        for constraint in constraints:
            self.add_constraint(constraint, label)
        if isinstance(bound, cp.Variable) and not any(bound is argument for argument in args):
            self.definitions.append((bound, node))
        return bound

    def _inside(self, node: Any, given: list[Any], args: list[Any], label: Label) -> list[Any]:
        """The arguments of a smooth atom, each in a form that the region keeps in its domain."""
        floors = domains.floors(node) if given[0] is node.args[0] else {}
        inside = []
        for position, (old, new) in enumerate(zip(given, args, strict=True)):
            floor, varies = floors.get(position), not domains.is_fixed(new)
            if varies and position == domains.matrix_argument(node):
                new = self._semidefinite(node, new, label)
            elif varies and floor is not None and not new.is_nonneg():
                new = self._above(floor, old, new, label)
            elif id(old) in self._inexact and not cone_forms.is_affine(new):
                # A new variable in it has no sign yet, on which the atom's convexity may rest.
                new = self._standing_for(old, new, label)
            if new is not args[position] and isinstance(new, cp.Variable):
                self._inexact.add(id(node))
            inside.append(new)
        return inside

    def _above(self, floor: Any, old: Any, new: Any, label: Label) -> Any:
        if not domains.is_separable(new):
            return self._standing_for(old, new, label, bounds=[floor, np.inf])
        self._add_affine(Stated(new >= floor, lambda: f"the domain of {label()}", is_edge=True))
        clipped = cp.reshape(new, new.shape, order="C")
        self.clipped[id(clipped)] = floor
        return clipped

    def _semidefinite(self, node: Any, matrix: Any, label: Label) -> Any:
        if isinstance(matrix, cp.Variable) and matrix.is_symmetric():
            if not matrix.is_psd():
                self._add_affine(Stated(matrix >> 0, lambda: f"the domain of {label()}"))
            return matrix
        symmetric = matrix if is_kind(node, "MatrixFrac") else (matrix + matrix.T) / 2
        return self._standing_for(symmetric, symmetric, label, PSD=True)

    def _flat(self, old: Any, new: Any, label: Label) -> Any:
        return new if cone_forms.is_affine(new) else self._standing_for(old, new, label)

    def _standing_for(self, old: Any, new: Any, label: Label, **attributes: Any) -> Any:
        """A variable that equals an affine expression, or bounds a curved one on its safe side."""
        variable = cp.Variable(old.shape, **attributes)
        self.definitions.append((variable, old))
        if old.is_affine():
            if not cone_forms.is_affine(new):  # as 0 · |x|
                new, constraints = internals.tree_as_cones(old)
                for constraint in constraints:
                    self._add_affine(Stated(constraint, label))
            self._add_affine(Stated(variable == new, label, is_edge="bounds" in attributes))
        else:
            self._add_inequality(*((new, variable) if old.is_convex() else (variable, new)), label)
        return variable

    def _add_inequality(self, left: Any, right: Any, label: Label, owner: Any = None) -> Stated:
        stated = Stated(left <= right, label, owner)
        flat = cone_forms.is_affine(left) and cone_forms.is_affine(right)
        (self.affine if flat and not has_given(stated.constraint) else self.curved).append(stated)
        return stated

    def _add_affine(self, stated: Stated) -> None:
        constraint = stated.constraint
        self._freeze(internals.settings(constraint))
        if is_kind(constraint, "RelEntrConeQuad", "OpRelEntrConeQuad"):
            for part in internals.quadrature_as_cones(constraint):
                self.add_constraint(part, stated.label)
        else:
            chained = is_kind(constraint, "PowConeND")
            rows = self.curved if has_given(constraint) else self.affine
            rows.append(cone_forms.power_chain(stated) if chained else stated)

    def _freeze(self, settings: list[Any]) -> None:
        self.frozen += (parameters := _parameters(settings))
        self.shaping += parameters


def _parameters(expressions: list[Any]) -> list[Any]:
    for setting in filter(has_given, expressions):
        raise ModelError(f"{quoted(setting)} would shape a cone or a domain, and must be fixed.")
    parameters = leaves(expressions, cp.Parameter)
    require_values(parameters)
    return parameters


def _sides(constraint: Any) -> tuple[Any, Any]:
    """The two sides of ``left ≤ right``."""
    if is_kind(constraint, "Inequality"):
        return constraint.args[0], constraint.args[1]
    zero, side = cp.Constant(0.0), constraint.args[0]
    return (zero, side) if is_kind(constraint, "NonNeg") else (side, zero)
