"""What one solve leaves for the next, and the short path that needs nothing else."""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import OutOfTime, SubproblemError
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.matrices import EPS, Mask, Matrix, Vector, largest, probe

from ..iterate import Iterate
from ..reduction.evaluation import Evaluator
from ..reduction.faces import Faces
from ..reduction.lifting import Lifted
from ..reduction.scaling import Scaling
from ..verdict.certificate import Certificate, plainly_right
from ..verdict.terms import ROUNDINGS, Terms
from .refinement import Refinement

# The face may change so often before the method takes over. A free boundary moves by a cell.
FACES = 50
# An entry that has moved by many times its size needs a second step.
TRIES = 2


class Sampled(NamedTuple):
    """A face, the terms of a point on it, and how far their rounding moves that point."""

    held: Mask
    terms: Terms
    spread: Vector


@dataclass
class WarmStart:
    """The last answer with its multipliers, its units, and the factors that refined it."""

    pair: Iterate
    scaling: Scaling
    backend: str
    refinement: Refinement | None
    presolved: bool = False
    _sampled: Sampled | None = None

    def fits(self, lifted: Lifted) -> bool:
        """Whether the problem has the same shape, and still starts at that answer."""
        units, x = self.scaling.units, self.pair.point[: lifted.primal]
        if units.size != lifted.size:
            return False
        if lifted.region.cones and not np.array_equal(lifted.region.balanced(units), units):
            return False
        # Writing an answer to a symmetric variable and reading it back changes it by rounding.
        return largest(x - lifted.model.start) <= ROUNDINGS * EPS * largest(x)

    def refined(self, evaluator: Evaluator) -> Certificate | None:
        """The answer from the last face and factors, if only constants have changed, and little."""
        last, self.refinement, lifted = self.refinement, None, evaluator.lifted
        if not (last and (earlier := last.correction) and lifted.affine) or lifted.region.cones:
            return None
        point, normal, face = self.pair.point, self.pair.normal, earlier.face
        if lifted.jacobian(point, lambda: None) is not face.jacobian:
            return None
        bound = np.where(normal > 0, lifted.region.upper, lifted.region.lower)  # which may move
        pair = evaluator.pair(np.where((normal != 0) & np.isfinite(bound), bound, point), normal)
        faces, found = replace(last.faces, region=lifted.region), None
        regular = faces.system and face.solver.drift is None and not face.iterates
        known = self._sampled or Sampled(face.held, earlier.terms, earlier.spread)
        with contextlib.suppress(SubproblemError, OutOfTime):
            for _ in range(TRIES if regular else 0):
                if pair is None or found:
                    break
                pair, held = _settled(evaluator, faces, face.jacobian, known.held, pair)
                if pair:
                    terms = Terms(evaluator, pair, face.jacobian)
                    if not (np.array_equal(held, known.held) and known.terms.are_like(terms)):
                        known = Sampled(held, terms, _spread(faces, terms.noise))
                    found = plainly_right(terms, held, _step(faces, pair.force), known.spread)
            self._sampled = known if found else None
            if pair and not found:  # the factors may now be those of another face
                evaluator.jacobian(point)
                last = Refinement(evaluator, faces, pair, earlier=None if regular else earlier)
                found = last.verdict()
        if not (found and found.passes and found.final):
            return None
        self.pair, self.refinement = found.pair, last
        return found


def _step(faces: Faces, force: Vector, exactly: bool = False) -> Vector:
    assert faces.system is not None
    return -faces.scaling.units * faces.system.substituted(force * faces.scaling.weights, exactly)


def _spread(faces: Faces, noise: Vector) -> Vector:
    """On a singular face it is as large as the shift lets it be, which is too large to pass."""
    return np.hypot(*(_step(faces, noise * probe(noise.size, seed)) for seed in range(2)))


def _settled(
    evaluator: Evaluator, faces: Faces, jacobian: Matrix, held: Mask, start: Iterate
) -> tuple[Iterate | None, Mask]:
    """Newton's steps, on the last face and then on each next one, and the face of the last."""
    system, fixed = faces.system, faces.region.lower == faces.region.upper
    held = earlier = fixed | (held & (start.value != 0))
    jacobian, changes = faces.scaling.jacobian(jacobian), [held.size] * 2
    assert system is not None
    for left in range(FACES, -1, -1):
        system.factor(jacobian, system.shift, Curvature(np.where(held, np.inf, 0.0)))
        point = start.point + _step(faces, start.value, exactly=True)
        if (pair := evaluator.pair(point, point)) is None:
            break
        now = fixed | np.where(held, pair.normal != 0, pair.point != point)
        changes.append(int(np.count_nonzero(now != held)))
        if not (left and 0 < changes[-1] <= max(changes[-3:-1])) or np.array_equal(now, earlier):
            break
        start, held, earlier = pair, now, held
    return pair, held
