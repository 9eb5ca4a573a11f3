"""Checks of an answer, and small reference solvers. Nothing here uses vimodel."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

# An answer has six digits: more than a modeller reads, and fewer than the references have.
TOLERANCE = 1e-6


def is_small(misfit: ArrayLike, scale: ArrayLike) -> bool:
    """Whether each entry is negligible beside its scale. NaN is not."""
    return bool(np.all(np.abs(misfit) <= TOLERANCE * np.abs(scale)))


def near(truth: np.ndarray, scale: ArrayLike | None = None) -> Callable[[np.ndarray], bool]:
    """The check that a point is the truth. The default scale is the truth's largest entry."""
    size = np.abs(truth).max() if scale is None else scale
    return lambda point: is_small(point - truth, size)


def is_complementary(
    x: ArrayLike,
    F: ArrayLike,
    x_scale: ArrayLike,
    F_scale: ArrayLike,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
) -> bool:
    """Whether the natural residual over a box is small, with x and F each in its own scale."""
    return is_small(np.clip(F / F_scale, (x - upper) / x_scale, (x - lower) / x_scale), 1.0)


def obeys_coulomb(force: np.ndarray, velocity: np.ndarray, friction: ArrayLike) -> bool:
    """Whether contacts obey Signorini's and Coulomb's laws, by Alart and Curnier's residual.

    Each row is a contact, with its normal entry first. Both arrays are scaled to about 1.
    """
    trial = force[:, 1:] - velocity[:, 1:]
    radius = friction * np.maximum(force[:, 0], 0)
    length = np.maximum(np.linalg.norm(trial, axis=1), np.finfo(float).tiny)
    projected = trial * (np.minimum(radius, length) / length)[:, None]
    touches_or_parts = is_complementary(force[:, 0], velocity[:, 0], 1.0, 1.0)
    return touches_or_parts and is_small(force[:, 1:] - projected, 1.0)


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """A root in a bracket, to full relative precision."""
    return brentq(function, low, high, xtol=1e-300, maxiter=1000)


def above_obstacle(M: sp.sparray, q: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Solve x ≥ lower ⟂ Mx + q ≥ 0 for an M-matrix, by Chandrasekaran's method."""
    M = sp.csr_array(M)
    x, free = lower.copy(), np.zeros(q.size, bool)
    while True:
        force = M @ x + q
        lifted = ~free & (force < 0)
        if not lifted.any():
            return x
        free |= lifted
        x[free] -= spsolve(M[free][:, free].tocsc(), force[free])
