"""A Pyomo model as a flat one: a square system on the tape, over a box."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from vimodel_backends.linalg.matrices import (
    EPS,
    LARGEST_PRODUCT,
    Indices,
    Matrix,
    Vector,
    multiplied_entries,
    multiplied_out,
    probe,
    with_data,
)
from vimodel_backends.region import Region

from ..autodiff.forms import Form, stack
from ..autodiff.graph import Graph
from ..autodiff.program import Program
from ..autodiff.tape import Tape
from ..errors import ModelError
from ..reduction.model import Differencing, Model, Rows
from . import reading
from .expressions import Recorder
from .matching import matched
from .pairing import Function, Pairing

# Signs and matches are read this far from the start, relatively, where fewer slopes vanish.
ASIDE = 1e-3


class System:
    """``variables`` are the model's own among the unknowns, and come first.

    ``functions`` has the function of each unknown, and ``signs`` how each has been turned.
    """

    def __init__(self, model: Any, dense_limit: float) -> None:
        recorder = Recorder()
        conditions = list(reading.conditions(model, recorder))
        count = len(recorder.variables)
        graph = Graph(count, dense_limit)
        rows, varying = recorder.forms(graph, np.arange(count))
        pairing = Pairing(conditions, recorder.variables, rows, varying)
        stated = [item.row for item in (*pairing.paired.values(), *pairing.equations)]
        used = _read_unknowns(graph, rows.take(np.array(stated, np.intp)))
        loose = pairing.unpaired(used.tolist())
        functions = pairing.paired | dict(zip(loose, pairing.equations, strict=True))
        kept = np.array(sorted(functions), np.intp)
        self.variables = [recorder.variables[column] for column in kept[kept < count]]
        self.functions = [functions[column] for column in kept.tolist()]
        self.signs = np.ones(kept.size)
        self._slack_names = [item.component for item in pairing.slacks]
        self.region = Region(
            np.array(pairing.lower, float)[kept], np.array(pairing.upper, float)[kept]
        )
        if not kept.size:
            raise ModelError(
                f"The model {model.name} has no active condition with a free variable."
            )
        # Slacks have joined the unknowns, and those of dropped conditions have left.
        self._places = np.full(len(pairing.lower), -1)
        self._places[kept] = np.arange(kept.size)
        self._graph = Graph(kept.size, dense_limit)
        self._rows = recorder.forms(self._graph, np.maximum(self._places[:count], 0))[0]
        self.start = self._start(pairing.slacks)
        if any(item.is_equation for item in self.functions):
            self._orient(self._places[np.array(loose, np.intp)])

    def model(self) -> Model:
        """The flat model, with the present signs."""
        field = _Field(self._tape(), self.functions)
        return Model(field, self.start, self.region, Rows.none(self.start.size), name=self.name)

    def name(self, entry: int) -> str:
        """The name of a variable, or of the condition that a slack belongs to."""
        extra = entry - len(self.variables)
        return str((self.variables[entry] if extra < 0 else self._slack_names[extra]).name)

    def _tape(self) -> Tape:
        _, rows, levels, signs, _, slacks = zip(*self.functions, strict=True)
        places = np.append(self._places, -1)[np.array(slacks)]
        unknowns = Form.of_slots(0, self.start.size).take(places)
        form = self._rows.take(np.array(rows)) - unknowns - Form.constant(levels)
        return Tape(self._graph, form * (self.signs * signs), low_rank=True)

    def _start(self, slacks: list[Function]) -> Vector:
        start = np.zeros(self.region.size)
        for entry, variable in enumerate(self.variables):
            if not math.isfinite(value := variable.value or 0.0):
                raise ModelError(f"The variable {variable.name} starts at {value}.")
            start[entry] = value
        start = self.region.clip(start)
        sides = self._rows.take(np.array([item.row for item in slacks], np.intp))
        values = Program(self._graph, sides)(start)
        start[len(self.variables) :] = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        return start

    def _orient(self, loose: Indices) -> None:
        start = self.region.clip(self.start)
        step = ASIDE * np.where(start, np.abs(start), 1.0) * np.abs(probe(start.size))
        jacobian = self._tape().jacobian(start + np.where(start < self.region.upper, step, -step))
        wide = multiplied_entries(jacobian) > LARGEST_PRODUCT
        matrix = sp.csr_array(jacobian.base if wide else multiplied_out(jacobian))
        finite = np.nan_to_num(matrix.data, nan=EPS, posinf=1.0, neginf=-1.0)
        order, signs = matched(with_data(matrix, finite), loose)
        self.functions = [self.functions[row] for row in order]
        self.signs[(signs < 0) & [item.is_equation for item in self.functions]] = -1.0


def translate(model: Any, dense_limit: float) -> System:
    """``System``, without the garbage collector going over the whole model again and again."""
    with PauseGC():
        return System(model, dense_limit)


def _read_unknowns(graph: Graph, outputs: Form) -> Indices:
    needed = np.zeros(graph.size, bool)
    needed[outputs.slots] = True
    for node in graph.nodes[:0:-1]:
        entries = np.flatnonzero(needed[node.first : node.first + node.size])
        needed[stack([form.take(entries) for form in node.arguments]).slots] = True
    return np.flatnonzero(needed[: graph.unknowns])


class _Field:
    """Implements ``reduction.model.Field``."""

    rounding = EPS

    def __init__(self, tape: Tape, functions: list[Function]) -> None:
        self._tape, self._functions = tape, functions
        self.affine, self.curved = tape.affine, tape.curved

    def value(self, x: Vector) -> Vector:
        return self._tape.value(x)

    def excuse(self, x: Vector) -> str:
        row = int(np.argmax(~np.isfinite(value := self.value(x))))
        return f"{self._functions[row].component.name} is {value[row]}"

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        return self._tape.jacobian(x)
