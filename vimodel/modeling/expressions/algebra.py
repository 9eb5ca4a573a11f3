"""An expression or a constraint as a user would write it."""

from typing import Any

import cvxpy as cp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.cvxpy_internals import is_kind

from ...display.showing import numbers
from .labelled import axes_of, labelled_key
from .naming import current, name_of, using

# How tightly a text holds together.
RELATION, SUM, PRODUCT, POWER, ATOM = range(5)
# A text shows so many nodes.
NODES = 60
Text = tuple[str, int]

INFIX = {"Inequality": "<=", "Equality": "==", "multiply": "*", "MulExpression": "@"}
INFIX |= {"DivExpression": "/"}
SIGNED = {"NonNeg": ">= 0", "NonPos": "<= 0", "Zero": "== 0", "PSD": ">> 0"}
CALLED = {"Sum": "sum", "Hstack": "hstack", "Vstack": "vstack", "Concatenate": "concatenate"}
CALLED |= {"GeoMean": "geo_mean", "QuadForm": "quad_form", "MatrixFrac": "matrix_frac"}
CALLED |= {"Prod": "prod", "Trace": "trace", "diag_vec": "diag", "diag_mat": "diag"}
CALLED |= {"Pnorm": "norm", "PartialProblem": "partial_optimize", "Table": "interp"}


def algebra(root: Any) -> str:
    """The text, with dots for what is beyond the first few dozen nodes."""
    with using(current()):
        return _Writer().write(root)[0]


class _Writer:
    def __init__(self) -> None:
        self._left = NODES

    def write(self, node: Any) -> Text:
        self._left -= 1
        if self._left < 0:
            return "...", ATOM
        if isinstance(node, cp.Constant):
            return (text := numbers(node.value)), SUM if text.startswith("-") else ATOM
        if not node.args:
            inner = getattr(node, "expression", None)  # that of vi.given
            return (name_of(node) if inner is None else f"given({self.write(inner)[0]})"), ATOM
        if is_kind(node, "Promote", "broadcast_to", "Wrap"):
            return self.write(node.args[0])
        if is_kind(node, "AddExpression"):
            return self._sum(node.args), SUM
        if is_kind(node, "NegExpression"):
            return f"-{self._within(node.args[0], PRODUCT)}", SUM
        if is_kind(node, "Power", "EntrywisePower"):
            sides = node.args[0], internals.exponent(node)
            return "**".join(self._within(side, ATOM) for side in sides), POWER
        if is_kind(node, "index", "special_index", "transpose"):
            suffix = ".T" if is_kind(node, "transpose") else f"[{_index(node)}]"
            return self._within(node.args[0], ATOM) + suffix, ATOM
        for kind in internals.kinds(node):
            if kind in INFIX:
                return self._infix(node, INFIX[kind])
            if kind in SIGNED:
                return f"{self.write(node.args[0])[0]} {SIGNED[kind]}", RELATION
        return self._call(node), ATOM

    def _within(self, node: Any, least: int) -> str:
        text, tightness = self.write(node)
        return text if tightness >= least else f"({text})"

    def _all(self, nodes: list[Any]) -> list[str]:
        """One row of dots stands for all that there is no room for."""
        texts = []
        for node in nodes:
            full = self._left <= 0
            texts.append(self.write(node)[0])
            if full:
                break
        return texts

    def _sum(self, terms: list[Any]) -> str:
        first, *rest = self._all(terms)
        return first + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in rest)

    def _infix(self, node: Any, sign: str) -> Text:
        left, right = node.args
        if isinstance(node, cp.Constraint):
            if sign == "<=" and isinstance(left, cp.Constant):  # Python has turned x >= 0 round
                left, right, sign = right, left, ">="
            return f" {sign} ".join(self._all([left, right])), RELATION
        text, tightness = self.write(left)
        negated = isinstance(left, cp.Constant) or is_kind(left, "NegExpression", "Promote")
        bare = tightness >= PRODUCT or (negated and text.startswith("-"))
        product = f"{text if bare else f'({text})'} {sign} {self._within(right, POWER)}"
        return product, SUM if product.startswith("-") else PRODUCT

    def _call(self, node: Any) -> str:
        name = next((CALLED[k] for k in internals.kinds(node) if k in CALLED), type(node).__name__)
        name = getattr(node, "function_name", name)  # that of vi.apply
        args, settings = internals.arguments(node), []
        for part in internals.shown_settings(node):
            settings.append(self.write(part)[0] if hasattr(part, "args") else numbers(part))
        if (
            is_kind(node, "quad_over_lin")
            and isinstance(args[1], cp.Constant)
            and args[1].value == 1
        ):
            name, args = "sum_squares", args[:1]
        if is_kind(node, "Pnorm") and internals.exponent(node) != 2:
            settings.append(f"{internals.exponent(node):g}")
        if is_kind(node, "reshape"):
            settings.append(f"{node.shape}, order='{node.order}'")
        if isinstance(node, cp.Expression) and getattr(node, "axis", None) is not None:
            settings.append(f"axis={node.axis}")
        return f"{name}({', '.join(self._all(args) + settings)})"


def _index(node: Any) -> str:
    key, axes = internals.index_key(node), axes_of(node.args[0])
    text = labelled_key(key, axes) if axes else None
    return _key(key) if text is None else text


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = [key.start, key.stop, *[key.step] * (key.step is not None)]
        return ":".join("" if end is None else str(end) for end in ends)
    return "None" if key is None else "..." if key is Ellipsis else numbers(key)
