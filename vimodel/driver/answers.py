"""Which iterates are worth refining, and the best answer so far."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from vimodel_backends.errors import SubproblemError
from vimodel_backends.face import RESTART
from vimodel_backends.linalg.matrices import EPS, largest, norm, probe, times

from ..iterate import Iterate
from ..reduction.faces import Faces
from ..reduction.units import face_units, units_at
from ..verdict.certificate import AMPLE, Certificate, by_tolerance
from ..verdict.terms import FEWEST_DIGITS, ROUNDINGS
from .refinement import Refinement
from .stage import Stage

# An exact pair is refined if its residual is this share of its terms, in norm. The next must be
# this many times nearer, or come after twice as long a wait.
NEAR, NEARER = 1e-6, 30.0


class Answers:
    """``held`` is the best answer, and ``fault`` the verdict's last objection."""

    def __init__(self, tol: float | None) -> None:
        self.held: Certificate | None = None
        self.fault, self._tol = "", tol
        self.refinement: Refinement | None = None
        self._judged: Iterate | None = None
        self.begin()

    @property
    def is_final(self) -> bool:
        """Whether an answer is held that more solves will not improve."""
        return self.held is not None and self.held.final

    def begin(self) -> None:
        """Forget how near the last point was, since the units have changed."""
        self._last, self._waited, self._patience = math.inf, 0, 1

    def examine(self, stage: Stage, at: Iterate, last_chance: bool = False) -> None:
        """Put an iterate to the verdict if it is near enough, and keep an answer."""
        if self._tol is not None:
            within = last_chance or norm(at.force / stage.scaling.weights) <= self._tol
            for pair in stage.snapped(at) if within else ():
                self._keep(self.held or by_tolerance(stage.evaluator, pair, self._tol))
            return
        at, distance, terms = _measured(stage, at)
        # A backend that iterates, or closes a gap, gains digits more cheaply than a refinement.
        dear = at.gap or not (stage.may_factorise or stage.region.size <= RESTART)
        rounding = ROUNDINGS * stage.lifted.model.operator.rounding
        near = terms * (FEWEST_DIGITS if last_chance else max(AMPLE if dear else NEAR, rounding))
        stage.goal = near / 3 * at.residual / (largest(at.force) or 1.0)
        self._waited, nearer = self._waited + 1, distance <= self._last / NEARER
        if distance > near or not (nearer or last_chance or self._waited > self._patience):
            return
        self._last, self._waited, self._patience = distance, 0, self._patience * (2 - nearer)
        if at.gap and stage.region.cones:
            self._in_cones(stage, at, last_chance)
            return
        for pair in stage.snapped(at):
            if _unmet(stage, stage.scaled(pair)) <= near:
                faces = stage.faces(pair, face_units if last_chance else None)
                self._refine(stage, faces, pair, last_chance)
                break

    def _in_cones(self, stage: Stage, at: Iterate, last_chance: bool) -> None:
        """In degenerate cones no exact pair is as good as one with a gap, so that goes first.

        The exact pair is tried beside the first answer and the last, in units that suit each cone.
        """
        pair, held = stage.unscaled(at), self.held
        if at is not self._judged:
            self._judged = at
            self._refine(stage, stage.faces(pair, units_at), pair, False)
        if last_chance or self.is_final or (self.held and not held):
            faces = stage.faces(pair, face_units)
            if exact := stage.evaluator.pair(*faces.exact(pair.point, pair.normal)):
                self._refine(stage, faces, exact, True)

    def _refine(self, stage: Stage, faces: Faces, pair: Iterate, patient: bool) -> None:
        with contextlib.suppress(SubproblemError):  # a face that cannot be solved proves nothing
            self.refinement = Refinement(stage.evaluator, faces, pair, patient)
            if found := self.refinement.verdict():
                self._keep(found)

    def _keep(self, found: Certificate) -> None:
        self.fault = found.fault or self.fault
        if found.recedes and self.held and self.held.pair.gap:  # a gap hides the way to infinity
            self.held = None
        if found.passes and (held := self.held) and not found.final:
            # A rough answer is final once its error stops shrinking.
            best = min(found, held, key=lambda answer: answer.share)
            found = replace(best, final=found.share > max(held.share / 2, NEAR))
        self.held = found if found.passes else self.held


def _unmet(stage: Stage, at: Iterate) -> float:
    """The largest residual, or the way left to the bound that it presses on if that is less."""
    room = np.inf if stage.affine else stage.region.slack(at.point, -at.value)
    return largest(np.minimum(np.abs(at.force), room))


def _measured(stage: Stage, at: Iterate) -> tuple[Iterate, float, float]:
    """An iterate, its residual or gap, and the size of its terms, all in norm.

    No residual is small beside zero. So a point that vanishes is tried at zero itself, or else
    measured by where it has been.
    """
    if vanishing := at is not stage.start and (np.abs(at.point) <= NEAR * stage.reach).all():
        zero = stage.nearest(0 * at.point, 0 * at.point)
        zero = zero and stage.nearest(zero.point, -zero.value * bool(stage.region.cones))
        at = zero if zero and zero.merit <= EPS * at.merit else at
    sizes = np.abs(at.point) + 0.1 * largest(at.point) + vanishing * NEAR * stage.reach
    terms = largest(times(stage.last_jacobian, sizes * probe(sizes.size))) + largest(at.value)
    return at, max(_unmet(stage, at), at.gap / (largest(sizes) or 1.0)), terms
