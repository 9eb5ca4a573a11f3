"""Solving again from the face of the last answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vimodel_backends.errors import SubproblemError

from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.scaling.factors import Scaling
from .algebra import Lent, LinearAlgebra
from .correction import Correction
from .faces import Faces
from .lifted_steps import InCones, OverBox, ScaledFace, Steps, dense_face, is_small


class Near(NamedTuple):
    """A point that is worth a verdict, and what that may use."""

    pair: Iterate
    algebra: LinearAlgebra
    steps: Steps | None = None


class LastFace:
    """An ``answer`` in its scaling, perhaps with the factors and the correction that checked it."""

    def __init__(
        self,
        evaluator: Evaluator,
        answer: Iterate,
        scaling: Scaling,
        faces: Faces | None,
        correction: Correction | None = None,
    ) -> None:
        self.answer, self.scaling, self._faces = answer, scaling, faces
        self._correction, self._jacobian = correction, evaluator.last_jacobian
        self._system = faces.system if faces else None
        self._is_small = is_small(evaluator)
        has_factors = self._system is not None and not self._system.iterates
        is_regular = correction is None or correction.face.is_regular
        self._takes_steps = is_regular and self._system is not None
        self._takes_steps &= self._is_small or (has_factors and not evaluator.lifted.region.cones)

    def fits(self, lifted: Lifted, is_warm: bool) -> bool:
        """Whether it can serve a problem, which ``is_warm`` if it starts at the last answer."""
        region = lifted.region
        if not self.scaling.fits(region) or "projection" in region.kinds:
            return False
        if self._takes_steps:  # these seek no minimum, and a cone's face is lost with its point
            return (lifted.affine or not lifted.model.choosers) and (is_warm or not region.cones)
        if not (is_warm and self._correction and lifted.affine) or region.cones:
            return False
        return lifted.jacobian(self.answer.point, lambda: None) is self._correction.face.jacobian

    def scaling_of(self, evaluator: Evaluator) -> Scaling | None:
        """Its scaling, if that was made for the evaluator's Jacobian."""
        is_same = evaluator.last_jacobian is self._jacobian
        return self._faces.scaling if self._faces and is_same else None

    def follow(self, evaluator: Evaluator, start: Iterate, is_warm: bool) -> Near | None:
        """Where steps lead from the start. A singular face is left to the verdict's polishing."""
        if not is_warm:
            start = self._on_its_bounds(evaluator.lifted, start)
        try:
            if not self._takes_steps:
                stack = OverBox(evaluator, is_dense=False)
                return Near(stack.pair(stack.guess(start).point), self._lending(evaluator))
            steps = self._steps(evaluator, start, is_warm)
            if not steps.reached.has_settled:
                return None
            pair = steps.stack.pair(steps.reached.guess.point)
            return Near(pair, self._lending(evaluator), steps)
        except SubproblemError:
            return None

    def _steps(self, evaluator: Evaluator, start: Iterate, is_warm: bool) -> Steps:
        assert self._faces and self._system
        small, has_cones = self._is_small, evaluator.lifted.region.cones
        stack = InCones(evaluator, self.scaling) if has_cones else OverBox(evaluator, small)
        solver = dense_face(evaluator) if small else ScaledFace(self._system, self._faces.scaling)
        guess = stack.guess(start)
        is_unchanged = (stack.value(guess.point) == self.answer.value).all()
        if is_unchanged:
            return Steps.none(stack, solver, guess)
        return Steps.of(stack, solver, guess, is_warm)

    def _lending(self, evaluator: Evaluator) -> LinearAlgebra:
        assert self._faces is not None
        if self._faces.region is not evaluator.lifted.region:
            self._faces = replace(self._faces, region=evaluator.lifted.region)
        lent = Lent(self._faces, None if self._takes_steps else self._correction)
        return LinearAlgebra(evaluator.work, self._system is not None, lent=lent)

    def _on_its_bounds(self, lifted: Lifted, start: Iterate) -> Iterate:
        """A user's start with the last multipliers, pressed on each bound that it touches."""
        region = lifted.region
        point = np.where(lifted.in_x, start.point, self.answer.point)
        return Iterate(point, start.value, 1.0 * (point >= region.upper) - (point <= region.lower))
