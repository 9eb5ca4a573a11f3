"""Whether the operator is monotone within the variables' bounds, and the words for that."""

from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.region import Region

from ...reduction.lifting import Lifted
from ...report import Finding
from ..findings import names_of, some
from ..point import Point
from ..subject import Subject
from .proof import Proof, prove
from .witness import Witness, find_witness


class Monotonicity(NamedTuple):
    """``is_strict`` says that the answer is unique, if there is one."""

    holds: bool | None
    summary: str
    is_strict: bool = False
    findings: tuple[Finding, ...] = ()


def monotonicity(subject: Subject, point: Point) -> Monotonicity:
    """A proof by the first formula that gives one, or else a witness."""
    lifted, operator = point.lifted, subject.operator
    region, x = _own_part(subject, point)
    failures = []
    for formula in operator.formulas:
        failures.append(proof := prove(formula, region, x))
        if proof.holds:
            return _proved(lifted, proof, is_exact=proof.is_affine and formula.is_whole)
    if witness := find_witness(operator, region, x):
        return Monotonicity(False, "No.", findings=(_finding(lifted, witness),))
    telling = next((item for item in reversed(failures) if item.term), failures[0])
    return Monotonicity(None, _undecided(lifted, telling, bool(operator.comparable.all())))


def proved_monotonicity(subject: Subject) -> Monotonicity | None:
    """The same if there is a proof. It seeks no witness."""
    point = Point(subject)
    proofs = (prove(formula, *_own_part(subject, point)) for formula in subject.operator.formulas)
    proof = next((proof for proof in proofs if proof.holds), None)
    return _proved(point.lifted, proof, is_exact=False) if proof else None


def _own_part(subject: Subject, point: Point) -> tuple[Region, Vector]:
    """The region and the point, in the user's own unknowns."""
    region, size = point.lifted.region, subject.operator.comparable.size
    cones = tuple(cone for cone in region.cones if cone.indices.max() < size)
    return Region(region.lower[:size], region.upper[:size], cones), point.bare.point[:size]


def _proved(lifted: Lifted, proof: Proof, is_exact: bool) -> Monotonicity:
    if lifted.model.nonconvex:
        summary = "Yes, but the set moves or is not convex, so that promises nothing."
        return Monotonicity(True, summary)
    if proof.is_strict:
        return Monotonicity(
            True, "Yes, strictly: if there is an answer, it is unique.", is_strict=True
        )
    strictness = "not strictly" if is_exact else "not shown to be strictly so"
    return Monotonicity(True, f"Yes, but {strictness}: there may be many answers.")


def _undecided(lifted: Lifted, proof: Proof, is_comparable: bool) -> str:
    if proof.is_affine and not is_comparable:
        if lifted.model.condition_name:
            return "Unknown. Plain equations have no sign or variable of their own to judge by."
        return "Unknown. Its linear part falls, but a convex term may make up for that."
    obstacle = proof.obstacle
    if proof.row is not None:
        obstacle = (
            f"in the condition of {lifted.row_name(proof.row)}, a term with {proof.term} {obstacle}"
        )
    return f"Unknown. No point was found at which F falls, but the proof stopped: {obstacle}."


def _finding(lifted: Lifted, witness: Witness) -> Finding:
    names, moved = names_of(lifted.name, witness.entries), np.flatnonzero(witness.direction)
    moved = witness.entries[np.isin(witness.entries, moved)]
    first, where = moved[0], ""
    if witness.point is not None:
        far = f" where {lifted.name(first)} is {witness.point[first]:.3g}, which no bound excludes"
        where = " near this point" if witness.is_near else far
    if np.count_nonzero(witness.direction) == 1:
        seen = f"The condition of {lifted.row_name(first)} falls as {lifted.name(first)} rises"
    else:
        seen = f"F falls along a move of {some(names_of(lifted.name, moved), moved.size)}"
    others = ""
    if (rest := witness.entries[~np.isin(witness.entries, moved)]).size:
        others = f" It also falls in {some(names_of(lifted.name, rest), rest.size)}."
    return Finding(
        "not_monotone",
        names,
        f"{seen}{where}.{others} That is usual in an economy with income effects, which may still "
        "solve. Otherwise check the signs and units: pair a price with supply less demand, and an "
        "activity with cost less revenue.",
    )
