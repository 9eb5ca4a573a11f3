"""Solving an affine problem again, by Newton steps from one active set to the next."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.matrices import Mask, Vector, probe

from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from .algebra import Lent
from .correction import Newton, RegularStep
from .faces import Faces
from .terms import Terms

# The active set may change so often before the method takes over. A free boundary moves by a cell.
FACES = 50
# An entry that has moved by many times its size needs a second step.
TRIES = 2


class Sampled(NamedTuple):
    """An active set, the terms of a point on it, and how far their rounding moves that point."""

    held: Mask
    terms: Terms
    spread: Vector


class LastFace:
    """The Newton system that checked the last answer of an affine problem over a box."""

    def __init__(self, newton: Newton) -> None:
        self.faces, self._correction = newton.faces, newton.correction
        self._face = face = newton.correction.face
        self._sampled = Sampled(face.held, newton.correction.terms, newton.correction.spread)

    @staticmethod
    def of(newton: Newton) -> "LastFace | None":
        """None if such a system cannot serve again."""
        lifted = newton.correction.terms.lifted
        return LastFace(newton) if lifted.affine and not lifted.region.cones else None

    def fits(self, lifted: Lifted) -> bool:
        """Whether a problem differs from the last one only in its constants."""
        if not lifted.affine or lifted.region.cones:
            return False
        return lifted.jacobian(self._correction.pair.point, lambda: None) is self._face.jacobian

    def follow(self, evaluator: Evaluator, last: Iterate) -> tuple[Iterate, Lent] | None:
        """The point that the steps reach from the last answer, and the factors that they leave."""
        region = evaluator.lifted.region
        self.faces = replace(self.faces, region=region)
        bound = np.where(last.normal > 0, region.upper, region.lower)  # which may have moved
        on_bounds = np.where((last.normal != 0) & np.isfinite(bound), bound, last.point)
        pair, step = evaluator.pair(on_bounds, last.normal), None
        if pair and not (self.faces.system and self._face.is_regular and not self._face.iterates):
            return pair, Lent(self.faces, earlier=self._correction)
        try:
            for _ in range(TRIES):
                if pair is None or (step and step.is_rounding):
                    break
                pair, held = self._settled(evaluator, pair)
                step = self._regular_step(evaluator, pair, held) if pair else None
        except SubproblemError:
            return None
        return (pair, Lent(self.faces, step=step)) if pair else None

    def _settled(self, evaluator: Evaluator, start: Iterate) -> tuple[Iterate | None, Mask]:
        """Newton's steps while the active set settles, and the set of the last."""
        faces, system = self.faces, self.faces.system
        assert system is not None
        fixed = faces.region.lower == faces.region.upper
        held = earlier = fixed | (self._sampled.held & (start.value != 0))
        jacobian, changes = faces.scaling.jacobian(self._face.jacobian), [held.size] * 2
        for left in range(FACES, -1, -1):
            system.factor(jacobian, system.shift, Curvature(np.where(held, np.inf, 0.0)))
            point = start.point + _step(faces, start.value, exactly=True)
            if (pair := evaluator.pair(point, point)) is None:
                break
            now = fixed | np.where(held, pair.normal != 0, pair.point != point)
            changes.append(int(np.count_nonzero(now != held)))
            is_settling = 0 < changes[-1] <= max(changes[-3:-1])
            if not (left and is_settling) or np.array_equal(now, earlier):
                break
            start, held, earlier = pair, now, held
        return pair, held

    def _regular_step(self, evaluator: Evaluator, pair: Iterate, held: Mask) -> RegularStep:
        terms, known = Terms(evaluator, pair, self._face.jacobian), self._sampled
        if not (np.array_equal(held, known.held) and known.terms.are_like(terms)):
            # On a singular face it is as large as the shift lets it be, which is too large to pass.
            noises = (terms.noise * probe(held.size, seed) for seed in range(2))
            spread = np.hypot(*(_step(self.faces, noise) for noise in noises))
            self._sampled = known = Sampled(held, terms, spread)
        return RegularStep(terms, held, _step(self.faces, pair.force), known.spread)


def _step(faces: Faces, force: Vector, exactly: bool = False) -> Vector:
    assert faces.system is not None
    return -faces.scaling.units * faces.system.substituted(force * faces.scaling.weights, exactly)
