"""Why a run ended, and what to try next."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import Vector, largest

from ..driver.monitor import Monitor
from ..driver.stage import Stage
from ..options import DEFAULT_MAX_ITER, Options
from ..result import Status
from . import operator_faults, rays
from .certificate import Judge, projections_hold

# A message names this many culprits, among those with this share of the largest weight.
NAMED, SIGNIFICANT = 6, 1e-4


@dataclass(frozen=True)
class Verdict:
    """A status with its message."""

    status: Status
    message: str


def solved(residual: float) -> Verdict:
    """The verdict on a certified answer."""
    return Verdict(Status.SOLVED, f"Certified with residual {residual:.1e}.")


def contradiction(constraints: Iterable[str]) -> Verdict:
    """The verdict on an empty set."""
    return Verdict(
        Status.INFEASIBLE,
        f"No point satisfies these constraints together: {_listed(constraints)}. "
        "Relax or remove one of them.",
    )


def limit(status: Status, options: Options) -> Verdict:
    """The verdict on a run that was cut short."""
    message = {
        Status.ITERATION_LIMIT: f"Reached max_iter={options.max_iter}. Raise it",
        Status.TIME_LIMIT: f"Reached time_limit={options.time_limit:g} s. Raise it",
        Status.INTERRUPTED: "The run was interrupted. Let it finish",
    }[status]
    return Verdict(status, f"{message}, or solve again from this point, the best one found.")


class Diagnosis:
    """Looks for the cause of a failure. Without ``solve`` it looks for none that needs solves."""

    def __init__(self, options: Options, monitor: Monitor, solve: rays.Solve | None) -> None:
        self._options, self._monitor, self._solve = options, monitor, solve
        self._searched = False

    def existence(self, stage: Stage) -> Verdict | None:
        """A proof that the set is empty or an affine problem unsolvable.

        Diverging multipliers may be one already. The search for one is made only once.
        """
        if self._solve is None:
            return None
        for at in list(self._monitor.recent)[-2:]:
            if (weights := rays.farkas_weights(stage, at)) is not None:
                return contradiction(_constraint_names(stage, weights))
        if self._searched:
            return None
        self._searched = True
        if (weights := rays.farkas_certificate(stage, self._solve)) is not None:
            return contradiction(_constraint_names(stage, weights))
        ray = rays.affine_ray(stage, stage.start, self._solve) if stage.affine else None
        return None if ray is None else _unbounded(stage, ray, "")

    def explain(self, stage: Stage, status: Status) -> Verdict:
        """The most specific verdict that the evidence supports."""
        if status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return limit(status, self._options)
        exhausted = status is Status.ITERATION_LIMIT and self._options.max_iter >= DEFAULT_MAX_ITER
        fault = self._faulty_function(stage)
        unexplained = not fault and (status is Status.STALLED or exhausted)
        if unexplained and (verdict := self.existence(stage) or self._faulty_operator(stage)):
            return verdict
        if status is not Status.STALLED:
            return Verdict(status, f"{fault} {limit(status, self._options).message}".strip())
        return Verdict(status, fault or self._stall(stage))

    def _faulty_function(self, stage: Stage) -> str:
        if self._monitor.judge.false_projection or not projections_hold(stage, stage.best):
            return (
                "The function given to Projection is not the Euclidean projection on a convex "
                "set. It must return the nearest point, and leave points of the set alone."
            )
        for at in (stage.best, stage.start) if stage.lifted.model.has_user_derivatives else ():
            if (row := operator_faults.wrong_jacobian_row(stage, at)) is not None:
                return (
                    "The Jacobian looks wrong: it disagrees with finite differences, most in the "
                    f"row of {stage.lifted.name(row)}. Correct jac, or leave it out."
                )
        return ""

    def _faulty_operator(self, stage: Stage) -> Verdict | None:
        recent = list(self._monitor.recent)
        if evidence := operator_faults.decreasing_direction(
            stage, [stage.best, stage.start, *recent]
        ):
            direction, proof = evidence
            convex = " (or some g is not convex)" if stage.lifted.model.smooth else ""
            return Verdict(
                Status.NOT_MONOTONE,
                f"The operator is not monotone{convex}: {proof}, mainly along "
                f"{_variable_names(stage, direction)}. Check the signs (a maximising player's "
                "gradient is negated), or start nearer to a solution.",
            )
        ray = rays.drift_ray(stage, recent[-1]) if recent else None
        if ray is None and self._solve and not stage.affine:
            ray = rays.affine_ray(stage, stage.start, self._solve)
            ray = ray if ray is not None and rays.stays_a_ray(stage, stage.start, ray) else None
        return None if ray is None else _unbounded(stage, ray, ", provided that F is monotone")

    def _stall(self, stage: Stage) -> str:
        if self._options.tol is not None:
            by_default = Judge(None).certify(stage, stage.best)
            if by_default and by_default.excess <= 1:
                return (
                    f"The residual stopped at {by_default.pair.residual:.1e}, where the point is "
                    f"right to about eight digits or more. Raise tol={self._options.tol:g}, or "
                    "leave it out."
                )
        if trouble := stage.evaluator.trouble:
            return (
                f"Steps kept reaching points where {trouble}. Add bounds that keep the operator "
                "finite, or start elsewhere."
            )
        if stage.failure:
            return f"The backend failed on a subproblem: {stage.failure}. Try another backend."
        worst = stage.lifted.name(int(np.argmax(np.abs(stage.best.force))))
        return (
            f"The residual stopped falling, and is largest for {worst}. The operator may be noisy "
            "or not smooth, or the solution may lie at infinity. If this residual is good enough, "
            "pass it as tol."
        )


def _unbounded(stage: Stage, direction: Vector, proviso: str) -> Verdict:
    weights = direction * ~stage.lifted.in_x
    if largest(direction - weights) <= SIGNIFICANT**2 * largest(direction):
        return contradiction(_constraint_names(stage, weights))  # a ray of multipliers alone
    involved = largest(weights) > SIGNIFICANT * largest(direction)
    constraints = f" The ray involves {_listed(_constraint_names(stage, weights))}." * involved
    return Verdict(
        Status.NO_SOLUTION,
        f"There is no solution{proviso}: F keeps pushing {_variable_names(stage, direction)} along "
        f"a ray that no constraint stops.{constraints} Add a bound, or check the signs in F.",
    )


def _significant(weights: Vector) -> list[int]:
    order = np.argsort(-np.abs(weights), kind="stable")[:1000]
    return order[np.abs(weights[order]) > SIGNIFICANT * largest(weights)].tolist()


def _variable_names(stage: Stage, direction: Vector) -> str:
    entries = _significant(direction[: stage.lifted.primal])
    return _listed(map(stage.lifted.name, entries)) or "the multipliers"


def _constraint_names(stage: Stage, weights: Vector) -> list[str]:
    lifted, entries = stage.lifted, _significant(weights)
    names = [lifted.name(entry) for entry in entries if entry >= lifted.primal]
    bounds = [entry for entry in entries if entry < lifted.primal][: 5 * NAMED]
    return names + [lifted.bound_name(entry, weights[entry]) for entry in bounds]


def _listed(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    return "; ".join(unique[:NAMED]) + " and others" * (len(unique) > NAMED)
