"""A Pyomo model as a flat one: a square system on the tape, over a box."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from vimodel_backends.linalg.matrices import (
    EPS,
    LARGEST_PRODUCT,
    Indices,
    Mask,
    Matrix,
    Vector,
    multiplied_entries,
    multiplied_out,
    probe,
    with_data,
)
from vimodel_backends.region import Region
from vimodel_backends.work import Work

from ..autodiff.forms import Form
from ..autodiff.graph import Graph
from ..autodiff.program import Program
from ..autodiff.tape import Tape
from ..autodiff.tracing import unknowns_to_blame
from ..autodiff.unkinking import Unkinked
from ..errors import ModelError
from ..reduction.model import Differencing, Model, Rows
from .dependence import implied_rows, underdetermined
from .expressions import Recorder
from .matching import matched
from .pairing import Claim, Function, HasChoice, Pairing, refusal_of
from .reading import Side, Written
from .recording import Recording

# Signs and matches are read this far from the start, relatively, where fewer slopes vanish.
ASIDE = 1e-3
# A pair is left out as implied only if no equation weighs this share as much in the dependence.
RELUCTANCE = 1e-3


class System:
    """``variables`` are the model's own among the unknowns, and come first.

    ``functions`` has the function of each unknown, and ``signs`` how each has been turned. Methods
    replace attributes and never write into them, so a shallow copy can be arranged on its own.
    """

    def __init__(self, model: Any, dense_limit: float, deadline: float = math.inf) -> None:
        tick = Work(deadline=deadline).seconds_left
        recorder = Recorder(tick)
        written = Written(model, recorder)
        recording, known = recorder.recording(), recorder.variables
        pairing = Pairing(written.conditions, known, recording.rows, recording.varying)
        self.branches = recorder.branches
        self._known = set(map(id, known))
        self._pairing, self.objectives = pairing, written.objectives
        loose = _loose_columns(pairing, recording, self.objectives)
        self._columns = kept = np.array(sorted({*pairing.paired, *loose}), np.intp)
        if not kept.size:
            raise ModelError(
                f"The model {model.name} has no active condition with a free variable."
            )
        self.variables = [known[column] for column in kept[kept < len(known)]]
        lower, upper = np.array(pairing.lower, float), np.array(pairing.upper, float)
        self.region = self._declared = Region(lower[kept], upper[kept])
        self._places = np.full(lower.size + 1, -1)  # the last stands for no slack
        self._places[kept] = np.arange(kept.size)
        values = np.clip(start_values(known), lower[: len(known)], upper[: len(known)])
        self.graph = Graph(kept.size, dense_limit, tick)
        self._rows = recording.forms(self.graph, self._places[: len(known)], values)
        self._helpers = [helper for helper, _ in written.helpers]
        self._derived = self._program([row for _, row in written.helpers])
        read = set(recording.read_by([item.side.row for item in pairing.unsolved]))
        self._constants = [
            (known[column], values[column])
            for column in np.flatnonzero(self._places[: len(known)] < 0).tolist()
            if lower[column] == upper[column] or column in read
        ]
        self.start = np.append(values[kept[kept < len(known)]], np.zeros(len(pairing.slacks)))
        sides = self._program([item.row for item in pairing.slacks])(self.start)
        self.start[len(self.variables) :] = np.nan_to_num(sides, posinf=0.0, neginf=0.0)
        self._implied: list[Claim] = []
        self._arrange(self.start)

    def model(self) -> Model:
        """The flat model, as it is arranged at present."""
        graph, form, start, region, kinks = self.graph, self.form(), self.start, self.region, None
        if graph.has_kinks and (unkinked := Unkinked(graph, form)).count:
            graph, form, kinks = unkinked.graph, unkinked.operator(form), _Kinks(unkinked)
            start = kinks.completed(np.append(start, np.zeros(kinks.count)))
            lower, upper = (region.lower, unkinked.lower), (region.upper, unkinked.upper)
            region = Region(np.concatenate(lower), np.concatenate(upper))
        tape = Tape(graph, form, low_rank=True)
        if kinks:
            kinks.unkinked.weigh({}, start)
            tape.load(kinks.unkinked.weights())
        size, functions = self.start.size, self.functions

        def name(entry: int) -> str:
            return kinks.name(entry) if kinks and entry >= size else self.name(entry)

        def row_name(row: int) -> str:
            return name(row) if row >= size else str(functions[row].component.name)

        return Model(
            _Field(tape, row_name),
            start,
            region,
            Rows.none(start.size),
            name=name,
            terms=tape.terms,
            has_exact_slopes=not tape.functions,
            declared=size,
            conditions=np.zeros(start.size, bool),  # those of fixed variables are ``waived``
            condition_name=row_name,
            to_blame=partial(unknowns_to_blame, tape.value),
            kinks=kinks,
        )

    def form(self) -> Form:
        """The operator, as it is arranged at present."""
        return self._form(self.functions, self.signs)

    def tape(self) -> Tape:
        """Its values and slopes."""
        return Tape(self.graph, self.form(), low_rank=True)

    def knows(self, variable: Any) -> bool:
        """Whether an active part of the model holds a variable."""
        return id(variable) in self._known

    def name(self, entry: int) -> str:
        """The name of a variable, or of the condition that a slack belongs to."""
        extra = entry - len(self.variables)
        owner = self.variables[entry] if extra < 0 else self._pairing.slacks[extra].component
        return str(owner.name)

    def values(self, x: Vector) -> list[tuple[Any, float]]:
        """Each variable that a solve sets, with its value at a point."""
        helpers = zip(self._helpers, self._derived(x).tolist(), strict=True)
        return [*zip(self.variables, x.tolist(), strict=False), *self._constants, *helpers]

    def required(self) -> list[Claim]:
        """What is left out of the solve, and must hold at its answer."""
        return self._pairing.unsolved + self._implied

    def stated(self) -> list[Claim]:
        """The pairs on a variable, the equations, and the plain inequalities."""
        pairing = self._pairing
        equations = [_claim(item) for item in pairing.equations if item.slack < 0]
        return [*pairing.claims.values(), *equations, *pairing.unsolved]

    def waived(self) -> list[Claim]:
        """What a fixed variable or a declared bound may overrule."""
        pairing = self._pairing
        return pairing.dropped + [pairing.claims[column] for column in pairing.narrowed]

    def widen(self, overruled: set[int]) -> bool:
        """Give conditions, by their ids, their own bounds back. Say whether any has changed."""
        lower, upper = self.region.lower.copy(), self.region.upper.copy()
        for column, bounds in self._pairing.narrowed.items():
            if id(self._pairing.claims[column].component) in overruled:
                lower[self._places[column]], upper[self._places[column]] = bounds
        return self._bound(lower, upper)

    def is_within_declared_bounds(self, x: Vector) -> bool:
        """Whether a point of a widened system is one of the user's."""
        return np.array_equal(self._declared.clip(x), x)

    def rearrange(self, x: Vector, false: set[int]) -> bool:
        """Make room for the components with these ids, which are false at x, if there is a way.

        An inequality on one variable becomes a bound if only equations decide that variable, since
        they may have another root. What is implied shows better at an answer than at the start.
        """
        lower, upper = self.region.lower.copy(), self.region.upper.copy()
        for component, side, _ in self._pairing.unsolved:
            row = self._rows.take(np.array([side.row])) if id(component) in false else None
            if row is None or row.slots.size != 1 or (entry := row.slots[0]) >= x.size:
                continue
            low, high = np.sort((np.array([side.lower, side.upper]) - row.offset) / row.weights)
            if self.functions[entry].is_equation and low <= upper[entry] and high >= lower[entry]:
                lower[entry], upper[entry] = max(lower[entry], low), min(upper[entry], high)
        before = {id(claim.component) for claim in self._implied}
        if before & false:
            self._arrange(x)
        return self._bound(lower, upper) or before != {id(c.component) for c in self._implied}

    def tape_of(self, rows: list[int]) -> Tape:
        """The values and slopes of some rows."""
        return Tape(self.graph, self._rows.take(np.array(rows, np.intp)), low_rank=True)

    def slopes(self, tape: Tape, x: Vector) -> Matrix:
        """A finite sparse Jacobian, without a low-rank part that would be too large."""
        jacobian = tape.jacobian(x)
        wide = multiplied_entries(jacobian) > LARGEST_PRODUCT
        matrix = sp.csr_array(jacobian.base if wide else multiplied_out(jacobian))
        return with_data(matrix, np.nan_to_num(matrix.data, nan=EPS, posinf=1.0, neginf=-1.0))

    def face(self, x: Vector, held: Mask) -> Matrix:
        """The slopes of the functions, and of the bounds of the unknowns that are ``held``."""
        slopes = self.slopes(self._tape(self.functions), x)
        return _with_bounds(slopes, np.arange(x.size), held)

    def _bound(self, lower: Vector, upper: Vector) -> bool:
        before, self.region = self.region, Region(lower, upper)
        return not (np.array_equal(before.lower, lower) and np.array_equal(before.upper, upper))

    def _program(self, rows: list[int]) -> Program:
        return Program(self.graph, self._rows.take(np.array(rows, np.intp)))

    def _tape(self, functions: list[Function]) -> Tape:
        return Tape(self.graph, self._form(functions), low_rank=True)

    def _form(self, functions: list[Function], turned: Vector | float = 1.0) -> Form:
        _, rows, levels, signs, _, slacks = zip(*functions, strict=True)
        unknowns = Form.of_slots(0, self.start.size).take(self._places[np.array(slacks)])
        form = self._rows.take(np.array(rows)) - unknowns - Form.constant(levels)
        return form * (turned * np.array(signs))

    def _arrange(self, point: Vector) -> None:
        """Give each unknown a function, by the slopes near a point."""
        point, size = self.region.clip(point), point.size
        step = ASIDE * np.where(point, np.abs(point), 1.0) * np.abs(probe(size))
        aside = point + np.where(point < self.region.upper, step, -step)
        paired, equations = self._square(point, aside)
        loose = [column for column in self._columns.tolist() if column not in paired]
        functions = paired | dict(zip(loose, equations, strict=True))
        self.functions = [functions[column] for column in self._columns.tolist()]
        self.signs = np.ones(size)
        if any(item.is_equation for item in self.functions):
            slopes = self.slopes(self._tape(self.functions), aside)
            order, signs = matched(slopes, self._places[np.array(loose, np.intp)])
            self.functions = [self.functions[row] for row in order]
            self.signs[(signs < 0) & [item.is_equation for item in self.functions]] = -1.0

    def _square(self, point: Vector, aside: Vector) -> tuple[dict[int, Function], list[Function]]:
        """The pairs and the equations, less those that the rest imply."""
        pairing, region = self._pairing, self.region
        functions, columns = [*pairing.paired.values(), *pairing.equations], list(pairing.paired)
        if len(functions) == point.size:
            return pairing.paired, pairing.equations
        tape, entries = self._tape(functions), self._places[np.array(columns, np.intp)]
        pushes, pairs = tape.value(point)[: len(columns)], functions[: len(columns)]
        held = point[entries] == np.where(pushes > 0, region.lower[entries], region.upper[entries])
        held &= (pushes != 0) & np.array([not item.is_equation for item in pairs], bool)
        # At an answer the dependence is exact. A start that is none may have slopes that vanish.
        slopes = self.slopes(tape, point if self._implied else aside)
        preference = np.array([item.slack < 0 for item in functions], float)
        preference[: len(columns)] = np.isin(columns, list(pairing.claims)) * RELUCTANCE
        preference[: len(columns)] *= np.where(held, RELUCTANCE, 1.0)
        spare = set(implied_rows(_with_bounds(slopes, entries, held), preference).tolist())
        self._implied = [
            pairing.claims[columns[row]] if row < len(columns) else _claim(functions[row])
            for row in sorted(spare)
        ]
        paired = {column: pairs[row] for row, column in enumerate(columns) if row not in spare}
        return paired, [
            f for row, f in enumerate(functions) if row >= len(pairs) and row not in spare
        ]


