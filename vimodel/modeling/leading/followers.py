"""The followers' answers to a leader's choices, and which choices are worth trying."""

import contextlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.region import Region

from ...driver.session import Session
from ...errors import ModelError
from ...studies.deflation import seeded_starts
from ...studies.study import Study
from ..compiling.compiled import Compiled, compile_declaration
from ..solving.attempts import BRIEF, Attempt, best_attempt
from .stating import Choices

# One, two or three bounded choices are scanned at so many points each. Others get so many tries.
GRID, TRIES = (101, 11, 5), 32
# But the followers' solves have at most so many unknowns in all.
UNKNOWNS = 20_000


class Followers:
    """Each solve starts from the last answer. ``solves`` counts their subproblems."""

    def __init__(self, compiled: Compiled, choices: Choices, study: Study) -> None:
        self.compiled, self._choices, self._study = compiled, choices, study
        self._session, self.solves = Session(), 0
        self._start: Vector | None = None

    def attempt(self, values: Vector, most: float = np.inf) -> Attempt:
        """A solve for these choices, which the parameters then hold."""
        self._choices.write(values)
        compiled, options = self.compiled, self._study.options_of_a_solve(most)
        if not compiled.is_current():
            compiled = compile_declaration(compiled.declaration, compiled.dense_limit)
        session, self._session = self._session, Session()  # in case of an interrupt
        attempt = best_attempt(compiled, session, options, self._start)
        self.solves += attempt.result.subproblem_solves
        if (
            self._study.checked(attempt.outcome).result.success
            and attempt.compiled is self.compiled
        ):
            self._session, self._start = session, attempt.outcome.pair.point
            compiled.flat = self._start[: compiled.variables.size]
        return attempt

    def answer(self, values: Vector) -> Attempt | None:
        """The same, if a brief one succeeds."""
        with contextlib.suppress(ModelError):  # the model may not be defined there
            if (attempt := self.attempt(values, BRIEF)).result.success:
                return attempt
        return None

    def scanned(
        self, box: Region, start: Vector, sizes: Vector
    ) -> Iterator[tuple[Vector, Attempt]]:
        """Choices on a grid or else seeded ones, with their answers. Failures soon end it."""
        size = self.compiled.variables.size + self.compiled.rows.index.size
        trials, failures = list(_trials(box, start, sizes, UNKNOWNS // size)), 0
        for count, values in enumerate(trials):
            self._study.bar.show(count / len(trials), "scanning the choices")
            if attempt := self.answer(values):
                yield values, attempt
            elif (failures := failures + 1) > max(GRID[2], count // 4):
                return


def _trials(box: Region, start: Vector, sizes: Vector, most: int) -> Iterator[Vector]:
    """Neighbours on the grid follow each other, so that each solve is a small change."""
    is_open = box.lower < box.upper
    count = int(is_open.sum())
    if not (0 < count <= len(GRID) and np.isfinite(box.upper - box.lower).all()):
        yield from islice(seeded_starts(box, [start], sizes), min(TRIES, most) * bool(count))
        return
    points = min(GRID[count - 1], int(most ** (1 / count)))
    for digits in map(np.array, np.ndindex((points,) * count)):
        is_backwards = (np.cumsum(digits) - digits) % 2 == 1
        shares = np.zeros(start.size)
        shares[is_open] = np.where(is_backwards, points - 1 - digits, digits) / max(points - 1, 1)
        yield box.clip(box.lower + shares * (box.upper - box.lower))
