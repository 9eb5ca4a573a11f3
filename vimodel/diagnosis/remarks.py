"""What a message adds to its verdict, from what the run has seen. Nothing here factorises."""

from collections.abc import Iterator

import numpy as np

from vimodel_backends.linalg.matrices import Vector, is_matrix_free, largest

from ..polish.correction import Correction
from ..polish.faces import FAINT
from ..polish.terms import FEWEST_DIGITS, ROUNDINGS, Terms
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..verdict.certificate import Certificate
from . import residuals
from .messages import NAMED, listed

ONE_OF_MANY = "The answer is one of many"


def on_answer(evaluator: Evaluator, answer: Certificate) -> list[str]:
    """Sentences on the conditions that fixed variables overrule, and on other answers."""
    return [*_overruled(evaluator, answer), *_one_of_many(evaluator, answer)]


def on_failure(evaluator: Evaluator, best: Iterate) -> list[str]:
    """Sentences on the rows that are furthest off, and on a start at a pole."""
    return [*_furthest_off(evaluator, best), *_start_at_a_pole(evaluator.lifted)]


def null_moves(correction: Correction) -> Iterator[Vector]:
    """Short moves both ways along a null direction of the face, within that face."""
    face, pair = correction.face, correction.pair
    is_moved = face.null_sizes() > 0
    if not is_moved.any() or face.is_matrix_free:
        return
    assert face.solver.null_vector is not None
    way, sizes = face.solver.null_vector * face.scaling.units, natural_sizes(correction)
    way = way * (FEWEST_DIGITS / largest(way / sizes * is_moved))
    way[np.abs(way) <= FAINT * FEWEST_DIGITS * sizes] = 0.0
    for move in (way, -way):
        if share := face.room(pair, correction.terms.lifted.region, move):
            yield share / 2 * move


def natural_sizes(correction: Correction) -> Vector:
    """Each unknown's own size, or its unit if that size is only rounding."""
    sizes = correction.terms.own_sizes
    return np.where(sizes > ROUNDINGS * correction.spread, sizes, correction.face.scaling.units)


def _overruled(evaluator: Evaluator, answer: Certificate) -> Iterator[str]:
    fixed = residuals.fixed_conditions(evaluator.lifted)
    if not fixed.any():
        return
    terms = answer.terms or _known_terms(evaluator, answer.pair)
    if terms and (off := residuals.overruled(terms, fixed, residuals.QUANTIFIED + 1)):
        yield f"A fixed variable's own condition is off: {residuals.quantified(off)}."


def _one_of_many(evaluator: Evaluator, answer: Certificate) -> Iterator[str]:
    """A singular face may be that of a multiple root, so F must confirm a second answer."""
    lifted, pair = evaluator.lifted, answer.pair
    if answer.newton is None or pair.gap:
        return
    correction = answer.newton.correction
    for move in null_moves(correction):
        move = lifted.region.clip(pair.point + move) - pair.point
        if not move[lifted.is_declared].any() or move[lifted.region.in_cones].any():
            continue
        change = _way_to_an_answer(evaluator, correction, move) / natural_sizes(correction)
        entries = np.flatnonzero((np.abs(change) > FEWEST_DIGITS**2) & lifted.is_declared)
        if entries.size:
            names = listed(map(lifted.name, entries[: NAMED + 1].tolist()))
            yield f"{ONE_OF_MANY}, which differ in {names}."
            return


def _way_to_an_answer(evaluator: Evaluator, correction: Correction, move: Vector) -> Vector:
    """A move near this one, or zero. Steps with the face's factors follow a curve of answers."""
    terms, face, pair = correction.terms, correction.face, correction.pair
    noise = np.abs(pair.force) + ROUNDINGS * (terms.noise + terms.rounding * terms.of(move))
    point, last, sizes = pair.point + move, np.inf, natural_sizes(correction)
    while other := evaluator.pair(point, pair.normal):
        way = other.point - pair.point
        if largest((way - move) / sizes) > largest(move / sizes) / 2:
            break
        if (np.abs(other.force) <= noise).all():
            return way
        residual = largest(other.force * face.scaling.weights)
        if terms.lifted.affine or face.iterates or not ROUNDINGS * residual < last:
            break
        point, last = other.point + face.solve(-other.force)[0], residual
    return 0 * move


def _furthest_off(evaluator: Evaluator, best: Iterate) -> Iterator[str]:
    """Without a Jacobian the rows' terms are unknown, and the residuals are compared as such."""
    lifted = evaluator.lifted
    if not np.isfinite(best.force).all():
        return
    terms = _known_terms(evaluator, best)
    found = residuals.shares(terms) if terms else np.abs(best.force)
    entries = residuals.worst_of_a_failure(lifted, found)[: residuals.QUANTIFIED + 1]
    if entries.size:
        off = residuals.misfits(lifted, best, found, entries)
        yield f"Furthest off here: {residuals.quantified(off)}."


def _start_at_a_pole(lifted: Lifted) -> Iterator[str]:
    if lifted.model.to_blame is None:
        return
    start = lifted.region.project(lifted.start())[: lifted.primal]
    entries = np.flatnonzero(lifted.model.to_blame(start) & lifted.is_declared[: lifted.primal])
    if entries.size:
        names = listed(map(lifted.name, entries[: NAMED + 1].tolist()))
        yield f"F was not finite at the start, because of {names}. Give those a value."


def _known_terms(evaluator: Evaluator, pair: Iterate) -> Terms | None:
    """By the last Jacobian, so that none of the user's functions is called."""
    jacobian = evaluator.last_jacobian
    if jacobian is None or is_matrix_free(jacobian):
        return None
    return Terms(evaluator, pair, jacobian)
