"""Equilibration: units in which the Jacobian, the unknowns and the operator are all near 1."""

import math

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.graphs import links
from vimodel_backends.linalg.matrices import (
    SMALL_ORDER,
    Matrix,
    Vector,
    is_matrix_free,
    largest,
    magnitudes,
    median,
    norm,
    probe,
    row_maxima,
    scaled,
    times,
    transposed,
)

from ..evaluation import Evaluator
from ..iterate import Iterate
from ..jacobian_sums import corner_sum
from ..lifting import Lifted
from .factors import Scaling
from .fitting import fitted_factors, unevenness
from .secants import secant_slopes

RUIZ_PASSES = 12
# Units are powers of two, so balancing beyond a factor of this is lost anyway.
BALANCED = 2.0
# A constant Jacobian shows all of the problem, so the fit replaces its plain factors only if the
# constants come out more even by this logarithm. Many tiny coefficients would mislead a fit.
WORTH_A_FIT = 1.0
# Numbers in one unit are about this uneven anyway, so a large problem is then spared the fit.
SCATTER = 1.5
# Data this far below its neighbours is taken for rounding noise, not for a scale.
NOISE = 1e-12
# A bound holds an unknown if it bears this share of the terms of its row.
PRESSED = 1e-3
# The typical x is at most this many times the size that a curved constraint has of its own.
CURVED_REACH = 32.0
# A start should err on the large side: this many times the even repair of a violated row.
SHARED_REPAIR = 2.0


def scaling_at(evaluator: Evaluator, at: Iterate, local: bool = True) -> Scaling:
    """A scaling for the problem around a point, or with ``local`` for that very point."""
    lifted, jacobian = evaluator.lifted, evaluator.latest_jacobian(at.point)
    found = _equilibrate(lifted, at.point, at.value, jacobian)
    if local or lifted.affine or is_matrix_free(jacobian):
        return found
    if not (slopes := secant_slopes(evaluator, at, jacobian, found.units)).any():
        return found
    jacobian = corner_sum(sp.diags_array(slopes, format="csr"), jacobian)
    return _equilibrate(lifted, at.point, at.value, jacobian)


def answer_scaling(evaluator: Evaluator, at: Iterate, constants: Vector) -> Scaling:
    """A scaling in which a near answer's entries can be compared, given the rows' ``constants``."""
    data = _without_noise(evaluator, at)
    forces = np.where(constants > 0, constants, np.abs(data.value))
    return _equilibrate(evaluator.lifted, data.point, forces, evaluator.latest_jacobian(at.point))


def _without_noise(evaluator: Evaluator, at: Iterate) -> Iterate:
    """A near answer with zeros for the numbers that are only rounding, and so show no scale.

    Those are the values that are no larger than their residuals, and the unknowns of a row whose
    residual rivals all of its terms. In a cone, each entry takes its share of the whole.
    """
    lifted, jacobian = evaluator.lifted, evaluator.latest_jacobian(at.point)
    if is_matrix_free(jacobian):
        return at
    residuals, shared = np.abs(at.force), lifted.region.shared
    terms = times(lifted.magnitudes(jacobian), np.abs(at.point)) + np.abs(at.value)
    is_all_noise = residuals > PRESSED * shared(terms)
    is_noise = times(lifted.magnitudes(jacobian, mirrored=True), is_all_noise.astype(float)) > 0
    if not lifted.affine:  # a share of 1e-100 under a logarithm is scaled by its slope alone
        work = np.abs(at.point) * terms
        is_noise |= (work < NOISE * largest(work)) & ~lifted.region.in_cones
    value = at.value * (PRESSED * np.abs(at.value) > residuals)
    point, value = (np.copysign(shared(np.abs(v)), v) for v in (at.point * ~is_noise, value))
    return Iterate(point, value, at.normal)


