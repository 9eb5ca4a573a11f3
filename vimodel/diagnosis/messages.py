"""The words for each way in which a run can end, with what to try next."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Vector, largest

from ..options import Options
from ..polish.terms import DIGITS
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from ..result import Status
from ..verdict.certificate import Certificate
from .irreducible import irreducible
from .rays import Ray

# A message names this many entries, among those with this share of the largest weight.
NAMED, SIGNIFICANT = 6, 1e-4
# So many entries are read in search of distinct names.
MOST_READ = 1000


@dataclass(frozen=True)
class Verdict:
    """A status with its message."""

    status: Status
    message: str


class Unsolved(Exception):
    """A problem that had to be solved on the way was not. Its text is that solve's message."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict.message)
        self.status = verdict.status


def solved(lifted: Lifted, found: Certificate) -> Verdict:
    """The verdict on a certified answer."""
    pair, unbounded = found.pair, found.unbounded
    gap = f" and complementarity gap {pair.gap:.1e}" if pair.gap else ""
    sentences = [f"Certified with residual {pair.residual:.1e}{gap}."]
    if found.relative_error > DIGITS:
        sentences.append(f"It has about {digits(found.relative_error)} right digits.")
    if (unknowns := unbounded[unbounded < lifted.primal]).size:
        names = listed(map(lifted.name, unknowns[: NAMED + 1].tolist()))
        sentences.append(f"No digit is certain in {names}, on which F does not act.")
    if (multipliers := unbounded[unbounded >= lifted.primal]).size:
        names = listed(map(lifted.name, multipliers[:MOST_READ].tolist()))
        sentences.append(f"No digit is certain in the dual values of {names}.")
    return Verdict(Status.SOLVED, " ".join(sentences))


def digits(share: float) -> int:
    """The right digits of a number whose error is this share of it."""
    return int(-math.log10(max(share, EPS)))


def contradiction(constraints: Iterable[str]) -> Verdict:
    """The verdict on an empty set."""
    return Verdict(
        Status.INFEASIBLE,
        f"No point satisfies these constraints together: {listed(constraints)}. "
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


def tight_tolerance(found: Certificate, best: Iterate, tol: float) -> str:
    """The message for a ``tol`` that asks for more than rounding allows."""
    return (
        f"The residual stopped at {best.residual:.1e}, where the point is right to about "
        f"{digits(found.relative_error)} digits. Raise tol={tol:g}, or leave it out."
    )


def not_monotone(lifted: Lifted, direction: Vector, proof: str) -> Verdict:
    """The verdict on an operator that decreases along a direction."""
    convex = " (or some g is not convex)" if lifted.model.smooth else ""
    advice = "Check the signs (a maximising player's gradient is negated), or start nearer"
    if lifted.model.nonconvex:
        convex, advice = (
            "",
            "Such constraints promise no answer. Check that they can hold, or start nearer",
        )
    elif _are_equations(lifted, direction):
        advice = "These rows are plain equations. Check that they can all hold, or start nearer"
    return Verdict(
        Status.NOT_MONOTONE,
        f"The operator is not monotone{convex}: {proof}, mainly along "
        f"{_variable_names(lifted, direction)}. {advice} to a solution.",
    )


def unbounded(lifted: Lifted, found: Ray, proviso: str) -> Verdict:
    """The verdict on a checked ray."""
    if found.of_constraints:
        return contradiction(_constraint_names(lifted, irreducible(lifted, found.weights)))
    ray, weights = found.weights, found.weights * ~lifted.in_x
    involved = largest(weights) > SIGNIFICANT * largest(ray)
    constraints = f" The ray involves {listed(_constraint_names(lifted, weights))}." * involved
    advice = "Add a bound, or check the signs in F or in the costs."
    if _are_equations(lifted, ray):
        advice = "These rows are plain equations that cannot all hold. Check them, or add a bound."
    return Verdict(
        Status.NO_SOLUTION,
        f"There is no solution{proviso}: F keeps pushing {_variable_names(lifted, ray)} along "
        f"a ray that no constraint stops.{constraints} {advice}",
    )


def suspicion(lifted: Lifted, ray: Ray) -> str:
    """The message for a ray that holds for a long way, but not provably for ever."""
    if ray.of_constraints:
        seen = f"No point nearby satisfies {listed(_constraint_names(lifted, ray.weights))}"
    else:
        seen = f"F pushes {_variable_names(lifted, ray.weights)} outwards for a long way"
    return f"{seen}, but there may be a solution far off. Check the model, or start further out."


def _are_equations(lifted: Lifted, direction: Vector) -> bool:
    """Whether nothing constrains the entries that it moves, so that their rows' signs are free."""
    region, rows = lifted.region, lifted.model.rows
    held = np.isfinite(region.lower) | np.isfinite(region.upper)
    for indices in (rows.matrix.indices, *(cone.indices for cone in region.cones)):
        held[indices] = True
    moved = _significant((direction * ~lifted.is_kink)[: lifted.primal])
    return not (lifted.model.smooth or held[moved].any())


def _significant(weights: Vector) -> list[int]:
    order = np.argsort(-np.abs(weights), kind="stable")[:MOST_READ]
    return order[np.abs(weights[order]) > SIGNIFICANT * largest(weights)].tolist()


def _variable_names(lifted: Lifted, direction: Vector) -> str:
    entries = _significant((direction * ~lifted.is_kink)[: lifted.primal])
    return listed(map(lifted.name, entries)) or "the multipliers"


def _constraint_names(lifted: Lifted, weights: Vector) -> list[str]:
    entries = _significant(weights)
    names = [lifted.name(entry) for entry in entries if entry >= lifted.primal]
    bounds = [entry for entry in entries if entry < lifted.primal][: 5 * NAMED]
    return names + [lifted.bound_name(entry, weights[entry]) for entry in bounds]


def listed(names: Iterable[str]) -> str:
    """The first few distinct names."""
    unique = list(dict.fromkeys(names))
    return "; ".join(unique[:NAMED]) + " and others" * (len(unique) > NAMED)
