"""Taylor tests: whether F changes near a point as its Jacobian says, and how noisy it is."""

import numpy as np

from vimodel_backends.linalg.matrices import Mask, Vector, probe, times

from ..polish.correction import BLUR, Correction
from ..polish.terms import FEWEST_DIGITS, Terms

# F is asked to confirm the Jacobian at these multiples of the error, until it does.
REACHES = (1e3, 1e6, 1e9)


def taylor_tested(given: Correction) -> Correction:
    """A copy with the noise that F shows, in which the entries that fail the test are ``flat``.

    The point is moved by many times its error, to see whether a correction brings it back. That
    exposes a wrong Jacobian, a pole, and a differenced one that hides a null space. A few values
    close together out there show the noise of F (Moré and Wild, 2011), which may be far above the
    rounding of its visible terms. A jump or a pole at the point itself does not pass for noise.
    """
    if given.terms.lifted.affine:
        return given
    correction = given.copy()
    terms, step = correction.terms, np.abs(correction.step)
    if terms.add_rounding_of_sums(terms.saturated):
        correction.sample_rounding()
    for reach in REACHES:
        sizes = REACHES[0] * step + reach * correction.spread
        move = _inside(terms, np.copysign(sizes, correction.softest + correction.step))
        has_no_room = (np.abs(move) < sizes / 2).any()
        if reach > REACHES[0] and has_no_room:
            break
        changes = np.array([terms.change((1 + k * BLUR / REACHES[0]) * move) for k in range(4)])
        predicted = times(correction.face.jacobian, move)
        correction.flat = _failures(correction, sizes, changes, predicted)
        if not correction.flat.any():
            _measure_noise(correction, changes, predicted)
            return correction
        if reach == REACHES[0]:
            nearest = sizes, np.abs(np.nan_to_num(changes[0], posinf=0.0, neginf=0.0))
    _trust_only_values(correction, *nearest)
    return correction


def residuals_at_jumps(correction: Correction) -> Vector:
    """Residuals that seem small only beside a slope that F does not keep, as at an apex."""
    misfit, terms = np.abs(correction.pair.force), correction.terms
    if terms.lifted.affine or not misfit.any():
        return 0 * misfit
    move = terms.share * terms.pair.point * probe(misfit.size) * terms.lifted.in_x
    for way in (_inside(terms, way) for way in (move, np.abs(move), -move)):
        if np.isfinite(change := np.abs(terms.change(way))).all():
            falls_short = change < FEWEST_DIGITS * np.abs(times(correction.face.jacobian, way))
            return misfit * (falls_short & (change > 0) & (misfit > FEWEST_DIGITS * change))
    return 0 * misfit


def _failures(correction: Correction, sizes: Vector, changes: Vector, predicted: Vector) -> Mask:
    """The entries that a correction would not bring back, or whose rows hardly change."""
    if np.isfinite(changes).all():
        strays = np.abs(correction.face.solve(changes[0] - predicted)[0]) > sizes / 2
    else:
        strays = sizes > 0
    # A row that has saturated may still be carried along by its neighbours.
    has_saturated = REACHES[0] * np.abs(changes[0]) + correction.terms.noise < np.abs(predicted)
    return strays | (has_saturated & (changes[0] * sizes != 0))


def _measure_noise(correction: Correction, changes: Vector, predicted: Vector) -> None:
    noise = np.abs(np.diff(changes, 3, axis=0)[0]) / BLUR
    if (np.abs(correction.step) <= BLUR * correction.spread).all():
        # Where F moves in steps, close values are equal, and only the prediction shows them.
        noise = np.maximum(noise, np.abs(changes[0] - predicted))
    if correction.terms.add_noise(noise):
        correction.sample_rounding()


def _trust_only_values(correction: Correction, sizes: Vector, rise: Vector) -> None:
    """Measure the terms, and allow a residual that F soon dwarfs, as at a multiple root."""
    terms, flat = correction.terms, correction.flat
    moves = [_inside(terms, sizes * probe(sizes.size, seed)) for seed in range(2)]
    seen = np.fmax(*(np.abs(terms.change(move)) for move in moves))
    terms.shrink(np.where(flat, np.fmin(BLUR * seen / terms.of(sizes), 1.0), 1.0))
    if terms.add_rounding_of_sums(flat):
        correction.sample_rounding()
    correction.steepness = rise * flat / REACHES[1]


def _inside(terms: Terms, move: Vector) -> Vector:
    """It goes at most halfway to a bound, where F may have a pole."""
    point, clip = terms.pair.point, terms.lifted.region.clip
    ahead = point + 2 * move
    return (clip(np.where(ahead == clip(ahead), ahead, point - 2 * move)) - point) / 2
