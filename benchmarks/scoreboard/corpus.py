"""All the cases."""

from collections.abc import Sequence

from . import gauntlet_seeds, public, published, textbook
from .case import Case


def cases() -> list[Case]:
    """The heavy public problems come first, so that no worker is left with one at the end."""
    return [*public.cases(), *gauntlet_seeds.cases(), *textbook.cases(), *published.cases()]


def select(fragments: Sequence[str] = (), quick: bool = False) -> list[Case]:
    """The cases whose names hold any of the fragments, or all if there are none."""
    chosen = cases()
    if fragments:
        chosen = [case for case in chosen if any(part in case.name for part in fragments)]
    if quick:
        chosen = [case for case in chosen if case.quick]
    return chosen
