"""Where a run begins: a point at which F is finite, and the backend that serves the problem."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from vimodel_backends.contract import Backend, Structure
from vimodel_backends.linalg.matrices import Vector, is_matrix_free

from ..polish.last_face import LastFace
from ..reduction.domain_starts import starts_inside
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..reduction.model import Solve
from ..reduction.scaling.factors import Scaling
from . import dispatch


@dataclass(frozen=True)
class Start:
    """A point with its normal and, if it answered a near problem, the scaling of that run."""

    pair: Iterate
    warm: bool = False
    scaling: Scaling | None = None


@dataclass
class Memory:
    """What a session's earlier runs leave for the next.

    ``last`` is the last answer, found by ``backend``. ``face`` has the factors that checked it.
    ``first`` is the start of the first run, and ``diverged`` the x at which a ray was found.
    """

    last: Start | None = None
    backend: str = ""
    face: LastFace | None = None
    may_presolve: bool = True
    first: Vector = field(default_factory=lambda: np.zeros(0))
    diverged: Vector = field(default_factory=lambda: np.zeros(0))

    def start_of(self, lifted: Lifted) -> Start:
        """The last answer, if the model still starts there. A point along a ray is no start."""
        given = lifted.start()
        if self.first.size != given.size:
            self.first = given
        if self.last and _starts_at(lifted, self.last):
            return self.last
        self.last, self.may_presolve = None, True
        if np.array_equal(lifted.model.start, self.diverged):
            return Start(Iterate.bare(self.first))
        return Start(Iterate.bare(given))

    def forget_answer(self) -> None:
        """Drop the last answer, and all that came with it."""
        self.last, self.face, self.may_presolve = None, None, True


def _starts_at(lifted: Lifted, last: Start) -> bool:
    fits = last.scaling.fits(lifted.region) if last.scaling else last.pair.point.size == lifted.size
    return fits and lifted.starts_at(last.pair.point)


def prepared(
    evaluator: Evaluator, start: Start, named: Backend | None, solve: Solve | None
) -> tuple[Evaluator, Start, Backend]:
    """The problem in the form that its backend takes, a start with its value, and that backend.

    ``solve`` serves the search for a start inside the domain of F.
    """
    lifted = evaluator.lifted
    backend = dispatch.choose(Structure(lifted.region), named)
    if not _projects(backend, lifted):
        start = _finite(evaluator, start, solve)
        if is_matrix_free(evaluator.last_jacobian):
            backend = dispatch.choose(Structure(lifted.region, matrix_free=True), named)
    if lifted.model.projected and _projects(backend, lifted):
        evaluator = evaluator.fresh(Lifted(lifted.model.projected()))
        evaluator, start, _ = prepared(evaluator, start, backend, solve)
    return evaluator, start, backend


def _projects(backend: Backend, lifted: Lifted) -> bool:
    """Whether the backend takes the model's balls and simplices as projections, and not as rows."""
    return lifted.model.projected is not None and "projection" in backend.kinds


def _finite(evaluator: Evaluator, start: Start, solve: Solve | None) -> Start:
    lifted = evaluator.lifted
    if start.pair.point.size != lifted.size:  # it has the multipliers of another lifting
        start = Start(Iterate.bare(lifted.start()))
    others: Iterator[Vector] = starts_inside(lifted, start.pair.point, solve) if solve else iter(())
    point, value = evaluator.finite_start(start.pair.point, others)
    normal = lifted.region.pair(point, start.pair.normal)[1] if start.warm else np.zeros_like(point)
    return Start(Iterate(point, value, normal), start.warm, start.scaling)