def translate(model: Any, dense_limit: float, deadline: float) -> System:
    """``System``, without the garbage collector going over the whole model again and again."""
    with PauseGC():
        return System(model, dense_limit, deadline)


def _loose_columns(
    pairing: Pairing, recording: Recording, objectives: list[tuple[Any, int]]
) -> list[int]:
    """The variables that the equations determine. There must be enough of those."""
    stated = [item.row for item in (*pairing.paired.values(), *pairing.equations)]
    loose = pairing.unpaired(recording.read_by(stated))
    short, determined = len(loose) > len(pairing.equations), {*loose, *pairing.paired}
    for objective, row in objectives:
        read = [c for c in recording.read_by([row]) if pairing.lower[c] != pairing.upper[c]]
        if read and (short or not determined.issuperset(read)):
            raise HasChoice(refusal_of(objective))
    if short:
        reads = recording.incidence([item.row for item in pairing.equations])[:, loose]
        raise pairing.shortage(loose, np.array(loose)[underdetermined(reads)].tolist())
    return loose


def start_values(variables: list[Any]) -> Vector:
    values = np.array([variable.value or 0.0 for variable in variables], float)
    for column in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ModelError(f"The variable {variables[column].name} starts at {values[column]}.")
    return values


def _claim(equation: Function) -> Claim:
    return Claim(equation.component, Side(equation.row, equation.level, equation.level, None))


