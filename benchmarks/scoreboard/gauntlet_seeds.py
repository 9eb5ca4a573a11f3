"""The group "gauntlet": its first seeds, under its own limits and its own judgement."""

from collections.abc import Iterator
from functools import partial

import gauntlet
from gauntlet.case import MANY, ONE
from gauntlet.families import FAMILIES

from .case import Case, Score, Verdict

SEEDS = 216
QUICK_SEEDS = 18


def cases() -> Iterator[Case]:
    for seed in range(SEEDS):
        family = FAMILIES[seed % len(FAMILIES)].__name__
        yield Case(f"gauntlet/{family}/{seed}", partial(_score, seed), quick=seed < QUICK_SEEDS)


def _score(seed: int) -> Score:
    trial = gauntlet.trial(seed)
    has_answer = trial.truth in (ONE, MANY)
    right_statuses = ("solved",) if has_answer else ("infeasible", "no_solution")
    if trial.false:
        verdict = Verdict.FALSE
    elif trial.status in right_statuses:
        verdict = Verdict.RIGHT
    else:
        verdict = Verdict.FAILED
    return Score(trial.status, verdict, trial.counts.solves, trial.counts.factorisations)
