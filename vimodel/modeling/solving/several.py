"""``Problem.solutions``: the search for all answers of a compiled model, and its words."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from vimodel_backends.linalg.matrices import Vector

from ...checking.monotone.verdict import proved_monotonicity
from ...driver.outcome import Outcome
from ...driver.session import Session
from ...errors import ConvergenceWarning, ModelError
from ...options import Options
from ...reduction.lifting import Lifted
from ...result import Result
from ...solutions import Solutions
from ...studies.several import Found, Search
from ...studies.study import Study
from ..checking.subject import subject_of
from ..compiling.compiled import compile_declaration
from .aside import Studied, keeping_values
from .attempts import Attempt, best_attempt

ON_A_CONTINUUM = "It stands for a continuum of answers."


def find_solutions(problem: Studied, limit: Any, options: Options) -> Solutions:
    """They are sorted by their entries."""
    is_count = isinstance(limit, numbers.Integral) and not isinstance(limit, bool)
    if not (limit is None or (is_count and limit > 0)):
        raise ModelError(f"limit must be a positive whole number or None, not {limit!r}.")
    with keeping_values(problem._declaration, []):
        return _Solutions(problem, Study("solutions", options)).found(limit or math.inf)


class _Solutions:
    def __init__(self, problem: Studied, study: Study) -> None:
        self._problem, self._study = problem, study
        self._compiled = compile_declaration(problem._declaration, study.options.dense_limit)
        self._check, self._model = problem._check(self._compiled), self._compiled.model()
        self._attempts: dict[int, Attempt] = {}
        self._caveats: dict[int, str] = {}

    def found(self, limit: float) -> Solutions:
        study, lifted, answers = self._study, Lifted(self._model), list[Found]()
        search = Search(study, lifted, self._solve, self._compiled.shaped, self._counts, limit)
        with study.limited():
            subject = subject_of(self._compiled, None, self._problem._is_zero_sum())
            proof = (
                None if lifted.model.nonconvex or lifted.conflict else proved_monotonicity(subject)
            )
            if proof:
                search.of_a_monotone_problem(proof.is_strict)
            else:
                search.of_any_problem()
        with np.errstate(all="ignore"):
            answers = search.answers
        results = sorted(map(self._result, answers), key=_order)
        continua = sum(item.is_continuum for item in answers)
        complete = bool(search.proof) and not (continua or study.limit)
        message = self._message(search, len(answers), continua, complete)
        if (study.limit and len(answers) < limit) or not (results or complete):
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return Solutions(results, complete, message)

    def _message(self, search: Search, count: int, continua: int, complete: bool) -> str:
        found = f"Found {count or 'no'} answer{'s' * (count != 1)}"
        sentences = [f"{found}. There are no others: {search.proof}." if complete else f"{found}."]
        if continua:
            which = "It" if count == 1 else f"{'Each of ' * (continua > 1)}{continua} of them"
            sentences.append(f"{which} stands for a continuum of answers.")
        if stationary := len(search.found) - count:
            points = f"{stationary} stationary point{'s' * (stationary > 1)}"
            sentences.append(f"Left out: {points} at which a player gains by a move.")
        if not (search.proof or (continua and not search.remark)) or self._study.limit:
            sentences.append("There may be others." if count else "There may be some.")
        return " ".join(filter(None, [*sentences, self._study.limit, search.remark]))

    def _solve(self, start: Vector | None, most: float) -> Outcome:
        options, start = self._study.options_of_a_solve(most), self._start(start)
        attempt = best_attempt(self._compiled, Session(), options, start)
        if attempt.result.success:
            self._attempts[id(attempt.outcome)] = attempt
        return self._study.checked(attempt.outcome)

    def _start(self, point: Vector | None) -> Vector:
        return self._model.start if point is None else self._compiled.start_at(point)

    def _attempt(self, outcome: Outcome) -> Attempt:
        """It is kept, so that no other outcome gets this one's id."""
        return self._attempts.setdefault(id(outcome), Attempt(self._compiled, outcome))

    def _counts(self, outcome: Outcome) -> bool:
        """Whether no player is found to gain by a move."""
        if self._check and id(outcome) not in self._caveats:
            compiled = (attempt := self._attempt(outcome)).compiled
            compiled.flat = outcome.pair.point[: compiled.variables.size]
            check = self._check if compiled is self._compiled else self._problem._check(compiled)
            self._caveats[id(outcome)] = check.caveat(attempt) if check else ""
        return not self._caveats.get(id(outcome))

    def _result(self, answer: Found) -> Result:
        result = self._problem._record(self._attempt(answer.outcome))
        result.message += f" {ON_A_CONTINUUM}" * answer.is_continuum
        return result


def _order(result: Result) -> list[float]:
    """Entries that differ only by rounding count as equal."""
    return [float(f"{entry:.8g}") for entry in np.ravel(result.x)]
