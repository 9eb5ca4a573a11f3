"""The lines that ``print`` shows of a model."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..display.showing import ITEMS, numbers, some
from ..operators import Operator
from .expressions.algebra import algebra
from .expressions.labelled import axes_of, listing
from .expressions.naming import name_of

ATTRIBUTES = {"nonneg": ">= 0", "pos": ">= 0", "nonpos": "<= 0", "neg": "<= 0", "PSD": ">> 0"}
ATTRIBUTES |= {"NSD": "<< 0", "symmetric": "symmetric", "diag": "diagonal"}


def variable(leaf: Any) -> str:
    """A variable with its labels or its shape, and its attributes."""
    words = [name_of(leaf)]
    if axes := axes_of(leaf):
        words.append(f"({' x '.join(map(listing, axes))})")
    elif leaf.shape:
        words.append(f"({'x'.join(map(str, leaf.shape))})")
    words += [text for name, text in ATTRIBUTES.items() if leaf.attributes.get(name)]
    if leaf.bounds is not None:
        words.append(f"in [{', '.join(map(_bound, leaf.bounds))}]")
    return " ".join(words)


def variables(leaves: list[Any]) -> str:
    """The first few of some variables."""
    return ", ".join(map(variable, leaves[:ITEMS])) + ", ..." * (len(leaves) > ITEMS)


def operators(heading: str, pairs: list[tuple[Any, Any]]) -> list[str]:
    """Each variable with its part of F."""

    def line(pair: tuple[Any, Any]) -> list[str]:
        leaf, part = pair
        text = part._applied(name_of(leaf)) if isinstance(part, Operator) else algebra(part)
        return [f"{variable(leaf)}: {text}"]

    return [heading, *some(pairs, line)] * bool(pairs)


def constraints(heading: str, labelled: list[tuple[Any, str]]) -> list[str]:
    """Constraints, with their labels if they have any."""

    def line(pair: tuple[Any, str]) -> list[str]:
        label = getattr(pair[0], "label", None)
        return [f"{label}: " * bool(label) + algebra(pair[0])]

    return [heading, *some(labelled, line)] * bool(labelled)


def _bound(side: Any) -> str:
    if isinstance(side, cp.Expression):
        return algebra(side)
    array = np.asarray(side.toarray() if hasattr(side, "toarray") else side)
    return numbers(array.flat[0] if array.min() == array.max() else array)
