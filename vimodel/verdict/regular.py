"""The verdict on a regular answer, which ``accept`` tries first. It serves whole stacks too.

An answer is regular if each bound that holds it is pressed firmly, and the Newton matrix of the
other entries is far from singular. If Newton's correction there is only rounding, each of the
``checks`` would pass, and in any scaling. This refuses nothing: other points go on to those checks.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Matrix, Vector, largest, probe
from vimodel_backends.linalg.stacks import Flags, all_of, each_times

from ..polish.active_sets import FaceSolver, Guess, Reached, Stack
from ..polish.lifted_steps import Steps
from ..polish.terms import DIGITS, FEWEST_DIGITS, GRADUAL, ROUNDINGS, Terms
from ..reduction.evaluation import VANISHED, Evaluator
from . import membership
from .certificate import Certificate
from .kinks import kink_errors
from .taylor import REACHES

# The share of a row's terms that is its rounding.
NOISE = EPS / 2
# An entry that has moved by many times its size needs further corrections.
TRIES = 3
# A zero counts as this large, so that its error may be what has vanished.
LEAST_SIZE = VANISHED / DIGITS


class Verdicts(NamedTuple):
    """For each member: whether it ``passes``, its polished point, F there, and its error."""

    passes: Flags
    point: Vector
    value: Vector
    error: Vector


def accept_each(stack: Stack, solver: FaceSolver, reached: Reached) -> Verdicts:
    """Judge where active-set steps have ended, each entry by its own size and its own terms."""
    guess, value, jacobian, is_open, _ = reached
    point, magnitudes = guess.point, stack.magnitudes(jacobian)
    if all_of(~is_open):
        return Verdicts(is_open, point, value, point * np.nan)
    solver.select(is_open)
    least: Vector | float = LEAST_SIZE
    for tries_left in range(TRIES - 1, -1, -1):
        size, misfit = np.abs(point), np.abs(value)
        scale = size + least
        noise = (each_times(magnitudes, scale) + misfit) * NOISE
        forces = _samples(point.shape[-1], point.ndim) * noise
        forces[0] = value
        responses = solver.solve(forces)
        excess, sample = responses[0], responses[1]
        error = np.abs(excess + excess) + np.hypot(sample, responses[2]) + EPS * size
        is_quiet = misfit <= ROUNDINGS * noise
        # The factors of a singular face may give a small sample, but not one that solves it.
        is_solved = np.abs(each_times(jacobian, sample) - forces[1]) <= FEWEST_DIGITS * noise
        is_met = is_quiet & is_solved & (error < DIGITS * scale)
        is_firm = np.where(guess.side, guess.side * value, np.inf) > (GRADUAL * ROUNDINGS) * noise
        holds = np.where(guess.held, is_firm, is_met)
        if np.count_nonzero(holds) == holds.size:
            passes = is_open
            break
        passes = is_open & holds.all(-1)
        may_gain = is_open & ~passes & ~(is_met | guess.held).all(-1)
        if not (tries_left and may_gain.any()):
            break
        moved = point - excess
        # What a step mostly cancels is tried at zero: only then has a row of zeros no residual.
        moved[(2 * np.abs(moved) <= np.abs(excess)) | (is_met & (point == 0))] = 0.0
        moved = np.minimum(np.maximum(moved, guess.lower), guess.upper)
        point = np.where(may_gain[..., None], moved, point)
        value = stack.value(point)
        least = LEAST_SIZE + _sizes_of_zeros(magnitudes, point, value) * ~guess.held
    found = Verdicts(passes, point, value, error)
    if stack.affine or not np.count_nonzero(passes):
        return found
    return _taylor_tested(stack, solver, guess, jacobian, found, sample, noise, scale)


def _sizes_of_zeros(magnitudes: Matrix, point: Vector, value: Vector) -> Vector | float:
    """An exact zero gets a small share of the least size at which it would rival a row."""
    if not isinstance(magnitudes, np.ndarray):
        return 0.0
    terms = each_times(magnitudes, np.abs(point)) + np.abs(value)
    pulls = (magnitudes / np.where(terms > 0, terms, np.inf)[..., None]).max(-2)
    return np.where((point == 0) & (pulls > 0), DIGITS / pulls, 0.0)


def _taylor_tested(
    stack: Stack,
    solver: FaceSolver,
    guess: Guess,
    jacobian: Matrix,
    found: Verdicts,
    softest: Vector,
    noise: Vector,
    scale: Vector,
) -> Verdicts:
    """F must change as its Jacobian says, far beyond the error. Any misfit counts as error too."""
    reach = np.where(guess.held, 0.0, REACHES[0] * found.error)
    wanted = found.point + np.copysign(reach, softest)
    there = np.minimum(np.maximum(wanted, guess.lower), guess.upper)
    change, predicted = stack.value(there) - found.value, each_times(jacobian, there - found.point)
    stray = np.abs(solver.solve(change - predicted))
    has_saturated = REACHES[0] * np.abs(change) + noise < np.abs(predicted)
    is_confirmed = (
        (there == wanted) & (2 * stray <= reach) & ~has_saturated & (noise > NOISE * VANISHED)
    )
    error = np.maximum(found.error, stray)
    has_digits = error < DIGITS * scale
    passes = found.passes & (guess.held | (is_confirmed & has_digits)).all(-1)
    return Verdicts(passes, found.point, found.value, error)


def certificate(evaluator: Evaluator, steps: Steps) -> Certificate | None:
    """That of one lifted problem if it passes, also in the form that the user wrote."""
    found = accept_each(*steps)
    if not found.passes:
        return None
    lifted, pair = evaluator.lifted, steps.stack.pair(found.point)
    error, sizes = steps.stack.error(found.point, found.error), np.abs(pair.point)
    error = error * (error >= VANISHED)
    is_restated = lifted.model.written or lifted.model.kinks or lifted.region.cones
    terms, relative_error = None, 0.0
    if is_restated:
        terms = Terms(evaluator, pair, evaluator.last_jacobian)
        sizes = lifted.region.level(sizes)
        is_met = np.abs(pair.force) <= ROUNDINGS * terms.noise
        if not is_met.all() or membership.fault(lifted, pair, terms.sizes, terms.entries):
            return None
        relative_error = largest(kink_errors(terms))
    shares = error / np.where(sizes, sizes, 1.0)
    if is_restated and max(relative_error, largest(shares)) > DIGITS:
        return None
    relative_error = max(relative_error, largest(shares[: lifted.primal]))
    return Certificate(pair, True, "", True, error, relative_error, terms=terms)


@lru_cache(maxsize=8)
def _samples(size: int, dimensions: int) -> Vector:
    """A row to be filled, and two patterns of rounding, shaped to multiply the members' noise."""
    rows = np.array([np.zeros(size), probe(size, 0), probe(size, 1)])
    return rows.reshape(3, *[1] * (dimensions - 1), size)
