"""A CVXPY model as a function of its parameters. Nothing is written to the user's objects."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.errors import TooDense
from vimodel_backends.linalg.matrices import Matrix, Vector

from ..checking.monotone.verdict import proved_monotonicity
from ..data.inputs import real_array
from ..driver.session import Session
from ..errors import ModelError
from ..modeling import Problem
from ..modeling.checking.subject import subject_of
from ..modeling.compiling.compiled import Compiled, compile_declaration
from ..modeling.compiling.conditions import Conditions
from ..modeling.expressions.naming import name_of, using
from ..modeling.expressions.walking import MissingValue, leaves
from ..modeling.solving.attempts import Attempt, best_attempt
from ..modeling.solving.derivatives import Derivatives
from ..modeling.solving.outputs import live_part, output_map, shown, with_all_rows
from ..options import Options
from ..reduction.lifting import Lifted
from .batches import (
    FAILED,
    GIVES_NAN,
    Arrays,
    Batched,
    Core,
    batch_shape,
    require_solved,
    unpacked,
)
from .flat import FlatValues
from .stacking import Stacking
from .together import Together


class ModelBatches(Batched):
    """It has a compiled model and a session of its own, which all members of all batches share."""

    def __init__(
        self,
        problem: Any,
        parameters: Any,
        outputs: Any,
        options: Mapping[str, Any],
        gives_nan: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ModelError(f"A layer needs a vi.Problem, Game or Saddle, not {type(problem)}.")
        self._problem, self._options = problem, Options.parse(options)
        self._parameters, self._outputs = _listed(parameters), _listed(outputs)
        self._names, self.gives_nan = problem._name_leaves(), gives_nan
        declaration = problem._declaration
        self._known = leaves(declaration.expressions(), cp.Parameter)
        has_callbacks = any(isinstance(item, cp.CallbackParam) for item in self._known)
        self.may_change = has_callbacks or declaration.has_functions()
        self._unlisted = self._not_listed(self._known)
        self._others: dict[int, Any] = {}
        self._last: tuple[bytes, Attempt, Derivatives] | None = None
        with using(self._names):
            self._check_parameters()
            self.names = [name_of(parameter) for parameter in self._parameters]
        self._value_names = [f"The value for {name}" for name in self.names]
        self.given = self.moved = [parameter.shape for parameter in self._parameters]
        with self._shown([_stand_in(parameter) for parameter in self._parameters]):
            self._renew()
        compiled = self._compiled
        self.found = [shape for _, shape in self._maps]
        curved = compiled.curved.index.size if compiled.curved else 0
        super().__init__(compiled.variables.size + compiled.rows.index.size + curved)

    def answers(self, values: Sequence[Any]) -> tuple[Vector, ...]:
        """The outputs for a user's own arrays. A single member takes the shortest way."""
        arrays = [
            value if type(value) is np.ndarray and value.dtype == float else real_array(value, name)
            for value, name in zip(values, self._labels(len(values)), strict=True)
        ]
        shapes, others = [array.shape for array in arrays], self._other_values()
        if shapes != self.given:
            lead = batch_shape(shapes, self.given, self.names)
            arrays = [np.broadcast_to(a, lead + s) for a, s in zip(arrays, self.given, strict=True)]
            return tuple(self.holding(others, self.solve, tuple(arrays))[:-1])
        with self._lock, np.errstate(all="ignore"):
            if self._stacking and (outputs := self._stacking.solve_one(arrays, others)):
                return outputs
        return tuple(self.holding(others, self._solve_alone, tuple(arrays))[:-1])

    def at_call(self) -> Core:
        """These batches, with the parameters that are not listed held at their present values."""
        return _Held(self, self._other_values())

    def holding(
        self, others: dict[int, Any], call: Callable[..., Arrays], arrays: tuple[Vector, ...]
    ) -> Arrays:
        """Makes the call while those parameters, by their ids, read as these values."""
        with self._lock:
            if others is not self._others:
                self._others, self._last = others, None
            return call(*arrays)

    def _other_values(self) -> dict[int, Any]:
        read = internals.parameters_read(self._evaluate_once) if self.may_change else []
        unlisted = self._unlisted + self._not_listed(read) if read else self._unlisted
        return {id(item): copy.copy(internals.stored_value(item)) for item in unlisted}

    def _not_listed(self, parameters: list[Any]) -> list[Any]:
        listed = set(map(id, self._parameters))
        plain = [item for item in parameters if not isinstance(item, cp.CallbackParam)]
        return [item for item in plain if id(item) not in listed]

    def _evaluate_once(self) -> None:
        """Shows which parameters the model's Python code reads. A solve reports its errors."""
        with self._lock, suppress(Exception), np.errstate(all="ignore"):
            self._others, self._last = {}, None
            with self._shown([_stand_in(parameter) for parameter in self._parameters]):
                model = self._compiled.model()
                model.operator.value(model.start)

    def _check_parameters(self) -> None:
        for parameter in self._parameters:
            if type(parameter) is not cp.Parameter:
                raise ModelError(
                    f"parameters must be whole cp.Parameter objects, not {shown(parameter)}."
                )
            if not (self.may_change or any(parameter is item for item in self._known)):
                raise ModelError(f"{name_of(parameter)} is not a parameter of this problem.")
        if not self._outputs or not 0 < len(set(map(id, self._parameters))) == len(
            self._parameters
        ):
            raise ModelError(
                "A layer needs some parameters, none of them twice, and some variables."
            )

    def _renew(self) -> None:
        self._compiled = compile_declaration(self._problem._declaration, self._options.dense_limit)
        self._maps = [output_map(self._compiled, key) for key in self._outputs]
        self._session, self._cache = Session(), dict[str, Any]()
        self._start: Vector | None = None
        self._lifted: Lifted | None = None
        self._last, self._check = None, self._problem._check(self._compiled)
        self._stacking: Stacking | None = None
        self._may_stack = self._options.leaves_choice and not self.may_change
        self._may_stack &= not (self._options.verbose or self._options.callback)

    def _stacked(self) -> Stacking | None:
        """It is built once, after the first answer, if the model allows."""
        compiled, check, tol = self._compiled, self._check, self._options.tol
        parameters = self._parameters + self._unlisted
        if self._may_stack and (conditions := Conditions.of(compiled, parameters)):
            outputs = sp.vstack([sp.csr_array(matrix) for matrix, _ in self._maps], "csr")
            is_equilibrium = check.convex_members if check and check.unproved else None
            start = compiled.start if self._may_have_several(conditions) else lambda: None
            together = Together(conditions, outputs, tol, start, is_equilibrium)
            values = FlatValues(self._parameters, self._unlisted)
            self._stacking = Stacking(together, values, self.found)
        self._may_stack = False
        return self._stacking

    def _may_have_several(self, conditions: Conditions) -> bool:
        """Whether a nonlinear model may have several regular answers, for some parameters."""
        if conditions.affine or not conditions.has_own_slopes:
            return not conditions.affine
        subject = subject_of(self._compiled, None, self._problem._is_zero_sum())
        return bool(subject.model.nonconvex) or not proved_monotonicity(subject)

    def _solve_together(self, members: Arrays, found: Arrays) -> Iterator[int]:
        """The method finds the first answer, and the other members start from that."""
        for first in range(len(members[0])):
            if self._stacking:
                rest = [array[first:] for array in members], [array[first:] for array in found]
                yield from (first + left for left in self._stacking.solve(*rest, self._others))
                return
            yield first

    def _pull_together(self, members: Arrays, found: Arrays) -> Iterable[int]:
        if not self._stacking:
            return super()._pull_together(members, found)
        return self._stacking.pull(members, found, self._others)

    def _push_together(self, members: Arrays, found: Arrays) -> Iterable[int]:
        if not self._stacking:
            return super()._push_together(members, found)
        return self._stacking.push(members, found, self._others)

    def _solve_alone(self, *values: Vector) -> Arrays:
        return self._each(self._solve, values, self.given, [*self.found, self.state])

    def _labels(self, count: int) -> list[str]:
        if count != len(self.names):
            batch_shape([()] * count, self.given, self.names)  # which refuses them
        return self._value_names

    @contextmanager
    def _shown(self, values: Arrays) -> Iterator[None]:
        """This thread reads these values from the parameters, and the model's names."""
        pairs, thread = zip(self._parameters, values, strict=False), threading.get_ident()
        own = self._others | {id(item): np.array(value, float)[()] for item, value in pairs}

        def read(parameter: Any) -> Any:
            return own.get(id(parameter)) if threading.get_ident() == thread else None

        with internals.on_read(read), using(self._names):
            yield

    def _attempt(self) -> Attempt:
        """An affine model starts at the last answer. With others, the start picks the answer."""
        if not self._compiled.is_current():
            self._renew()
        compiled, session, start = self._compiled, self._session, self._start
        self._session, self._start, self._last = Session(), None, None  # in case of an interrupt
        attempt = best_attempt(compiled, session, self._options, start)
        require_solved(attempt.result)
        attempt.compiled.flat = attempt.outcome.pair.point[: attempt.compiled.variables.size]
        self._session = session
        if attempt.outcome.lifted.affine and attempt.compiled is compiled:
            self._start = attempt.outcome.pair.point
        return attempt

    def _solve(self, values: Arrays) -> Arrays:
        try:
            return self._answer(values)
        except ModelError as error:
            if not self.gives_nan or isinstance(error, MissingValue | TooDense):
                raise
            self._doubts = [f"{GIVES_NAN} {error}"]
        return [*(np.full(shape, np.nan) for shape in self.found), np.full(self.state, FAILED)]

    def _answer(self, values: Arrays) -> Arrays:
        for parameter, value, name in zip(self._parameters, values, self.names, strict=True):
            signs = (
                parameter.is_nonneg() and (value < 0).any(),
                parameter.is_nonpos() and (value > 0).any(),
            )
            if any(signs):
                raise ModelError(f"The value for {name} has the wrong sign.")
        with self._shown(values):
            attempt = self._attempt()
            (compiled, outcome), state = attempt, self._packed(attempt.outcome)
            check = self._check if compiled is self._compiled else self._problem._check(compiled)
            self._doubts += filter(None, [check.caveat(attempt)] if check else [])
            stacking = self._stacked() if compiled is self._compiled else None
        answer = np.append(compiled.flat, outcome.multipliers)
        if stacking:
            stacking.together.remember(with_all_rows(compiled, answer), outcome.marginals)
        state[0] = state[0] if compiled is self._compiled else np.nan
        return [matrix @ answer for matrix in self._live_maps(compiled)] + [state]

    def _pull(self, arrays: Arrays) -> Arrays:
        count = len(self.given)
        with self._shown(arrays):
            attempt, derivatives = self._derivatives(arrays[: count + 1])
            pairs = zip(self._live_maps(attempt.compiled), arrays[count + 1 :], strict=True)
            weights = sum(np.ravel(gradient) @ matrix for matrix, gradient in pairs)
            derivatives.doubts = self._doubts
            return derivatives.pulled(np.asarray(weights, float), self._parameters)

    def _push(self, arrays: Arrays) -> Arrays:
        count = len(self.given)
        with self._shown(arrays):
            attempt, derivatives = self._derivatives(arrays[: count + 1])
            deltas = [np.ravel(delta).astype(float) for delta in arrays[count + 1 :]]
            derivatives.doubts = self._doubts
            response = derivatives.pushed(list(zip(self._parameters, deltas, strict=True)))
            return [matrix @ response for matrix in self._live_maps(attempt.compiled)]

    def _derivatives(self, arrays: Arrays) -> tuple[Attempt, Derivatives]:
        """The last is kept, since a Jacobian asks one answer for many directions."""
        key, last, self._last = b"".join(array.tobytes() for array in arrays), self._last, None
        if not (last and last[0] == key):
            if not arrays[-1][0] >= 0:  # it was solved in another form than these derivatives take
                attempt = self._attempt()
            else:
                if not self._compiled.is_current():
                    self._renew()
                self._lifted = Lifted(self._compiled.model(), self._lifted)
                attempt = Attempt(self._compiled, unpacked(arrays[-1], self._lifted, self._cache))
            last = key, attempt, Derivatives(attempt)
        self._last = last
        return last[1:]

    def _live_maps(self, compiled: Compiled) -> list[Matrix]:
        """From x and the multipliers to each output. A row with an infinite limit has none."""
        own = (
            self._maps
            if compiled is self._compiled
            else [output_map(compiled, key) for key in self._outputs]
        )
        return [live_part(compiled, matrix) for matrix, _ in own]


class _Held:
    """Implements ``Core`` for one call of a layer."""

    def __init__(self, batches: ModelBatches, others: dict[int, Any]) -> None:
        self._batches, self._others = batches, others
        self.given, self.moved, self.found = batches.given, batches.moved, batches.found
        self.state = batches.state

    def solve(self, *values: Vector) -> Arrays:
        return self._batches.holding(self._others, self._batches.solve, values)

    def pull(self, *arrays: Vector) -> Arrays:
        return self._batches.holding(self._others, self._batches.pull, arrays)

    def push(self, *arrays: Vector) -> Arrays:
        return self._batches.holding(self._others, self._batches.push, arrays)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, cp.Expression | cp.Constraint) else list(given)


def _stand_in(parameter: Any) -> Vector:
    """Compiling may need a value before the first call gives one."""
    value = internals.stored_value(parameter)
    return np.full(parameter.shape, 0.5) if value is None or sp.issparse(value) else value
