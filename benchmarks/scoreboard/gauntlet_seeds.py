"""The group "gauntlet": its first seeds, under its own judgement."""

from collections.abc import Iterator
from functools import partial

import gauntlet
from gauntlet.case import MANY, ONE
from gauntlet.trials import MAX_ITER, MAX_ITER_WITHOUT_ANSWER, draw

from .case import Case, Score, Verdict

SEEDS = 216
QUICK_SEEDS = 18


def cases() -> Iterator[Case]:
    for seed in range(SEEDS):
        drawn, (family, *_), arguments = draw(seed)
        if arguments["backend"] == "tseng":  # a single solve can take seconds
            continue
        has_answer = drawn.truth in (ONE, MANY)
        max_iter = MAX_ITER[arguments["backend"]]
        if not has_answer:
            max_iter = min(max_iter, MAX_ITER_WITHOUT_ANSWER)
        run = partial(_score, seed, max_iter, has_answer)
        yield Case(f"gauntlet/{family}/{seed}", run, quick=seed < QUICK_SEEDS)


def _score(seed: int, max_iter: int, has_answer: bool) -> Score:
    trial = gauntlet.trial(seed, max_iter)
    right_statuses = ("solved",) if has_answer else ("infeasible", "no_solution")
    if trial.false:
        verdict = Verdict.FALSE
    elif trial.status in right_statuses:
        verdict = Verdict.RIGHT
    else:
        verdict = Verdict.FAILED
    return Score(trial.status, verdict, trial.counts.solves, trial.counts.factorisations)
