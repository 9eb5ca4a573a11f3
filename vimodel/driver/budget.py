"""The limits of a user's solve, and the ways in which iterating can end."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

from ..options import Options
from ..result import Stats, Status


class End(Enum):
    """Why iterating ended. The plan decides from this what to try next."""

    ANSWERED = auto()
    SLOW = auto()  # the method can go on
    STALLED = auto()  # it cannot
    CAPPED = auto()  # the solves granted to this attempt are spent, but not the user's
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()


# The status of a run that a limit has ended.
LIMITS = {
    End.CAPPED: Status.ITERATION_LIMIT,
    End.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    End.TIME_LIMIT: Status.TIME_LIMIT,
    End.INTERRUPTED: Status.INTERRUPTED,
}


class Budget:
    """Counts the work of one solve against ``max_iter`` and ``time_limit``.

    Among the ``solves`` count the ``plain_steps`` of a method that poses no subproblem.
    """

    def __init__(self, options: Options, started: float | None = None) -> None:
        self._started = time.perf_counter() if started is None else started
        self._max_iter = options.max_iter
        self._cap = math.inf
        self.deadline = self._started + options.time_limit
        self.solves = self.plain_steps = 0
        self.stats = Stats()
        self.interrupted = False

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self._started

    def exhausted(self) -> End | None:
        """The limit that has been reached, if any."""
        if self.interrupted:
            return End.INTERRUPTED
        if self.solves >= self._max_iter:
            return End.ITERATION_LIMIT
        if time.perf_counter() >= self.deadline:
            return End.TIME_LIMIT
        if self.solves >= self._cap:
            return End.CAPPED
        return None

    @contextmanager
    def capped(self, solves: float) -> Iterator[None]:
        """Grants at most so many further solves to what runs inside."""
        outer = self._cap
        self._cap = min(outer, self.solves + solves)
        try:
            yield
        finally:
            self._cap = outer
