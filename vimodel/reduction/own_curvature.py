"""The curvature of each player's problem, along the constraints that hold that player.

With a barrier, a bound or an inequality is a spring whose stiffness is its force over its slack.
Without one it is rigid if it is pressed, and absent otherwise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import Cone
from vimodel_backends.linalg.definite import cholesky
from vimodel_backends.linalg.matrices import (
    Indices,
    Matrix,
    Vector,
    all_finite,
    largest,
    multiplied_out,
    norm,
    prefers_dense,
    probe,
    scaled,
    stored_entries,
    to_dense,
)
from vimodel_backends.memory import check_memory

from .iterate import Iterate
from .lifting import Lifted
from .model import Choosers
from .scaling.factors import Scaling

# Beside the largest curvature, a rigid constraint is this stiff, and less than this is flat.
RIGID, FLAT = 1e8, 1e-5
# Shifts are tried in steps of this factor.
LADDER = 3.0
INVERSE_ITERATIONS = 8


class NegativeCurvature(NamedTuple):
    """A player's problem has it along ``direction``, and ``shift`` is enough to undo that."""

    player: int
    entries: Indices
    shift: float
    direction: Callable[[], Vector]


def negative_curvatures(
    lifted: Lifted,
    scaling: Scaling,
    at: Iterate,
    jointly: bool = False,
    choosers: Choosers | None = None,
    hold_touched: bool = False,
) -> Iterator[NegativeCurvature]:
    """Those of the players whose problems are not convex at a point. All is in scaled units.

    ``choosers`` takes the place of the model's. With ``hold_touched``, a constraint is rigid even
    if it is not pressed, so that a direction is feasible both ways.
    """
    choosers = choosers or lifted.model.choosers
    primal, region = lifted.primal, scaling.region(lifted.region)
    point, own = at.point * scaling.units, slice(primal)
    assert choosers is not None
    hessian = choosers.hessian(point[own], lifted.smooth_multipliers(point))
    pushes = lifted.pushes(point)
    if not (all_finite(hessian) and all_finite(pushes)):
        return
    hessian = multiplied_out(scaled(hessian, scaling.weights[own], scaling.units[own]))
    rows = scaled(pushes, scaling.units[primal:], scaling.weights[own])
    size = largest(hessian.data if sp.issparse(hessian) else hessian.ravel())
    ratios = np.where(at.normal != 0, np.abs(at.normal) / region.slack(at.point, at.normal), 0.0)
    if not at.gap:  # a bound that is touched but not pressed may be left
        ratios[np.abs(at.normal) <= FLAT * size] = 0.0
        ratios[primal:][at.point[primal:] <= region.lower[primal:]] = np.inf
    if hold_touched:
        clearance = np.minimum(at.point - region.lower, region.upper - at.point)
        ratios[own][clearance[own] <= FLAT] = np.inf
        ratios[primal:][np.abs(at.normal[primal:]) <= FLAT * size] = 0.0
    ratios[region.lower == region.upper] = np.inf
    springs = np.minimum(np.append(ratios[own], 1 / ratios[primal:]), RIGID * size)
    stiffness = sp.diags_array(springs * ~region.in_cones, format="csr")
    for cone in region.cones:
        stiffness += _cone_springs(cone, at, primal, RIGID * size)
    total = stiffness[own, own] + rows.T @ stiffness[primal:, primal:] @ rows
    total = sp.csr_array(total + (hessian + hessian.T) / 2)
    groups = [np.arange(primal)] if jointly and choosers.groups else choosers.groups
    for player, entries in enumerate(groups if size else ()):
        block, shift = total[entries][:, entries], FLAT * size
        block = to_dense(block) if prefers_dense(entries.size, stored_entries(block)) else block
        while not (solve := _definite_solve(block, shift)) and shift < RIGID * size:
            shift *= LADDER
        if solve and shift > FLAT * size:
            yield NegativeCurvature(player, entries, shift, _lowest_mode(solve, entries.size))


def _cone_springs(cone: Cone, at: Iterate, primal: int, rigid: float) -> Matrix:
    """From the slope Ω of the projection: Ω⁻¹ − I on a cone of x, its inverse on multipliers."""
    indices, width = cone.indices, cone.indices.shape[1]
    check_memory(40.0 * indices.size * width, "The curvature of a cone", "Square the norm")
    slopes = cone.slopes((at.point + at.normal)[indices])
    blocks = np.stack([slopes(np.tile(unit, (len(indices), 1))) for unit in np.eye(width)], axis=1)
    shares, frames = np.linalg.eigh((blocks + blocks.mT) / 2)
    shares = np.where(indices[:, :1] < primal, 1 - shares, shares)
    springs = np.where(
        shares > 1 - FLAT, rigid, np.where(shares < FLAT, 0.0, shares / (1 - shares))
    )
    values = (frames * springs[:, None, :]) @ frames.mT
    places = indices.repeat(width), np.tile(indices, width).ravel()
    return sp.csr_array((values.ravel(), places), shape=(at.point.size,) * 2)


def _definite_solve(matrix: Matrix, shift: float) -> Callable[[Vector], Vector] | None:
    """The solve of the shifted matrix, if that is positive definite."""
    identity = (
        np.eye(len(matrix)) if isinstance(matrix, np.ndarray) else sp.eye_array(matrix.shape[0])
    )
    return cholesky(matrix + shift * identity).solve


def _lowest_mode(solve: Callable[[Vector], Vector], size: int) -> Callable[[], Vector]:
    def mode() -> Vector:
        vector = probe(size)
        for _ in range(INVERSE_ITERATIONS):
            vector = solve(vector / norm(vector))
        return vector / largest(vector)

    return mode