def face_scaling(evaluator: Evaluator, at: Iterate, is_near: bool = True) -> Scaling:
    """Local units in which each cone is about as large as its force, as Newton's method needs.

    What the bounds hold has no say. Each part that the rest falls into has its own balance. If
    the point ``is_near`` an answer, its residuals are noise.
    """
    lifted, jacobian = evaluator.lifted, evaluator.latest_jacobian(at.point)
    data = _without_noise(evaluator, at) if is_near else at
    if not lifted.region.cones or is_matrix_free(jacobian):
        return _equilibrate(lifted, data.point, data.value, jacobian)
    region, in_x, sizes = lifted.region, lifted.in_x, lifted.magnitudes(jacobian)
    terms = times(sizes, np.abs(at.point)) + np.abs(at.value)
    held = (np.abs(at.normal) > PRESSED * terms) & ~region.in_cones
    free = np.where(held, 0.0, 1.0)
    found = _equilibrate(lifted, data.point, data.value * free, scaled(jacobian, free, free))
    units, parts = found.units, region.parts(*links(jacobian, ~held))

    def most(values: Vector) -> Vector:
        highest = np.zeros(parts.max() + 1)
        np.maximum.at(highest, parts, np.abs(values) * free)
        return highest[parts]

    place, push = at.point / units, at.value * found.weights
    extent = most(np.where(in_x, place, push))
    # The multipliers of rows that repeat each other can have any size, so they do not count.
    own = push - lifted.constraint_value(at.point) * found.weights
    force = most(np.where(in_x, own, 0) + np.where(in_x, push, place) * region.in_cones)
    slope = most(in_x * found.weights * row_maxima(sizes, units * in_x * free))
    ratio = np.divide(force, extent, out=np.ones_like(force), where=extent * force > 0)
    units = units * power_of_two(np.sqrt(np.maximum(ratio, slope))) ** np.where(in_x, -1, 1)
    pulls = [row_maxima(side, units * free) for side in (sizes, lifted.magnitudes(jacobian, True))]
    pull = np.maximum.reduce([*pulls, np.abs(at.normal)])
    units[held] = power_of_two(1 / (found.gain * pull[held]))
    return Scaling(units, found.gain)


def with_even_rows(evaluator: Evaluator, at: Iterate) -> Scaling:
    """Local units in which each row of the Jacobian also has a weight of its own."""
    scaling, jacobian = scaling_at(evaluator, at, local=True), evaluator.jacobian(at.point)
    if is_matrix_free(jacobian):
        return scaling
    sizes = scaling.weights * (row_maxima(magnitudes(jacobian), scaling.units) + np.abs(at.value))
    level = evaluator.lifted.region.level
    rows = power_of_two(1 / np.where(level(sizes) > 0, level(sizes), 1.0))
    # Equal weights on repeated equations could make the matrix nilpotent, which no shift mends.
    return Scaling(scaling.units, scaling.gain, rows * level(np.abs(probe(rows.size))))


def _equilibrate(lifted: Lifted, point: Vector, value: Vector, jacobian: Matrix) -> Scaling:
    """Ruiz's factors, then the two degrees of freedom that set the sizes of x and of F."""
    primal = lifted.in_x
    if is_matrix_free(jacobian):
        jacobian = _stand_in(lifted, point, jacobian)
    factors, flat = _ruiz(lifted, jacobian, point, value)
    extent, force = _extent_and_force(lifted, point, value, factors)
    if not extent and not lifted.affine:
        extent = _typical((factors * value)[primal])  # a Jacobi step
    if extent and force and (force > extent or flat):
        # Forces dwarf what F′ can produce, as in a linear program: trade F′ for balance.
        trade = math.sqrt(force / extent)
        factors = factors * np.where(primal, 1 / trade, trade)
        extent = force = math.sqrt(extent * force)
    size = power_of_two(np.array(max(extent, force) or 1.0))
    return Scaling(lifted.region.balanced(power_of_two(factors) * size), float(size**-2))


