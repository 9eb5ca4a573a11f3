"""A translated model with its kinks as further unknowns, and the way back to the user's words."""

from typing import Any

import cvxpy as cp

from ...autodiff.forms import Form, stack
from ...autodiff.unkinking import Unkinked
from ..expressions.translate import Translator
from ..expressions.walking import Given, chosen_in, quoted, walk
from ..expressions.written import Stated
from .variables import Variables


class KinkedModel:
    """``variables`` end with one for all kinks, and the ``translator`` reads constraints for them.

    Implements ``reduction.model.Kinks``.
    """

    def __init__(
        self, old: Translator, unkinked: Unkinked, leaves: list[Any], givens: list[Any]
    ) -> None:
        self.unkinked, self.first, self.count = unkinked, unkinked.first, unkinked.count
        self.completed = unkinked.completed
        added = cp.Variable(unkinked.count, bounds=[unkinked.lower, unkinked.upper])
        self.variables = Variables([*leaves, added])
        known = {id(leaf): unkinked.moved(old.form(leaf)) for leaf in leaves + givens}
        self.translator = old.onto(unkinked.graph, known)

    def name(self, entry: int) -> str:
        return quoted(self.unkinked.source(entry)[0])


def kinked_model(
    translator: Translator, operator: Form, leaves: list[Any], curved: list[Stated]
) -> KinkedModel | None:
    """None unless the operator has a kink, or something that a constraint takes as given."""
    nodes = walk([item.constraint for item in curved], chosen_in)
    givens = [node for node in nodes if isinstance(node, Given)]
    forms = [translator.translate(node, "given".__str__) for node in givens]
    if not translator.graph.has_kinks:
        return None
    unkinked = Unkinked(translator.graph, stack([operator, *forms]))
    return KinkedModel(translator, unkinked, leaves, givens) if unkinked.count else None
