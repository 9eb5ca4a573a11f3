"""Whether a point is in its cones and a vector is normal to them there."""

import math

import numpy as np

from vimodel_backends.cones import Oracle
from vimodel_backends.linalg.matrices import Vector, largest, norm, probe
from vimodel_backends.region import Region

from ..iterate import Iterate
from ..reduction.lifting import Lifted
from .terms import DIGITS

# The error of a projection, relative to the largest entry of its cone.
PROJECTION_ROUNDING = 1e-13
FALSE_PROJECTION = (
    "The function given to Projection is not the Euclidean projection on a convex set. It must "
    "return the nearest point, and leave points of the set alone."
)


def fault(lifted: Lifted, pair: Iterate, terms: Vector) -> str:
    """What is wrong with a pair in the cones, or nothing. ``terms`` are the sizes of its forces.

    The point, the normal and the two together are each projected in units of their own size. The
    last is left out if the pair has a gap.
    """
    region = lifted.region
    if not region.cones:
        return ""
    if not projections_hold(region, pair):
        return FALSE_PROJECTION
    sizes = region.shared(np.abs(pair.point))
    own, forces = region.units_near(sizes), region.units_near(terms)
    both = np.sqrt(own / forces)
    for units, point, normal, scale in (
        (own, pair.point / own, 0.0, sizes / own),
        (None, 0 * own, pair.normal / forces, terms / forces),
        (both, pair.point / both, pair.normal * both, sizes / both + terms * both),
    )[: 2 if pair.gap else 3]:
        for cone in region.cones:
            if isinstance(cone, Oracle) and (units is None or not cone.trusted):
                continue
            inside, allowed = point[cone.indices], scale[cone.indices]
            scaled = cone if units is None else cone.scaled(units[cone.indices[:, 0]])
            moved = np.abs(scaled.project((point + normal)[cone.indices]) - inside)
            allowed = DIGITS * allowed + PROJECTION_ROUNDING * allowed.max(axis=1, keepdims=True)
            for entry in cone.indices[~(moved <= allowed)][:1]:
                return f"The {cone.kind} set of {lifted.name(entry)} is not met, or not tight."
    return ""


def projections_hold(region: Region, at: Iterate) -> bool:
    """Whether users' projections behave as such around a pair.

    A projection Π leaves its own results alone, and ⟨v − Π(v), Π(w) − Π(v)⟩ ≤ 0 for all v and w.
    """
    for cone in region.cones:
        if not isinstance(cone, Oracle) or cone.trusted:
            continue
        point, normal = at.point[cone.indices], at.normal[cone.indices]
        size = norm(point[0]) or 1.0
        normal = normal * (size / (norm(normal[0]) or 1.0))
        shifts = [probe(point.size, seed) / math.sqrt(point.size) for seed in range(3)]
        reaches = [sign * size * reach for reach in (1e-2, 1.0) for sign in (1, -1)]
        outside = np.vstack([point + normal + r * shift for r in reaches for shift in shifts])
        outside = np.vstack([point + normal, outside])
        images = np.vstack([cone.project(row[None]) for row in outside])
        again = np.vstack([cone.project(row[None]) for row in images[::4]])
        pushes = outside - images
        angles = pushes @ images.T - (pushes * images).sum(axis=1, keepdims=True)
        # The margins admit a projection that is itself computed to about six digits.
        moved = max(largest(again - images[::4]), largest(images[:1] - point))
        if not (moved <= 1e-5 * size and angles.max() <= 1e-6 * size**2):
            return False
    return True
