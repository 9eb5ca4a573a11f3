"""The reduction of kinks to complementarity: each becomes a bounded unknown with a smooth row.

    s = max(u, 0)            0 ≤ s      ⊥  s − u
    s = clip(u / w, 0, 1)    0 ≤ s ≤ 1  ⊥  w s − u

If F holds a kink as c b s, where u = bᵀx + d, then its row is weighted by |c|. For c > 0 the two
couple as a skew matrix, so a monotone F stays monotone.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, LowRank, Mask, Matrix, Vector, transposed
from vimodel_backends.linalg.parallel import multiples

from .forms import Form, stack
from .graph import KINKS, Graph, Node
from .kinks import SAME, chosen, with_offsets
from .program import Program, needed_slots
from .tape import Tape


class Unkinked:
    """A graph whose unknowns are the old ones, and then ``count`` new ones with these bounds.

    Only the kinks that the ``outputs`` depend on are replaced.
    """

    def __init__(self, old: Graph, outputs: Form) -> None:
        self.first = old.unknowns
        needed = needed_slots(old, outputs) & old.is_varying(np.arange(old.size))
        kinks = _Kinks(old, needed)
        self.count, self._sources = kinks.values.size, kinks.sources
        self.lower, self.upper = kinks.lower, kinks.upper
        self._values = Program(old, stack([kinks.values, kinks.arguments, kinks.widths]))
        self._map = np.arange(old.size) + self.count
        self._map[: self.first] -= self.count
        self.graph = old.with_more_unknowns(self.count)
        self._map[kinks.slots[kinks.slots >= 0]] = self.first + np.flatnonzero(kinks.slots >= 0)
        unknowns = Form.of_slots(self.first, self.count)
        self._data: dict[Node, Node] = {}
        for node in old.nodes[1:]:
            arguments = tuple(map(self.moved, node.arguments))
            twin = replace(node, first=node.first + self.count, arguments=arguments, partials=None)
            if node in kinks.magnitudes:
                twin = _as_sums(twin, unknowns, *kinks.magnitudes[node])
            self.graph.add(twin)
            if node.kind == "data":
                self._data[node] = twin
        own = self.graph.apply("multiply", self.moved(kinks.widths), unknowns)
        self.rows = own - self.moved(kinks.arguments)
        self._weights: Node | None = None
        self._known: tuple[Matrix, Vector] | None = None
        self._point: Vector | None = None

    def moved(self, form: Form) -> Form:
        """A form of the old graph on the new one."""
        return replace(form, slots=self._map[form.slots])

    def moved_data(self, values: dict[Node, Vector]) -> dict[Node, Vector]:
        """The values of the old graph's data, as those of the new one's."""
        return {self._data[node]: value for node, value in values.items()}

    def operator(self, old: Form) -> Form:
        """The old operator with the new rows. Weights that may change are data: see ``weigh``."""
        self._tape = Tape(self.graph, stack([self.moved(old), self.rows]), low_rank=True)
        if self._tape.has_fixed_slopes:
            slopes = self._tape.jacobian(np.zeros(self.graph.unknowns))
            rows = self.rows * _weights(slopes, self.first)
        else:
            self._weights = Node("data", self.graph.size, self.count)
            rows = self.graph.apply("multiply", self.graph.add(self._weights), self.rows)
        return stack([self.moved(old), rows])

    def load(self, values: dict[Node, Vector]) -> None:
        """Take the values of the new graph's data."""
        self._values.load({old: values[new] for old, new in self._data.items() if new in values})

    def weights(self) -> dict[Node, Vector]:
        """The data that weighs the rows, as ``weigh`` last found it."""
        if self._weights is None:
            return {}
        return {self._weights: self._known[1] if self._known else np.ones(self.count)}

    def weigh(self, values: dict[Node, Vector], start: Vector) -> bool:
        """Weigh the rows for these data, by the slopes at the first start. Say if that is new."""
        if self._weights is None or not (self._tape.load(values) or self._known is None):
            return False
        if self._point is None:
            self._point = start.copy()
        jacobian = self._tape.jacobian(self._point)
        if self._known and jacobian is self._known[0]:
            return False
        self._known = jacobian, _weights(jacobian, self.first)
        return True

    def completed(self, point: Vector, risers: bool = True) -> Vector:
        """The point with each new unknown at the value of its kink, or each but the ``risers``.

        A riser at its own place has no one value, and stays.
        """
        own, done = slice(self.first, self.first + self.count), point.copy()
        values, arguments, widths = self._values(point[: self.first]).reshape(3, -1)
        stays = (widths == 0) & (self.upper == 1) & ((arguments == 0) | (not risers))
        stays |= ~np.isfinite(values)
        done[own] = np.clip(np.where(stays, point[own], values), self.lower, self.upper)
        return done

    def source(self, entry: int) -> tuple[Any, int]:
        """For one of the new unknowns, the source of its node, and its entry of that node."""
        place = entry - self.first
        for source, entries in self._sources:
            if place < entries.size:
                return source, int(entries[place])
            place -= entries.size
        raise IndexError(entry)


