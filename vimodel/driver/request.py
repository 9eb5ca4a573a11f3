"""One call of ``solve`` by a user, which may take several runs."""

from ..options import Options
from ..result import Result
from .budget import Budget
from .log import Log


class Request:
    """Its options, and the budget and the log that all of its runs share."""

    def __init__(self, options: Options, started: float | None = None) -> None:
        self.options = options
        self.budget = Budget(options, started)
        self.log = Log(options, self.budget)

    def conclude(self, result: Result) -> None:
        """Give the result that the user gets the work and the history of all runs."""
        result.subproblem_solves = self.budget.solves - self.budget.plain_steps
        result._method = self.options.method.name
        result.stats = self.budget.stats
        result.stats.total_seconds = self.budget.seconds
        result.history = self.log.history
        result.ergodic = self.log.ergodic
        result._path = self.log.path
        self.log.summarise(result)
