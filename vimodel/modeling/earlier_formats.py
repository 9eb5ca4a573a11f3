"""Reading the models of formats 1 and 2, which name private classes and hold split costs."""

import functools
import operator
import sys
from types import ModuleType
from typing import Any

# Those pickles name these classes in modules that are gone. No later module may take such a name.
RETIRED = {
    "vimodel.session": ("Session",),
    "vimodel.model": ("Memo",),
    "vimodel.modeling.compiled": ("Declaration", "Cost"),
    "vimodel.modeling.terms": ("Cost",),
}
# The attributes of an earlier model that today's builds anew.
REBUILT: tuple[str, ...] = (
    "_declaration",
    "_session",
    "_compiled",
    "_derivatives",
    "_verdicts",
    "_names",
)
REBUILT += ("_snapshots",)


class Relic:
    """The attributes of an object whose class is gone."""


def stand_in_for_retired_modules() -> None:
    """A pickle names its model's class first, and so imports this before it asks for them."""
    for name, classes in RETIRED.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(dict.fromkeys(classes, Relic))


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a model in today's format."""
    if "_declaration" not in state:
        return state
    old = vars(state["_declaration"])
    written = {name: old[name] for name in ("variables", "operators", "constraints")}
    # A game's costs come from its players. Format 1 has a penalty in smooth and conic parts.
    terms = [*old.get("conic", ())]
    for cost in map(vars, old["costs"]):
        terms += cost.get("terms", []) + cost.get("convex", [])
    is_penalty = terms and "_verdicts" not in state
    written["penalty"] = functools.reduce(operator.add, terms) if is_penalty else None
    kept = {name: value for name, value in state.items() if name not in REBUILT}
    return kept | {"_written": written}