def _with_bounds(slopes: Matrix, entries: Indices, held: Mask) -> Matrix:
    """The slopes, with that of its unknown's bound in place of each first row that is ``held``."""
    rows, others = np.flatnonzero(held), np.ones(slopes.shape[0])
    others[rows] = 0.0
    bounds = sp.csr_array((np.ones(rows.size), (rows, entries[rows])), shape=slopes.shape)
    return sp.csr_array(sp.diags_array(others) @ slopes + bounds)


class _Kinks:
    """Implements ``reduction.model.Kinks``."""

    def __init__(self, unkinked: Unkinked) -> None:
        self.unkinked, self.count, self.completed = unkinked, unkinked.count, unkinked.completed

    def name(self, entry: int) -> str:
        owners, place = self.unkinked.source(entry)
        return f"the kink in {owners[place].name}"


class _Field:
    """Implements ``reduction.model.Field``."""

    rounding = EPS

    def __init__(self, tape: Tape, name: Callable[[int], str]) -> None:
        self._tape, self._name = tape, name
        self.affine, self.curved = tape.affine, tape.curved

    def value(self, x: Vector) -> Vector:
        return self._tape.value(x)

    def excuse(self, x: Vector) -> str:
        row = int(np.argmax(~np.isfinite(value := self.value(x))))
        return f"{self._name(row)} is {value[row]}"

    def jacobian(self, x: Vector, differencing: Differencing) -> Matrix:
        return self._tape.jacobian(x)
