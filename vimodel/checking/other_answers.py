"""The entries that differ among the answers near one. Each of those answers is certified."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import (
    Mask,
    Vector,
    is_matrix_free,
    largest,
    probe,
    times,
    transposed,
)

from ..diagnosis.remarks import null_moves
from ..polish.algebra import LinearAlgebra
from ..polish.correction import Correction
from ..polish.faces import FAINT
from ..polish.terms import DIGITS, FEWEST_DIGITS, ROUNDINGS
from ..reduction.iterate import Iterate
from ..reduction.jacobian_sums import corner_sum
from ..studies.affine import solve_affine
from ..verdict.accept import accept
from ..verdict.certificate import Certificate
from .point import Point

# An answer at a vertex of the set of answers is followed over so many faces of that set.
FACES = 3


def undetermined(point: Point) -> Mask | None:
    """None if the point cannot be certified with a Jacobian that is a matrix."""
    if is_matrix_free(point.terms.jacobian):
        return None
    if (answer := _certified(point, point.pair.point, point.pair)) is None:
        return None
    differs = np.zeros(point.lifted.size, bool)
    for _ in range(FACES):
        found = _neighbour(point, answer, _off_weak_bounds(answer))
        if found is None:
            break
        answer, differs = found[0], differs | found[1]
    moves = null_moves(_correction(answer))
    found = _neighbour(point, answer, (answer.pair.point + move for move in moves))
    return differs | found[1] if found else differs


def _correction(answer: Certificate) -> Correction:
    assert answer.newton is not None
    return answer.newton.correction


def _certified(point: Point, near: Vector, known: Iterate) -> Certificate | None:
    evaluator = point.evaluator
    pair = evaluator.pair(point.lifted.region.project(near), known.normal)
    if pair is None or evaluator.jacobian(pair.point) is None:
        return None
    pair = Iterate(pair.point, pair.value, known.normal, known.gap) if known.gap else pair
    found = accept(evaluator, pair, LinearAlgebra(point.work))
    return found if found.passes and found.newton else None


def _neighbour(
    point: Point, answer: Certificate, guesses: Iterator[Vector]
) -> tuple[Certificate, Mask] | None:
    """The first guess that is polished to another answer, and the entries in which that differs."""
    units, here = _correction(answer).face.scaling.units, answer.pair.point
    for guess in guesses:
        if (other := _certified(point, guess, answer.pair)) is None:
            continue
        assert answer.error is not None and other.error is not None
        change, aimed = np.abs(other.pair.point - here), largest((guess - here) / units)
        has_stayed = largest((other.pair.point - guess) / units) <= aimed / 2
        differs = change > ROUNDINGS * (answer.error + other.error) + FAINT * aimed * units
        if has_stayed and differs.any():
            return other, differs
    return None


def _off_weak_bounds(answer: Certificate) -> Iterator[Vector]:
    """Where a bound is touched but not pressed, the answers may go on to one side only.

    A Tikhonov step of the linearised problem projects a target on them. The target lies where the
    slacks of those bounds grow, and their forces too.
    """
    correction, pair = _correction(answer), answer.pair
    terms, scaling = correction.terms, correction.face.scaling
    region = terms.lifted.region
    near = DIGITS * terms.own_sizes
    inwards = 1.0 * (pair.point - region.lower <= near) - (region.upper - pair.point <= near)
    inwards *= (np.abs(pair.value) <= DIGITS * terms.entries) & ~region.in_cones
    if not inwards.any():
        return
    jacobian, origin = scaling.jacobian(correction.face.jacobian), pair.point / scaling.units
    generic = probe(origin.size) * FEWEST_DIGITS**0.5
    target = inwards + times(transposed(jacobian), inwards) + generic
    target *= FEWEST_DIGITS * max(largest(origin), 1.0) / largest(target)
    weight = FEWEST_DIGITS / ROUNDINGS
    regularised = corner_sum(weight * sp.eye_array(origin.size, format="csr"), jacobian)
    value = -pair.normal * scaling.weights * (inwards == 0) - weight * target
    step = solve_affine(regularised, origin, value, scaling.region(region), origin).pair
    if largest(step.point - origin) <= largest(target) * origin.size:
        yield step.point * scaling.units
