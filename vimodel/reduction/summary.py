"""A lifted problem in words."""

import numpy as np

from vimodel_backends.linalg.matrices import LowRank, Matrix, is_matrix_free, stored_entries

from .lifting import Lifted


def summary(lifted: Lifted, jacobian: Matrix) -> list[str]:
    """Lines on the sizes, on what was lifted, and on the Jacobian."""
    region, layout, primal = lifted.region, lifted.layout, lifted.primal
    kinks = int(lifted.is_kink.sum())
    own = primal - kinks
    bounded = np.isfinite(region.lower[:own]) | np.isfinite(region.upper[:own])
    kept = [f"bounds on {bounded.sum()} unknowns"] * bool(bounded.any())
    conic = sum(cone.indices.size for cone in layout.dual_cones)
    multipliers = {
        "equalities": layout.lifted.size - layout.signed.sum() - conic,
        "inequalities": layout.signed.sum() + lifted.size - primal - layout.lifted.size,
    }
    moved = [f"{count} for {kind}" for kind, count in multipliers.items() if count]
    for cone in region.cones:
        count, dimension = cone.indices.shape
        stays = int((cone.indices[:, 0] < primal).sum())
        for number, target in ((stays, kept), (count - stays, moved)):
            if number:
                noun = "set" if cone.kind == "projection" else "cone"
                cones = f"{number} {cone.kind} {noun}{'s' * (number > 1)} of dimension {dimension}"
                target.append(cones if target is kept else f"{number * dimension} for {cones}")
    kind = "a piecewise-linear" if kinks else "an affine"
    return [
        f"Variational inequality in {own} unknowns, "
        f"with {kind if lifted.model.operator.affine else 'a nonlinear'} operator",
        *([f"Kinks: {kinks} more unknowns, with complementarity conditions"] if kinks else []),
        f"Kept in the set: {', '.join(kept) or 'nothing (all of R^n)'}",
        f"Lifted to multipliers: {', '.join(moved) or 'nothing'}",
        f"Jacobian: {lifted.size} x {lifted.size}, {_storage(jacobian)}",
    ]


def _storage(jacobian: Matrix) -> str:
    if is_matrix_free(jacobian):
        return "matrix-free"
    if isinstance(jacobian, np.ndarray):
        return "dense"
    rank = f" plus rank {jacobian.right.shape[0]}" if isinstance(jacobian, LowRank) else ""
    return f"sparse{rank}, {stored_entries(jacobian)} stored entries"