class _Kinks:
    """The new unknowns: ``values`` on the old graph, and the parts of their rows.

    ``slots`` are those that they replace, or −1. A magnitude is instead a sum of them: in
    ``magnitudes`` each of its entries has the place of max(u, 0) and of max(−u, 0), or −1.
    """

    def __init__(self, graph: Graph, needed: Mask) -> None:
        self._graph, self._count = graph, 0
        self._parts: list[tuple[Form, Form, Form]] = []
        self._arrays: list[tuple[Indices, Vector, Vector]] = []
        self.sources: list[tuple[Any, Indices]] = []
        self.magnitudes: dict[Node, tuple[Indices, Indices]] = {}
        for node in [node for node in graph.nodes if node.kind in KINKS or node.balance]:
            entries = np.flatnonzero(needed[node.first : node.first + node.size])
            if not entries.size:
                continue
            if node.balance:
                rows = node.balance
                self._add(node, np.arange(rows.size), -rows, width=0.0, lower=-np.inf)
            elif node.kind == "magnitude":
                self._add_magnitude(node, entries)
            elif node.kind == "ramp":
                self._add(node, entries, node.arguments[0].take(entries))
            else:
                argument, width = (part.take(entries) for part in node.arguments)
                self._add(node, entries, argument, width, upper=1.0)
        self.values, self.arguments, self.widths = (
            stack([part[k] for part in self._parts]) for k in range(3)
        )
        slots, lower, upper = zip((np.zeros(0, np.intp),) * 3, *self._arrays, strict=True)
        self.slots: Indices = np.concatenate(slots)
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)

    def _add(
        self,
        node: Node,
        entries: Indices,
        argument: Form,
        width: Form | float = 1.0,
        lower: float = 0.0,
        upper: float = np.inf,
    ) -> Indices:
        """Unknowns for some entries of a node. Those of a magnitude are ramps of the argument."""
        size = argument.size
        if node.kind == "magnitude":
            value, slots = self._graph.node("positive", argument), np.full(size, -1)
        else:
            value, slots = Form.of_slots(node.first, node.size).take(entries), node.first + entries
        widths = width if isinstance(width, Form) else Form.constant(np.full(size, width))
        self._parts.append((value, argument, widths))
        self._arrays.append((slots, np.full(size, lower), np.full(size, upper)))
        self.sources.append((node.source, entries))
        self._count += size
        return np.arange(self._count - size, self._count)

    def _add_magnitude(self, node: Node, entries: Indices) -> None:
        """|u| is 2 max(u, 0) − u, or max(u, 0) + max(−u, 0) where it must stay nonnegative."""
        argument, rises, falls = node.arguments[0].take(entries), *np.full((2, node.size), -1)
        is_inside = self._read_nonlinearly[node.first + entries]
        if is_inside.all() and self._are_factors(argument):  # u |u| has no kink
            return
        rises[entries] = self._add(node, entries, argument)
        inside = np.flatnonzero(is_inside)
        falls[entries[inside]] = self._add(node, entries[inside], -argument.take(inside))
        self.magnitudes[node] = rises, falls

    @cached_property
    def _read_nonlinearly(self) -> Mask:
        graph = self._graph
        is_read = np.zeros(graph.size, bool)
        for node in reversed(graph.nodes):
            varying = [part for part in node.arguments if graph.varies(part).any()]
            is_linear = node.kind in ("identity", "given")
            is_linear |= node.kind == "multiply" and len(varying) < 2
            is_inside = is_read[node.first : node.first + node.size].any()
            if node.kind not in KINKS and (is_inside or not is_linear):
                for part in varying:
                    is_read[part.slots] = True
        return is_read

    def _are_factors(self, argument: Form) -> bool:
        """Whether each entry is a factor of some product."""
        products = [node for node in self._graph.nodes if node.kind == "multiply"]
        factors = [part for node in products for part in node.arguments]
        both = with_offsets(stack([*factors, argument]), self._graph.size)
        count = both.shape[0] - argument.size
        return bool((multiples(both, SAME).leaders[count:] < count).all())


def _as_sums(magnitude: Node, unknowns: Form, rises: Indices, falls: Indices) -> Node:
    argument, up = magnitude.arguments[0], unknowns.take(rises)
    sums = chosen(falls >= 0, up + unknowns.take(falls), up * 2.0 - argument)
    return replace(magnitude, kind="identity", arguments=(sums,))


def _weights(jacobian: Matrix, first: int) -> Vector:
    """The length of each kink's column over that of b, which is |c|, or else a typical ratio."""
    columns, rows = (_block(matrix, first) for matrix in (transposed(jacobian), jacobian))
    ratios = np.sqrt(_squared_lengths(columns) / _squared_lengths(rows))
    is_known = np.isfinite(ratios) & (ratios > 0)
    typical = np.exp(np.log(ratios[is_known]).mean()) if is_known.any() else 1.0
    return np.where(is_known, ratios, typical)


def _block(matrix: Matrix, first: int) -> Matrix:
    """The rows from ``first`` on, in the columns before it."""
    if isinstance(matrix, LowRank):
        return LowRank(matrix.base[first:, :first], matrix.left[first:], matrix.right[:, :first])
    return sp.csr_array(matrix[first:, :first])


def _squared_lengths(rows: Matrix) -> Vector:
    if not isinstance(rows, LowRank):
        return rows.power(2).sum(axis=1)
    base, left, right = rows.base, rows.left, rows.right
    through = 2 * (base @ right.T) + left @ (right @ right.T)
    return base.power(2).sum(axis=1) + through.multiply(left).sum(axis=1)
