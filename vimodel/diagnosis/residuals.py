"""How far each condition and constraint is from holding at a point, judged by its own terms."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vimodel_backends.linalg.matrices import Indices, Mask, Vector, largest

from ..polish.terms import Terms
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted

# A row is off if its residual is this share of its terms. Data seldom has more digits.
OFF = 1e-6
# A sentence gives the amounts of so many rows.
QUANTIFIED = 3


class Misfit(NamedTuple):
    """A row that is off by an ``amount`` in the user's units, which is a ``share`` of its terms."""

    name: str
    amount: float
    share: float

    def __str__(self) -> str:
        return f"{self.name} by {self.amount:.3g}"


def shares(terms: Terms, sums: Vector | float = 0.0) -> Vector:
    """Each row's relative residual, or its unknown's relative way to a bound if that is less.

    ``sums`` are the magnitudes of what the rows add up, where those are known.
    """
    pair, region = terms.pair, terms.lifted.region
    of_terms = _ratios(np.abs(pair.force), np.maximum(terms.entries, sums))
    to_bound = _ratios(region.slack(pair.point, -pair.value), terms.own_sizes)
    return np.where(region.in_cones, of_terms, np.minimum(of_terms, to_bound))


def furthest_off(lifted: Lifted, found: Vector, least: float = OFF) -> Indices:
    """The user's rows with more than the least share, worst first."""
    entries = np.flatnonzero((found > least) & (lifted.is_declared | ~lifted.in_x))
    return entries[np.argsort(-found[entries], kind="stable")]


def worst_of_a_failure(lifted: Lifted, found: Vector) -> Indices:
    """As ``furthest_off``, at a point that is known to be no answer, however small the shares."""
    return furthest_off(lifted, found, min(OFF, largest(found) / 2))


def misfits(lifted: Lifted, pair: Iterate, found: Vector, entries: Indices) -> list[Misfit]:
    """A condition keeps its sign, and a constraint is off by a positive amount."""
    amounts = np.where(lifted.in_x, pair.force, np.abs(pair.force))
    return [Misfit(lifted.row_name(k), amounts[k], found[k]) for k in entries.tolist()]


def quantified(items: Iterable[Misfit]) -> str:
    """The first few distinct rows, each with its amount."""
    distinct: dict[str, Misfit] = {}
    for item in items:
        distinct.setdefault(item.name, item)
    text = "; ".join(map(str, list(distinct.values())[:QUANTIFIED]))
    return f"{text} and others" if len(distinct) > QUANTIFIED else text


def fixed_conditions(lifted: Lifted) -> Mask:
    """The conditions of the variables that the user has fixed.

    A variable whose bounds are both zero is merely absent, as a plant without capacity is.
    """
    region, model, bounds = lifted.region, lifted.model, lifted.layout.bounds
    is_fixed = (region.lower == region.upper) & lifted.is_declared
    if not is_fixed.any():
        return is_fixed
    is_meant = region.lower != 0
    is_meant[bounds.columns[model.rows.equal[bounds.rows]]] = True
    if model.conditions is not None:
        is_meant[: lifted.primal] &= model.conditions
    return is_fixed & is_meant


def overruled(terms: Terms, fixed: Mask, most: int) -> list[Misfit]:
    """The worst of these conditions, if any are off."""
    lifted, value = terms.lifted, terms.pair.value
    found = _ratios(np.abs(value) * fixed, terms.entries)
    entries = furthest_off(lifted, found)[:most].tolist()
    return [Misfit(lifted.row_name(k), value[k], found[k]) for k in entries]


def _ratios(parts: Vector, wholes: Vector) -> Vector:
    """Nothing is no share of anything, and something is all of nothing."""
    return np.divide(parts, wholes, out=np.sign(parts), where=wholes > 0)
