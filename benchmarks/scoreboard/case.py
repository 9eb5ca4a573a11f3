"""A case of the corpus, and the score that it gets."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    RIGHT = "right"  # a confirmed answer, or the right status where there is no answer
    FAILED = "failed"  # no answer, and no untrue claim
    FALSE = "false"  # a status that is untrue


@dataclass(frozen=True)
class Score:
    status: str
    verdict: Verdict
    solves: int = 0
    factorisations: int = 0


@dataclass(frozen=True)
class Case:
    """``name`` is group/family/seed. ``run`` is sent to a worker, so it must pickle."""

    name: str
    run: Callable[[], Score]
    quick: bool = False

    def score(self) -> Score:
        """Run the case quietly. An exception becomes its status."""
        logging.getLogger("pyomo").setLevel(logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.run()
        except Exception as error:
            return Score(f"error:{type(error).__name__}", Verdict.FAILED)
