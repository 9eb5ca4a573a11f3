"""What a backend may spend, and what it has spent."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from .errors import OutOfTime, TooDense

DEFAULT_DENSE_LIMIT = 2**31


@dataclass
class Work:
    """Counters and limits of one run.

    ``cache`` outlives the run: it belongs to the problem, so orderings and compiled programs
    stored there serve the next solve too.

    >>> work = vi.backends.Work()
    >>> work.tick()
    >>> work.inner_iterations
    1
    """

    factorisations: int = 0
    inner_iterations: int = 0
    deadline: float = math.inf
    dense_limit: float = DEFAULT_DENSE_LIMIT
    cache: dict[str, Any] = field(default_factory=dict)
    verbose: bool = False
    _logged: set[str] = field(default_factory=set)

    def renew(self, deadline: float, dense_limit: float, verbose: bool) -> None:
        """Begin another run, which the factors that are left from the last one count towards."""
        self.factorisations = self.inner_iterations = 0
        self.deadline, self.dense_limit, self.verbose = deadline, dense_limit, verbose
        self._logged = set()

    def log(self, line: str) -> None:
        """Print a line in the log of a verbose run, once."""
        if self.verbose and line not in self._logged:
            self._logged.add(line)
            print(line, flush=True)

    def tick(self) -> None:
        """Count one inner iteration and enforce the time limit."""
        self.inner_iterations += 1
        self.seconds_left()

    def seconds_left(self) -> float:
        """The time remaining. Ends the run if there is none."""
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise OutOfTime
        return left


def check_dense(entries: float, limit: float, what: str, advice: str) -> None:
    """Refuse to build a dense matrix of more than ``limit`` bytes."""
    if 8.0 * entries > limit:
        raise TooDense(
            f"{what} needs a dense matrix of {8.0 * entries / 2**30:.3g} GiB, above "
            f"dense_limit ({limit / 2**30:.3g} GiB). {advice}, or raise dense_limit (in bytes)."
        )
