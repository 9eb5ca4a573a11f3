"""The entries that differ among the answers near one. Each of those is refined to rounding."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.matrices import (
    Mask,
    Vector,
    is_matrix_free,
    largest,
    probe,
    row_maxima,
    times,
    transposed,
)

from ..diagnosis.remarks import natural_sizes, null_moves
from ..polish.algebra import LinearAlgebra
from ..polish.correction import Correction
from ..polish.faces import FAINT, Faces
from ..polish.refinement import Refinement
from ..polish.terms import DIGITS, FEWEST_DIGITS, ROUGHLY_CANCELLED, ROUNDINGS
from ..reduction.jacobian_sums import corner_sum
from ..reduction.scaling.equilibration import face_scaling
from ..reduction.scaling.factors import Scaling
from ..studies.affine import solve_affine
from .point import Point

# An answer at a vertex of the set of answers is followed over so many faces of that set.
FACES = 3


def undetermined(point: Point, is_monotone: bool) -> Mask | None:
    """None if the point cannot be refined with a Jacobian that is a matrix."""
    jacobian = point.evaluator.jacobian(point.pair.point)
    if jacobian is None or is_matrix_free(jacobian):
        return None
    symmetric = face_scaling(point.evaluator, point.pair)
    scaling = symmetric if is_monotone or point.lifted.region.cones else _by_rows(point, symmetric)
    faces = LinearAlgebra(point.work).faces(point.lifted.region, scaling)
    if (answer := _refined(point, faces, point.pair.point, point.pair.normal)) is None:
        return None
    differs = np.zeros(point.lifted.size, bool)
    for _ in range(FACES):
        found = _neighbour(point, faces, answer, _off_weak_bounds(answer, symmetric))
        if found is None:
            break
        answer, differs = found[0], differs | found[1]
    guesses = [answer.pair.point + move for move in null_moves(answer)]
    found = _neighbour(point, faces, answer, iter(guesses))
    return differs | found[1] if found else differs


def _by_rows(point: Point, symmetric: Scaling) -> Scaling:
    """A row need not be in the units of its unknown's price, as that of an income is not."""
    terms = point.terms
    units = np.where(terms.own_sizes > FAINT**2 * symmetric.units, terms.own_sizes, symmetric.units)
    rows = row_maxima(point.lifted.magnitudes(terms.jacobian), units)
    return Scaling(units, 1.0, 1 / (units * np.where(rows > 0, rows, 1 / symmetric.weights)))


def _refined(point: Point, faces: Faces, near: Vector, normal: Vector) -> Correction | None:
    """The last correction of Newton's method from a guess, if all that is left is rounding."""
    evaluator, has_cones = point.evaluator, bool(point.lifted.region.cones)
    pair = evaluator.pair(*(faces.complementary(near, normal) if has_cones else (near, normal)))
    if pair is None or evaluator.jacobian(pair.point) is None:
        return None
    refinement = Refinement(evaluator, faces, pair)
    with contextlib.suppress(SubproblemError):
        found = refinement.correction()
        has_moved = found.pair is not pair and (has_cones or not point.lifted.affine)
        if has_moved and refinement.linearise_again(carefully=False):
            found = refinement.correction()
        terms = found.terms
        allowed = ROUNDINGS * (
            found.blur() + terms.rounding * point.lifted.summed(found.pair.point)
        )
        if has_cones:
            allowed += ROUGHLY_CANCELLED * point.lifted.region.level(terms.entries)
        return found if (np.abs(found.pair.force) <= allowed).all() else None
    return None


def _neighbour(
    point: Point, faces: Faces, answer: Correction, guesses: Iterator[Vector]
) -> tuple[Correction, Mask] | None:
    """The first guess that is refined to another answer, and the entries in which that differs."""
    sizes, here = natural_sizes(answer), answer.pair.point
    for guess in guesses:
        if (other := _refined(point, faces, guess, answer.pair.normal)) is None:
            continue
        change, aimed = np.abs(other.pair.point - here), largest((guess - here) / sizes)
        has_stayed = largest((other.pair.point - guess) / sizes) <= aimed / 2
        least = ROUNDINGS * (answer.error() + other.error()) + FAINT * FEWEST_DIGITS * sizes
        if has_stayed and (change > least).any():
            return other, change > least
    return None


def _off_weak_bounds(answer: Correction, scaling: Scaling) -> Iterator[Vector]:
    """Where a bound is touched but not pressed, the answers may go on to one side only.

    A Tikhonov step of the linearised problem projects a target on them. The target lies where the
    slacks of those bounds grow, and their forces too.
    """
    pair, terms, region = answer.pair, answer.terms, answer.terms.lifted.region
    near = DIGITS * terms.own_sizes
    inwards = 1.0 * (pair.point - region.lower <= near) - (region.upper - pair.point <= near)
    inwards *= (np.abs(pair.value) <= DIGITS * terms.entries) & ~region.in_cones
    if not inwards.any():
        return
    jacobian, origin = scaling.jacobian(terms.jacobian), pair.point / scaling.units
    generic = probe(origin.size) * FEWEST_DIGITS**0.5
    target = inwards + times(transposed(jacobian), inwards) + generic
    target *= FEWEST_DIGITS * max(largest(origin), 1.0) / largest(target)
    weight = FEWEST_DIGITS / ROUNDINGS
    regularised = corner_sum(weight * sp.eye_array(origin.size, format="csr"), jacobian)
    value = -pair.normal * scaling.weights * (inwards == 0) - weight * target
    step = solve_affine(regularised, origin, value, scaling.region(region), origin).pair
    is_near = largest(step.point - origin) <= largest(target) * origin.size
    if is_near:
        yield step.point * scaling.units
