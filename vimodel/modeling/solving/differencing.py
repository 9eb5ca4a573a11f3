"""Slopes by a parameter that no tape can follow, from differences whose steps check each other."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Mask, Vector

# Steps begin at this share of a parameter's size, and shrink by the factor until two agree.
FIRST_STEP, SHRINK, STEPS = 1e-3, 8.0, 14
# Slopes agree if they differ by the first share, and are not to be trusted beyond the second.
AGREE, TRUSTED = 1e-8, 1e-4


class Slopes(NamedTuple):
    """Of each entry of a function: forwards, backwards, and whether those can be trusted."""

    ahead: Vector
    behind: Vector
    sure: Mask

    @property
    def bent(self) -> Mask:
        """Which entries have a kink."""
        both = np.abs(self.ahead) + np.abs(self.behind)
        return np.abs(self.ahead - self.behind) > 10 * TRUSTED * both

    def filled(self) -> "Slopes":
        """At the edge of a domain, the one side that exists stands for both."""
        ahead = np.where(np.isnan(self.ahead), self.behind, self.ahead)
        return Slopes(ahead, np.where(np.isnan(self.behind), ahead, self.behind), self.sure)


def slopes(function: Callable[[float], Vector], at: float, value: Vector, terms: Vector) -> Slopes:
    """``value`` is the function at ``at``, and ``terms`` are the sizes that its rounding is of."""
    (ahead, first), (behind, second) = (
        _one_sided(function, at, value, np.abs(value) + terms, sign) for sign in (1.0, -1.0)
    )
    found = Slopes(ahead, behind, (first | np.isnan(ahead)) & (second | np.isnan(behind))).filled()
    return found._replace(sure=found.sure & np.isfinite(found.ahead))


def _one_sided(
    function: Callable[[float], Vector], at: float, value: Vector, terms: Vector, sign: float
) -> tuple[Vector, Mask]:
    """For each entry the extrapolation (Richardson's) that its neighbour confirms best."""
    best, doubt = np.full(value.size, np.nan), np.full(value.size, np.inf)
    for steps in _ladders(at):
        last = older = np.full(value.size, np.nan)
        for step in steps:
            step = (at + sign * step) - at
            slope = (function(at + step) - value) / step
            better = slope + (slope - last) / (SHRINK - 1)
            # Rounding can hide a slope altogether, and then two steps agree on zero.
            noise = EPS * terms / abs(step)
            own = np.abs(better - older) / SHRINK + noise
            best, doubt = np.where(own < doubt, better, best), np.fmin(own, doubt)
            last, older = slope, better
            if ((doubt <= AGREE * np.abs(best)) | (noise >= doubt)).all():
                break
        if (doubt <= AGREE * np.abs(best))[best != 0].all() and best.any():
            break
    return best, (doubt <= TRUSTED * np.abs(best)) | (best == 0)


def _ladders(at: float) -> Iterator[Vector]:
    """Steps from the parameter's own size, then from 1, since its value may be zero by chance."""
    for size in (abs(at), 1.0)[not at : 2 if abs(at) < 1 else 1]:
        steps = FIRST_STEP * size / SHRINK ** np.arange(STEPS)
        yield steps[steps > 4 * EPS * abs(at)]
