"""A proof of monotonicity: one constant matrix that is below the Jacobian everywhere in a box.

The operator is M x plus terms a · g(bᵀx). If a is a multiple of b, such a term adds at least its
least slope times b bᵀ. Otherwise its slope must be bounded, and M must outweigh that.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    Indices,
    LowRank,
    Mask,
    Matrix,
    Vector,
    all_finite,
    scaled,
)
from vimodel_backends.linalg.parallel import multiples
from vimodel_backends.region import Region

from ...autodiff.kinks import SAME
from ...autodiff.program import Batch, Program
from ...polish.terms import DIGITS
from ...reduction.jacobian_sums import low_rank_sum
from ..samples import generic_point
from ..subject import Formula
from .expansion import Expansion, TooLarge
from .ridges import POLE, UNKNOWN, Ridges
from .symmetric import SymmetricPart

# For a front end that cannot quote its terms.
WORDS = {"multiply": "a product", "divide": "a quotient", "select": "a branch", "ramp": "a kink"}


class Proof(NamedTuple):
    """If it fails, ``obstacle`` is the ``term`` in a ``row`` that stopped it, or says why."""

    holds: bool
    is_strict: bool = False
    is_affine: bool = False
    obstacle: str = ""
    term: str = ""
    row: int | None = None


class Terms(NamedTuple):
    """The terms a · g(bᵀx), with a and b as rows, and what is known of each slope.

    Where a = α b, the slope is that of α g. If it exceeds ``least`` at all but isolated points,
    ``rise`` is by how much at one of them.
    """

    slots: Indices
    a: Matrix
    b: Matrix
    is_parallel: Mask
    least: Vector
    most: Vector
    rise: Vector


def prove(formula: Formula, region: Region, x: Vector) -> Proof:
    """On the region's box, for the present values of the parameters."""
    if formula.opaque:
        return Proof(False, obstacle=formula.opaque)
    program, movable = Program(formula.graph, formula.form), region.lower < region.upper
    program.load(formula.data)
    try:
        expansion = Expansion(program, movable, region.clip(x))
        linear, weights = expansion.outputs()
    except TooLarge:
        return Proof(False, obstacle="too many of its terms hold long sums")
    if formula.matrix is not None:
        linear = low_rank_sum([linear, formula.matrix])
    linear = scaled(linear, movable.astype(float), movable.astype(float))
    weights = sp.csr_array((sp.diags_array(1.0 * movable) @ weights).T)
    weights.eliminate_zeros()
    if not (all_finite(linear) and all_finite(weights)):
        return Proof(False, obstacle="a coefficient is not finite")
    slots = np.flatnonzero(np.diff(weights.indptr))
    if not slots.size:
        bound = SymmetricPart(linear)
        is_strict = bound.is_definite(movable)
        return Proof(is_strict or bound.is_semidefinite, is_strict, True, "its matrix is too large")

    def stopped_at(slot: int, why: str) -> Proof:
        row = int(weights[[slot]].indices[0])
        return Proof(False, obstacle=why, term=_quoted(formula, program, slot), row=row)

    sample = generic_point(region, x, spread=0.5, seed=0)
    ridges = Ridges(expansion.operations, program.size, region, sample)
    for slot in slots[ridges.slots.ridge[slots] == UNKNOWN][:1]:
        if any(batch.function and batch.function.name for batch in _batches(program)):
            return Proof(False, obstacle="it holds a Python function")
        return stopped_at(slot, "is not a function of one variable, or of one sum of them")
    for slot in slots[ridges.slots.ridge[slots] == POLE][:1]:
        return stopped_at(slot, "may have a pole within the variables' bounds")
    terms = _terms(ridges, slots, weights[slots])
    is_bounded = np.isfinite(terms.least) & (terms.is_parallel | np.isfinite(terms.most))
    for place in np.flatnonzero(~is_bounded)[:1]:
        crosses = "has slopes by other variables that may have no limit"
        why = "may fall as steeply as it likes" if terms.is_parallel[place] else crosses
        return stopped_at(slots[place], why)
    floor = low_rank_sum([linear, *_lower_bounds(terms)])
    bound = SymmetricPart(floor)
    if bound.is_semidefinite:
        return Proof(True, _is_strict(floor, bound, terms, movable))
    if (place := _steepest_fall(terms, bound)) is None:
        return Proof(False, obstacle="its linear part falls, and the rest may not make up for that")
    return stopped_at(slots[place], "may fall faster than the other terms rise")


