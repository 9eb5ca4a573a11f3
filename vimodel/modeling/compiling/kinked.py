"""A translated model with its kinks as further unknowns, and the way back to the user's words."""

from typing import Any

import cvxpy as cp

from ...autodiff.forms import Form, stack
from ...autodiff.unkinking import Unkinked
from ..expressions.kinked_atoms import kink_rule_for
from ..expressions.translate import Translator
from ..expressions.walking import Fold, chosen_in, has_given, inputs_of, quoted, walk
from ..expressions.written import Stated
from .variables import Variables


class KinkedModel:
    """``variables`` end with one for all kinks, and the ``translator`` reads constraints for them.

    Implements ``reduction.model.Kinks``.
    """

    def __init__(
        self, old: Translator, unkinked: Unkinked, leaves: list[Any], givens: dict[int, Form]
    ) -> None:
        self.unkinked, self.first, self.count = unkinked, unkinked.first, unkinked.count
        self.completed = unkinked.completed
        added = cp.Variable(unkinked.count, bounds=[unkinked.lower, unkinked.upper])
        self.variables = Variables([*leaves, added])
        known = {id(leaf): old.form(leaf) for leaf in leaves} | givens
        moved = {key: unkinked.moved(form) for key, form in known.items()}
        self.translator = old.onto(unkinked.graph, moved)

    def name(self, entry: int) -> str:
        return quoted(self.unkinked.source(entry)[0])


def _kinked_givens(constraints: list[Any]) -> list[Any]:
    """The largest parts of some constraints in which nothing is chosen, if they have kinks."""
    is_chosen = Fold[bool](lambda node, below: isinstance(node, cp.Variable) or any(below))
    has_kink = Fold[bool](lambda node, below: bool(kink_rule_for(node)) or any(below), inputs_of)

    def is_whole(node: Any) -> bool:
        return isinstance(node, cp.Expression) and not is_chosen(node)

    nodes = walk(constraints, lambda node: [] if is_whole(node) else chosen_in(node))
    return [node for node in nodes if is_whole(node) and has_given(node) and has_kink(node)]


def kinked_model(
    translator: Translator, operator: Form, leaves: list[Any], curved: list[Stated]
) -> KinkedModel | None:
    """None unless the operator has a kink, or something that a constraint takes as given."""
    givens = {
        id(part): translator.graph.node("given", translator.translate(part, "given".__str__))
        for part in _kinked_givens([item.constraint for item in curved])
    }
    if not translator.graph.has_kinks:
        return None
    unkinked = Unkinked(translator.graph, stack([operator, *givens.values()]))
    return KinkedModel(translator, unkinked, leaves, givens) if unkinked.count else None