def _ruiz(lifted: Lifted, jacobian: Matrix, point: Vector, value: Vector) -> tuple[Vector, bool]:
    """Ruiz's factors, one for row i and column i and one per cone, and whether F′ is zero.

    They start from unit constraint rows and a unit F′, so the result does not depend on the
    units of F or of any row. If that leaves the constants uneven, they start from a fit.
    """
    primal, region = lifted.in_x, lifted.region
    entries = magnitudes(jacobian)
    mirrored = transposed(entries)
    moving = region.lower < region.upper  # a fixed unknown's coefficient is part of the constant

    def maxima(weights: Vector) -> Vector:
        weights = weights * moving
        return np.maximum(row_maxima(entries, weights), row_maxima(mirrored, weights))

    reach = region.level(maxima(primal.astype(float)))
    slope = _geometric_mean(reach[primal])
    if not lifted.affine:
        slope = min(slope, _weighted_mean(reach[primal], point[primal]) or slope)
    root = math.sqrt(slope or 1.0)
    factors = np.where(primal, 1 / root, root / np.where(reach > 0, reach, 1.0))

    def balanced(factors: Vector) -> Vector:
        for _ in range(RUIZ_PASSES):
            sizes = region.level(factors * maxima(factors))
            sizes[sizes == 0] = 1.0
            if max(sizes.max(), 1 / sizes.min()) <= BALANCED:
                break
            factors = factors / np.sqrt(sizes)
        return factors

    places = [np.where(point != 0, point, region.lower), region.upper]
    plain = balanced(factors)
    spread = unevenness(plain, value, places)
    margin = WORTH_A_FIT * lifted.affine
    if spread > (margin if lifted.size <= SMALL_ORDER else SCATTER):
        fitted = balanced(fitted_factors(region, jacobian, value, places, plain))
        if unevenness(fitted, value, places) < spread - margin:
            return fitted, not slope
    return plain, not slope


def _extent_and_force(
    lifted: Lifted, point: Vector, value: Vector, factors: Vector
) -> tuple[float, float]:
    """The typical size of x and of the forces on it, in the units of ``factors``; 0 if unknown."""
    primal, region = lifted.primal, lifted.region
    place, pushes = point / factors, value * factors
    violations = np.where((region.lower == 0) & (pushes > 0), 0.0, pushes)[primal:]
    if lifted.layout.coupling is not None:  # a long row is repaired by many entries
        coupling = lifted.layout.quick_coupling
        linear = factors[: coupling.shape[0]]
        spread = ((magnitudes(coupling) @ linear) * linear)[primal:]
        violations[: spread.size] /= np.maximum(spread / SHARED_REPAIR, 1.0)
    extent = _typical(place[:primal])
    extent = max(extent, _typical(violations))
    # A start at zero that is feasible, up to noise in the data, leaves only the room around it.
    room = np.abs(np.append(region.lower / factors, region.upper / factors))
    room = np.append(room[np.isfinite(room)], np.abs(pushes[primal:]))
    room = room[room > NOISE * largest(room)]
    if room.size and extent <= NOISE * (middle := median(room)):
        # Bounds beyond the reach of a Newton step say nothing about x.
        extent = middle if lifted.size > primal or middle < _typical(pushes) else extent
    force = max(_typical(pushes[:primal]), _typical(place[primal:]))
    # A curved constraint has a size of its own, which a far origin must not dwarf.
    if lifted.model.smooth and (own := max(force, _typical(pushes[primal:]))):
        extent = min(extent, CURVED_REACH * own)
    return extent, force


def _stand_in(lifted: Lifted, point: Vector, jacobian: Matrix) -> Matrix:
    """A matrix like F̃′, with a multiple of the identity in place of a matrix-free F′."""
    direction = np.append(probe(lifted.primal), np.zeros(lifted.size - lifted.primal))
    slope = norm((jacobian @ direction)[: lifted.primal]) / norm(direction)
    identity = sp.eye_array(lifted.primal, format="csr") * (slope if math.isfinite(slope) else 1.0)
    return corner_sum(identity, lifted.constraint_jacobian(point))


def _typical(values: Vector) -> float:
    """The root mean square of the nonzero entries."""
    return norm(values) / math.sqrt(np.count_nonzero(values) or 1)


def _geometric_mean(values: Vector) -> float:
    logs = np.log(values[values > 0])
    return float(np.exp(logs.sum() / logs.size)) if logs.size else 0.0


def _weighted_mean(slopes: Vector, x: Vector) -> float:
    """Weighted by x², so that the steep slopes of tiny shares under a logarithm do not count."""
    weights = np.square(x / (largest(x) or 1.0)) * (slopes > 0)
    return float(slopes @ weights / (weights.sum() or 1.0))


def power_of_two(values: Vector) -> Vector:
    """The nearest to each, since scaling by one adds no rounding."""
    return np.exp2(np.minimum(np.maximum(np.rint(np.log2(values)), -500), 500))
