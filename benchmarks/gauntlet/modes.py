"""Ways to show that a verdict does not rest on the search. They patch vimodel's private parts."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from numpy.random import Generator

from vimodel.driver import plan, presolving, steps
from vimodel.driver.answers import Answers
from vimodel.driver.budget import End
from vimodel.driver.context import BackendContext
from vimodel.driver.run import Run
from vimodel.methods import control
from vimodel.polish.algebra import LinearAlgebra
from vimodel.polish.refinement import Refinement
from vimodel.reduction.iterate import Iterate
from vimodel.reduction.scaling.factors import Scaling
from vimodel.verdict import screening
from vimodel.verdict.accept import accept

# So many spoilt points, and so many of the search's own iterates, go to the verdict in a run.
SPOILT, ITERATES = 8, 4


def _without_lent_factors() -> contextlib.AbstractContextManager:
    usual = BackendContext.linear_algebra
    return patch.object(
        BackendContext, "linear_algebra", lambda context: replace(usual(context), lent=None)
    )


def _identity(evaluator: object, at: Iterate, local: bool = True) -> Scaling:
    return Scaling.identity(at.point.size)


AIDS = {
    "presolve": lambda: patch.object(presolving, "reductions", lambda *_: None),
    "scaling": lambda: patch.object(steps, "scaling_at", _identity),
    "rescaling": lambda: patch.object(steps, "FRUITLESS_SCALINGS", 0),
    "barrier phase": lambda: patch.object(control.Bold, "_shortcut", control.Adaptive._shortcut),
    "lent factors": _without_lent_factors,
    "screening": lambda: patch.multiple(screening, NEAR=1e-2, AMPLE=1e-2),
    "last polishing": lambda: patch.object(Answers, "examine_best", lambda *_: None),
    "least-norm steps": lambda: patch.object(Refinement, "_least_norm_step", lambda *_: False),
}


@contextlib.contextmanager
def unaided(rng: Generator) -> Iterator[list[str]]:
    """Turns off each of the search's aids with a chance of a third, and names those."""
    chosen = [name for name in AIDS if rng.random() < 1 / 3]
    with contextlib.ExitStack() as stack:
        for name in chosen:
            stack.enter_context(AIDS[name]())
        yield [f"no {name}" for name in chosen]


@contextlib.contextmanager
def wrong_points(rng: Generator) -> Iterator[list[str]]:
    """After a run, hands ``accept`` wrong points. The worst that passes is the run's answer."""
    follow, examine, seen = plan.follow, Answers.examine, []

    def watching(answers: Answers, context: BackendContext, screen: object, at: Iterate) -> None:
        seen.append((context.lifted, context.unscaled(at)))
        examine(answers, context, screen, at)

    def spoiling(run: Run) -> None:
        follow(run)
        if run.auxiliary and run.has_begun:
            own = [at for lifted, at in seen if lifted is run.evaluator.lifted]
            _judge_wrong_points(run, own, rng)

    with patch.object(plan, "follow", spoiling), patch.object(Answers, "examine", watching):
        yield ["wrong points"]


def _judge_wrong_points(run: Run, iterates: list[Iterate], rng: Generator) -> None:
    evaluator, region = run.evaluator, run.evaluator.lifted.region
    end = run.answers.best.pair if run.answers.best else run.best_point()
    points = []
    for k in rng.permutation(len(iterates))[:ITERATES]:
        has_barrier = iterates[k].gap and region.cones
        points.append(iterates[k] if has_barrier else _projected(run, iterates[k].point, end))
    points += [_projected(run, _spoilt(end.point, iterates, rng), end) for _ in range(SPOILT)]
    verdicts = [accept(evaluator, at, LinearAlgebra(run.work)) for at in points if at]
    sizes = np.abs(end.point) + run.search.context.scaling.units

    def distance(found: object) -> float:
        return (np.abs(found.pair.point - end.point) / sizes)[evaluator.lifted.in_x].max()

    passed = [found for found in verdicts if found.passes]
    run.answers.best = max(passed, key=distance, default=None)
    run.failure, run.end = None, End.CAPPED


def _projected(run: Run, point: np.ndarray, end: Iterate) -> Iterate | None:
    region = run.evaluator.lifted.region
    return run.evaluator.pair(*region.pair(point, end.normal * region.in_cones))


def _spoilt(point: np.ndarray, iterates: list[Iterate], rng: Generator) -> np.ndarray:
    """Wrong in some digit, with some entries zero or blown up, or far along the search's way."""
    some = rng.random(point.size) < rng.choice([0.1, 0.5, 1.0])
    some[rng.integers(point.size)] = True
    match rng.integers(4):
        case 0:
            return point * (1 + some * 10 ** rng.uniform(-9, 0) * rng.normal(size=point.size))
        case 1:
            return point * ~some
        case 2:
            return point * np.where(some, 10 ** rng.uniform(0, 12), 1.0)
        case _:
            earlier = iterates[rng.integers(len(iterates))].point if iterates else 0 * point
            return point + 10 ** rng.uniform(-3, 12) * (point - earlier)
