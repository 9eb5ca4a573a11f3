"""One seeded run and its judgement, and the table of many."""

import logging
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from harness import print_table

from . import front_ends
from .case import INFEASIBLE, MANY, ONE, Case
from .families import FAMILIES
from .rewrites import REWRITES

MODES = "plain", "unaided", "wrong points"
BACKENDS = ("auto",) * 12 + ("interior", "clarabel", "clarabel", "scs", "tseng")
# Runs are limited by solves, so that a seed ends alike on a slow machine and a fast one. A solve by
# a first-order backend can take thousands of inner iterations, so those get few.
MAX_ITER = {"auto": 400, "interior": 400, "clarabel": 400, "scs": 40, "tseng": 20}
# A run with no answer may use every solve that it is given, and search for a proof between them.
MAX_ITER_WITHOUT_ANSWER = 80
# A solved point is false if it is off by the first share of its features, and by the factor times
# what rounding could cause. It is also false with fewer than two digits.
OFF, TIMES_ROUNDING = 1e-5, 100.0
# Double precision resolves an answer if rounding could not change this share of its features.
RESOLVED = 1e-4


@dataclass
class Trial:
    """``ratio`` is the worst entry's true error over its estimate.

    ``caution`` is the largest estimate over the largest of the true error and its rounding.
    """

    seed: int
    mode: str
    family: str
    how: str
    truth: str
    status: str
    false: bool
    resolvable: bool
    counts: front_ends.Counts
    ratio: float = np.nan
    caution: float = np.nan


def draw(seed: int) -> tuple[Case, list[str], dict[str, object]]:
    """A case, the names of its family and rewrites, and the arguments that solve it."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    case, names = family(rng), [family.__name__]
    for k in sorted(rng.choice(len(REWRITES), rng.integers(4), replace=False)):
        other = REWRITES[k](case, rng)
        if max(*np.abs(other.b), *np.abs(other.x)) < 1e19:  # a limit of 1e20 counts as infinite
            case, names = other, [*names, REWRITES[k].__name__]
    nudge = case.q * 10 ** rng.uniform(-10, -2) * rng.normal(size=case.q.size)
    warm = rng.random() < 0.2
    choices = {"front_end": rng.choice(front_ends.able(case)), "backend": rng.choice(BACKENDS)}
    if choices == {"front_end": "cvxpy", "backend": "auto"} and rng.random() < 0.5:
        choices["front_end"] = rng.choice(front_ends.GAMES)
    names += [*map(str, choices.values()), *["warm"] * warm]
    return (
        case,
        names,
        {key: str(name) for key, name in choices.items()} | {"nudge": nudge if warm else None},
    )


def solve_limit(case: Case, arguments: dict[str, object]) -> int:
    """The default ``max_iter``. It is low where a search for a missing answer takes minutes."""
    limit = MAX_ITER[arguments["backend"]]
    searches_slowly = (
        arguments["front_end"] in front_ends.GAMES or arguments["backend"] == "clarabel"
    )
    if searches_slowly and case.truth not in (ONE, MANY):
        return min(limit, MAX_ITER_WITHOUT_ANSWER)
    return limit


def _mode(name: str, seed: int) -> AbstractContextManager[list[str]]:
    if name == "plain":
        return nullcontext([])
    from . import modes  # only here, so that the scoreboard also runs on other releases

    return {"unaided": modes.unaided, "wrong points": modes.wrong_points}[name](
        np.random.default_rng([seed, 1])
    )


def trial_in_turn(seed: int) -> Trial:
    """The modes take turns, each with a round of all families."""
    return trial(seed, mode=MODES[seed // len(FAMILIES) % len(MODES)])


def trial(seed: int, max_iter: int | None = None, mode: str = "plain") -> Trial:
    """Solve one drawn case, and compare the verdict with the truth."""
    case, (family, *how), arguments = draw(seed)
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    counts = front_ends.Counts()
    if max_iter is None:
        max_iter = solve_limit(case, arguments)
        if mode != "plain":
            max_iter = min(max_iter, MAX_ITER_WITHOUT_ANSWER)
    with warnings.catch_warnings(action="ignore"), _mode(mode, seed) as changes:
        status, x, estimate = front_ends.solve(case, **arguments, counts=counts, max_iter=max_iter)
    found = Trial(
        seed, mode, family, ", ".join(how + changes), case.truth, str(status), False, False, counts
    )
    if status == "not_monotone" and arguments["front_end"] in front_ends.GAMES:
        status = "stalled"  # their lifting is indeed not monotone
    if case.truth not in (ONE, MANY):
        # An empty set has no solution either, so that is less precise, but not false.
        wrong = {"solved", "not_monotone"} | ({"infeasible"} if case.truth != INFEASIBLE else set())
        found.false = status in wrong
        return found
    found.false = status in ("infeasible", "no_solution", "not_monotone")
    if case.truth == MANY:
        found.resolvable = True
        found.false |= status == "solved" and case.miss(x) > OFF
        return found
    true, rounding = case.exact()
    if case.degenerate or (rounding > case.scale / 100).any():  # another face may be the true one
        rounding = np.max(rounding / case.scale) * case.scale
    found.resolvable = bool((rounding <= RESOLVED * case.scale).all())
    if status == "solved":
        error, sizes = np.abs(x - true).astype(float), np.maximum(np.abs(x), case.scale)
        allowed = np.minimum(np.maximum(OFF * case.scale, TIMES_ROUNDING * rounding), sizes / 100)
        found.false = bool((error > allowed).any())
        # Long doubles know the truth to about a thousandth of the rounding, if the face is sure.
        beyond = np.maximum(
            error - rounding / (1e3 if found.resolvable and not case.degenerate else 1), 0.0
        )
        found.ratio = float(np.max(beyond / np.maximum(estimate, 1e-300)))
        floor = np.maximum(error, np.finfo(float).eps * np.abs(x))
        found.caution = float(np.max(estimate / case.scale) / np.max(floor / case.scale))
    elif (rounding > case.scale / 10).any():  # the stored matrix may well be singular, or worse
        found.false = False
    return found


def table(runs: int, first: int = 0) -> list[Trial]:
    """Print each family's verdicts, the worth of the estimates, and every false verdict."""
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial_in_turn, range(first, first + runs), chunksize=10))
    rows = []
    for name in [*(family.__name__ for family in FAMILIES), *MODES, "all"]:
        own = [found for found in trials if name in (found.family, found.mode, "all")]
        fair = [found.status == "solved" for found in own if found.resolvable]
        counts = Counter(found.status for found in own).most_common()
        statuses = ", ".join(f"{count} {status}" for status, count in counts)
        solved = f"{sum(fair)} of {len(fair)}" if fair else ""
        rows.append([name, sum(found.false for found in own), solved, statuses])
    heading = ["family or mode", "false verdicts", "solved, of those resolvable", "statuses"]
    print_table(f"The gauntlet, {runs} runs", heading, rows)
    ratios, cautions = np.array([(t.ratio, t.caution) for t in trials if t.ratio >= 0]).T
    print(
        f"\nOf {ratios.size} estimates, {np.mean(ratios <= 10):.1%} are at least a tenth of the "
        f"true error in every entry. The median is {np.median(cautions):.0f} times the truth."
    )
    for found in (found for found in trials if found.false):
        print(f"False: seed {found.seed}, {found.family}, {found.how}, is {found.status}")
    return trials
