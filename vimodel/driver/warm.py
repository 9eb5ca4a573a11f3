"""What one solve leaves for the next, and the short path that needs nothing else."""

import contextlib
from dataclasses import dataclass

import numpy as np

from vimodel_backends.errors import OutOfTime, SubproblemError
from vimodel_backends.linalg.matrices import EPS, largest

from ..iterate import Iterate
from ..reduction.evaluation import Evaluator
from ..reduction.lifting import Lifted
from ..reduction.scaling import Scaling
from ..verdict.certificate import Certificate
from ..verdict.terms import ROUNDINGS
from .refinement import Refinement


@dataclass
class WarmStart:
    """The last answer with its multipliers, its units, and the factors that refined it."""

    pair: Iterate
    scaling: Scaling
    backend: str
    refinement: Refinement | None
    presolved: bool = False

    def fits(self, lifted: Lifted) -> bool:
        """Whether the problem has the same shape, and still starts at that answer."""
        units, x = self.scaling.units, self.pair.point[: lifted.primal]
        if units.size != lifted.size or not np.array_equal(lifted.region.balanced(units), units):
            return False
        # Writing an answer to a symmetric variable and reading it back changes it by rounding.
        return largest(x - lifted.model.start) <= ROUNDINGS * EPS * largest(x)

    def refined(self, evaluator: Evaluator) -> Certificate | None:
        """The answer from the last face and factors, if only constants have changed, and little."""
        last, self.refinement, region = self.refinement, None, evaluator.lifted.region
        if not (last and last.correction and evaluator.lifted.affine) or region.cones:
            return None
        point, normal = self.pair.point, self.pair.normal
        if evaluator.jacobian(point) is not last.correction.face.jacobian:
            return None
        bound = np.where(normal > 0, region.upper, region.lower)  # which may have moved
        pair = evaluator.pair(np.where((normal != 0) & np.isfinite(bound), bound, point), normal)
        with contextlib.suppress(SubproblemError, OutOfTime):
            again = pair and Refinement(evaluator, last.faces, pair, earlier=last.correction)
            if again and (found := again.verdict()) and found.passes and found.final:
                self.pair, self.refinement = found.pair, again
                return found
        return None
