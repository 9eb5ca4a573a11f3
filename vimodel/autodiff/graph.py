"""A computation as affine maps between elementwise functions, and its symbolic gradient.

Every intermediate number has a slot. Affine operations create none: they fold into forms.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Mask, Matrix, Vector
from vimodel_backends.work import check_dense

from .forms import Form, stack
from .primitives import PRIMITIVES, filled

# Sharing a value through a slot of its own must save this factor of entries to be worth it.
SHARING_GAIN = 8
KINKS = ("ramp", "magnitude", "piece")


def is_hub(fan_in: Any, fan_out: Any) -> Any:
    """Whether a value with so many inputs and users should stay apart, as a sum of x does."""
    return fan_in * fan_out > SHARING_GAIN * (fan_in + fan_out)


class Function(Protocol):
    """A function from a vector to one as long, in which any entry may depend on any other.

    One with a ``name`` is the user's, and has a ``transposed`` as ``Graph.gradient`` needs.
    """

    name: str

    def value(self, argument: Vector) -> Vector:
        """Its value."""

    def jacobian(self, argument: Vector) -> Matrix:
        """Its Jacobian, as a CSR matrix."""


@dataclass(eq=False)
class Node:
    """Consecutive slots: the unknowns, the value of a ``data`` expression, or a primitive's.

    A ``call`` has a ``function`` instead. If that has kinks, its leading entries are also those at
    which the form ``balance`` is zero.
    """

    kind: str
    first: int
    size: int
    arguments: tuple[Form, ...] = ()
    data: Any = None
    partials: tuple[Form | None, ...] | None = None
    source: Any = None
    function: Any = None
    balance: Form | None = None


class Graph:
    """The nodes, each of which reads only earlier slots. The unknowns come first.

    ``tick`` is called at each level of whatever is built on it, and raises when time is up.
    New nodes take the current ``source``: what the user wrote, and a message can quote.
    """

    def __init__(
        self, unknowns: int, dense_limit: float, tick: Callable[[], object] = lambda: None
    ) -> None:
        self.tick = tick
        self.source: Any = None
        self.unknowns, self.size, self._dense_limit = unknowns, 0, dense_limit
        self.nodes: list[Node] = []
        self._firsts, self._spans, self._spanned = (
            np.zeros(16, np.intp),
            np.zeros((16, 2), np.intp),
            0,
        )
        self._varying = np.ones(unknowns, bool)
        self._examined, self.has_kinks = 1, False
        self.add(Node("unknowns", 0, unknowns))

    def with_more_unknowns(self, count: int) -> "Graph":
        """An empty graph with the same limits."""
        return Graph(self.unknowns + count, self._dense_limit, self.tick)

    def data(self, expression: Any) -> Form:
        """Slots for an expression of parameters, filled in at each solve."""
        return self.add(Node("data", self.size, expression.size, data=expression))

    def apply(self, kind: str, *arguments: Form) -> Form:
        """A primitive of forms of one size. Whatever stays affine is folded."""
        first, last = arguments[0], arguments[-1]
        if all(argument.is_constant for argument in arguments):
            return Form.constant(PRIMITIVES[kind].function(*(a.offset for a in arguments)))
        if kind == "multiply" and (first.is_constant or last.is_constant):
            return last * first.offset if first.is_constant else first * last.offset
        if kind == "divide" and last.is_constant:
            return first * (1 / last.offset)
        if kind == "power" and last.is_constant:
            if (last.offset == 1).all():
                return first
            if not last.offset.any():
                return filled(first, 1.0)
        return self.node(kind, *arguments)

    def node(self, kind: str, *arguments: Form) -> Form:
        """A primitive in slots of its own, whatever its arguments are."""
        return self.add(Node(kind, self.size, arguments[0].size, arguments))

    def call(self, function: Function, argument: Form, size: int) -> Form:
        """The leading entries of a function's value. The argument is padded to at least as many."""
        padded = stack([argument, Form.constant(np.zeros(max(size - argument.size, 0)))])
        node = Node("call", self.size, padded.size, (padded,), function=function)
        return self.add(node).take(np.arange(size))

    def is_varying(self, slots: Indices) -> Mask:
        """Which of some slots depend on an unknown."""
        if self._varying.size < self.size:
            self._varying = np.append(self._varying, np.zeros(self.size, bool))
        for node in self.nodes[self._examined :]:
            varies = np.zeros(node.size, bool)
            for part in node.arguments:
                varies[part.rows()[self._varying[part.slots]]] = True
            self._varying[node.first : node.first + node.size] = (
                varies.any() if node.function else varies
            )
        self._examined = len(self.nodes)
        return self._varying[slots]

    def varies(self, form: Form) -> Mask:
        """Which entries of a form depend on an unknown."""
        return np.bincount(form.rows(), self.is_varying(form.slots), form.size) > 0

    def arguments_of(self, slots: Indices, kind: str) -> tuple[Form, Mask]:
        """The first argument of each slot that is of this kind, and which slots those are."""
        owners, places, forms, count = self.owners(slots), np.full(slots.size, -1), [], 0
        for owner in np.unique(owners).tolist():
            if (node := self.nodes[owner]).kind == kind:
                own = np.flatnonzero(owners == owner)
                places[own] = count + np.arange(own.size)
                forms.append(node.arguments[0].take(slots[own] - node.first))
                count += own.size
        return stack([*forms, Form.constant([0.0])]).take(places), places >= 0

    def take(self, form: Form, entries: Indices) -> Form:
        """``form.take``, without copying long entries many times."""
        if entries.size > SHARING_GAIN and form.slots.size > SHARING_GAIN:
            form = self.shared(form, np.bincount(entries[entries >= 0], minlength=form.size))
        return form.take(entries)

    def times(self, matrix: Matrix, form: Form) -> Form:
        """``form.times``, without copying long entries many times."""
        matrix = sp.csr_array(matrix)
        if form.slots.size > SHARING_GAIN:
            form = self.shared(form, np.bincount(matrix.indices, minlength=form.size))
        return form.times(matrix)

    def check_size(self, entries: float, what: str) -> None:
        """Refuse an operation that needs too many entries."""
        check_dense(entries, self._dense_limit, what, "Restate it with auxiliary variables")

    def partials(self, node: Node) -> tuple[Form | None, ...]:
        """The derivative of a node by each argument."""
        if node.partials is None:
            result = Form.of_slots(node.first, node.size)
            node.partials = PRIMITIVES[node.kind].partials(self.apply, result, *node.arguments)
        return node.partials

    def owners(self, slots: Indices) -> Indices:
        """The position in ``nodes`` of the node that each slot belongs to."""
        return self._firsts[: len(self.nodes)].searchsorted(slots, side="right") - 1

    def gradient(self, scalar: Form, wanted: Indices) -> Form:
        """The derivatives of a scalar by the ``wanted`` unknowns, by reverse accumulation.

        What is given counts as constant.
        """
        pending: dict[int, list[tuple[Indices, Form]]] = defaultdict(list)
        queue: list[int] = []
        position = np.full(self.unknowns, -1)
        position[wanted] = np.arange(wanted.size)
        least, most = wanted.min(), wanted.max()
        self._find_spans(int(self.owners(scalar.slots).max(initial=0)))

        def push_back(argument: Form, adjoint: Form) -> None:
            inner, spans = argument.slots >= self.unknowns, self._spans[self.owners(argument.slots)]
            reaches = (spans[:, 0] <= most) & (spans[:, 1] >= least)
            useful = np.where(inner, reaches, position.take(argument.slots, mode="clip") >= 0)
            slots, columns = np.unique(argument.slots[useful], return_inverse=True)
            if not slots.size:
                return
            entries = argument.weights[useful], (columns, argument.rows()[useful])
            shares = self.times(sp.csr_array(entries, shape=(slots.size, argument.size)), adjoint)
            owners, starts = np.unique(self.owners(slots), return_index=True)
            for owner, part in zip(
                owners, np.split(np.arange(slots.size), starts[1:]), strict=True
            ):
                if owner not in pending:
                    heapq.heappush(queue, -owner)
                pending[owner].append((slots[part] - self.nodes[owner].first, shares.take(part)))

        push_back(scalar, Form.constant(1.0))
        while queue:
            owner = -heapq.heappop(queue)
            node, (targets, shares) = self.nodes[owner], zip(*pending.pop(owner), strict=True)
            rows, share = np.concatenate(targets), stack(shares)
            if node.kind == "unknowns":
                return share.summed_into(position[rows], wanted.size)
            if node.kind == "given":
                continue
            self.source = node.source
            if node.balance:  # a kink of what others choose
                continue
            if node.function:
                both = stack([node.arguments[0], share.summed_into(rows, node.size)])
                push_back(node.arguments[0], self.call(node.function.transposed(), both, node.size))
                continue
            # Only entries that the scalar reads: another may be infinite, and 0 · ∞ is NaN.
            used, rows = np.unique(rows, return_inverse=True)
            adjoint = share.summed_into(rows, used.size)
            for argument, partial in zip(node.arguments, self.partials(node), strict=True):
                if partial is not None and not argument.is_constant:
                    scaled = self.apply("multiply", adjoint, partial.take(used))
                    push_back(argument.take(used), scaled)
        return Form.constant(np.zeros(wanted.size))

    def weighted_gradient(self, form: Form) -> tuple[Form, Node]:
        """The gradient of a weighted sum of a form's entries, and the data node of the weights."""
        node = Node("data", self.size, form.size)
        total = self.apply("multiply", self.add(node), form).summed_into(
            np.zeros(form.size, int), 1
        )
        return self.gradient(total, np.arange(self.unknowns)), node

    def shared(self, form: Form, uses: Indices) -> Form:
        """The form with a slot of its own for each long entry that has many ``uses``."""
        hubs = np.flatnonzero(is_hub(form.lengths(), uses))
        if not hubs.size:
            return form
        entries = np.arange(form.size)
        entries[hubs] = form.size + np.arange(hubs.size)
        return stack([form, self.apply("identity", form.take(hubs))]).take(entries)

    def _find_spans(self, last: int) -> None:
        """The least and the greatest unknown that each node up to ``last`` depends on."""
        for place in range(self._spanned + 1, last + 1):
            slots = np.concatenate(
                [np.zeros(0, np.intp), *(a.slots for a in self.nodes[place].arguments)]
            )
            spans = np.where(slots < self.unknowns, slots, self._spans[self.owners(slots)].T)
            self._spans[place] = spans[0].min(initial=self.unknowns), spans[1].max(initial=-1)
        self._spanned = max(self._spanned, last)

    def add(self, node: Node) -> Form:
        """Append a node whose slots come next, and return them."""
        if len(self.nodes) == self._firsts.size:
            self._firsts, self._spans = np.tile(self._firsts, 2), np.tile(self._spans, (2, 1))
        self._firsts[len(self.nodes)] = node.first
        node.source = self.source if node.source is None else node.source
        self.has_kinks |= node.kind in KINKS
        self.nodes.append(node)
        self.size += node.size
        return Form.of_slots(node.first, node.size)
