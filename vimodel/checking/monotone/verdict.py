"""Whether the operator is monotone within the variables' bounds, and the words for that."""

from typing import NamedTuple

import numpy as np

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
    size = operator.comparable.size
    cones = tuple(cone for cone in lifted.region.cones if cone.indices.max() < size)
    region = Region(lifted.region.lower[:size], lifted.region.upper[:size], cones)
    x = point.bare.point[:size]
    for formula in operator.formulas:
        if (proof := prove(formula, region, x)).holds:
            return _proved(lifted, proof, is_exact=proof.is_affine and formula.is_whole)
    if witness := find_witness(operator, region, x):
        return Monotonicity(False, "No.", findings=(_finding(lifted, witness),))
    return Monotonicity(None, _undecided(lifted, proof, bool(operator.comparable.all())))


def _proved(lifted: Lifted, proof: Proof, is_exact: bool) -> Monotonicity:
    if lifted.model.nonconvex:
        summary = "Yes, but the set moves or is not convex, so that promises nothing."
        return Monotonicity(True, summary)
    if proof.is_strict:
        return Monotonicity(True, "Yes, strictly, so an answer is unique.", is_strict=True)
    strictness = "not strictly" if is_exact else "not shown to be strictly so"
    return Monotonicity(True, f"Yes, but {strictness}: there may be many answers.")


def _undecided(lifted: Lifted, proof: Proof, is_comparable: bool) -> str:
    if proof.is_affine and not is_comparable:
        return "Unknown. It depends on signs and terms that the model leaves open."
    obstacle = proof.obstacle
    if proof.row is not None:
        obstacle = f"{proof.term}, in the condition of {lifted.row_name(proof.row)}, {obstacle}"
    return f"Unknown. No point was found at which F falls, but the proof stopped: {obstacle}."


def _finding(lifted: Lifted, witness: Witness) -> Finding:
    names, moved = names_of(lifted.name, witness.entries), np.flatnonzero(witness.direction)
    moved = witness.entries[np.isin(witness.entries, moved)]
    first, where = moved[0], ""
    if witness.point is not None:
        far = f" where {lifted.name(first)} is {witness.point[first]:.3g}"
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
        f"{seen}{where}.{others} Check the signs: pair a price with supply less demand, and an "
        "activity with cost less revenue. If they are right, it may still solve, as most economies "
        "do.",
    )