def _terms(ridges: Ridges, slots: Indices, a: Matrix) -> Terms:
    b, count = ridges.sums[ridges.slots.ridge[slots]], slots.size
    leaders, factors, _ = multiples(sp.vstack([a, b], "csr"), SAME)
    is_parallel = leaders[:count] == leaders[count:]
    slope = ridges.slots.slope[slots] * np.where(is_parallel, factors[:count], 1.0)[:, None]
    whole, at_sample = slope.hull(), slope.lower[:, -1]
    rise = at_sample - whole.lower
    rises = is_parallel & ridges.slots.is_analytic[slots] & (rise > DIGITS * np.abs(whole.lower))
    rise = np.where(rises & np.isfinite(rise), rise, 0.0)
    return Terms(slots, a, b, is_parallel, whole.lower, whole.upper, rise)


def _lower_bounds(terms: Terms) -> list[LowRank]:
    """For a slope within ρ of its middle, ±2ρ (aᵀd)(bᵀd) ≤ ρ (t (aᵀd)² + (bᵀd)² / t), for any t."""
    a, b, is_parallel = terms.a, terms.b, terms.is_parallel
    middle = np.where(is_parallel, 0.0, (terms.least + terms.most) / 2)
    radius = np.where(is_parallel, 0.0, (terms.most - terms.least) / 2)
    balance = np.sqrt(b.power(2).sum(axis=1) / a.power(2).sum(axis=1))
    return [
        _outer(b, np.where(is_parallel, terms.least, -radius / (2 * balance)), b),
        _outer(a, middle, b),
        _outer(a, -radius * balance / 2, a),
    ]


def _outer(left: Matrix, weights: Vector, right: Matrix) -> LowRank:
    """The weighted sum of the outer products of the rows."""
    kept, size = np.flatnonzero(weights), left.shape[1]
    columns = sp.csr_array((sp.diags_array(weights[kept]) @ left[kept]).T)
    return LowRank(sp.csr_array((size, size)), columns, right[kept])


def _is_strict(floor: LowRank, bound: SymmetricPart, terms: Terms, movable: Mask) -> bool:
    """Whether every direction meets a rising slope: of the bound, or of a term that exceeds it."""
    is_single = np.diff(terms.b.indptr) == 1
    rest = movable.copy()
    rest[terms.b[np.flatnonzero(is_single & (terms.rise > 0))].indices] = False
    shared = terms.rise * ~is_single
    if rest.any() and shared.any():
        bound = SymmetricPart(low_rank_sum([floor, _outer(terms.b, shared, terms.b)]))
    return bound.is_definite(rest)


def _steepest_fall(terms: Terms, bound: SymmetricPart) -> int | None:
    """The term that takes most from a direction in which the bound is negative."""
    if bound.fall is None:
        return None
    along_a, along_b = terms.a @ bound.fall.direction, terms.b @ bound.fall.direction
    steepest = np.maximum(np.abs(terms.least), np.abs(terms.most))
    crossing = steepest * np.maximum(along_a**2, along_b**2)
    losses = np.where(terms.is_parallel, -terms.least * along_b**2, crossing)
    return int(np.argmax(losses)) if losses.max() > 0 else None


def _batches(program: Program) -> list[Batch]:
    return [batch for level in program.levels for batch in level.batches]


def _quoted(formula: Formula, program: Program, slot: int) -> str:
    batch = next(batch for batch in _batches(program) if slot < batch.slots.stop)
    ends = batch.slots.start + np.cumsum([entries.size for _, entries in batch.pieces])
    node = batch.pieces[ends.searchsorted(slot, side="right")][0]
    if formula.quote and node.source is not None:
        return formula.quote(node.source)
    return WORDS.get(node.kind, node.kind)
