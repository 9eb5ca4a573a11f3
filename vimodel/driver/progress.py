"""When a search counts as slow, and when as stalled."""

import math

from ..methods.base import Pass
from .budget import End

# A search is slow after the first number of solves that do not gain a digit of the residual. It has
# stalled after the second number that do not halve it.
SLOW_SOLVES, STALL_SOLVES = 20, 200
# Where F is not monotone a residual may fall for ever, so this many solves are slow in any case.
NONMONOTONE_SOLVES = 2 * SLOW_SOLVES


class Progress:
    """Follows the least residual of one search, by its count of solves."""

    def __init__(self) -> None:
        self._record = self._digit_record = math.inf
        self.halved_at = 0
        self._excused_until = 0
        self._nonmonotone_limit: float = NONMONOTONE_SOLVES

    def has_halved(self, residual: float, solves: int) -> bool:
        """Note the least residual so far, and say whether it is half of the last record."""
        if residual <= self._digit_record / 10:
            self._digit_record, self._excused_until = residual, solves
        if residual > self._record / 2:
            return False
        self._record, self.halved_at = residual, solves
        return True

    def setback(self, step: Pass, solves: int, is_monotone: bool) -> End | None:
        """Whether the search is slow or has stalled. After a slow end, the wait begins anew."""
        if solves - self.halved_at >= STALL_SOLVES:
            return End.STALLED
        if step.iterate.gap:  # the barrier phase has a watchdog of its own
            self._excused_until = solves
        waited = solves - self._excused_until
        is_overdue = not is_monotone and solves >= self._nonmonotone_limit
        if is_overdue:
            self._nonmonotone_limit = math.inf
        if not (step.setback or is_overdue or waited >= SLOW_SOLVES):
            return None
        self._excused_until = solves
        return End.SLOW
